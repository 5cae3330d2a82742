"""The columns of the two datasets. Swept keys are added to both as further columns."""

from typing import Any

import pyarrow as pa

TYPES = {"bool": pa.bool_(), "int": pa.int64(), "float": pa.float64(), "str": pa.string()}


def _schema(*groups: tuple[str, str]) -> pa.Schema:
    return pa.schema([(name, TYPES[kind]) for kind, names in groups for name in names.split()])


EPISODES = _schema(
    ("str", "point env policy"),
    ("int", "seed steps"),
    ("bool", "collided at_fault off_road goal_reached low_ttc comfortable"),
    ("float", "progress mean_speed min_gap min_ttc cost max_braking max_acceleration"),
    ("float", "max_lateral_acceleration max_jerk max_yaw_rate"),
    ("int", "solver_failures fallbacks deadline_misses nodes compiles cache_hits"),
    ("str", "error scenario truth method host device actor part"),
    ("float", "started_at finished_at wall_s solver_s simulator_s compile_s peak_memory_mb"),
    ("str", "backend version"),
    ("bool", "starts_in_collision starts_off_road nuplan_comfortable nuplan_low_ttc"),
    ("float", "nuplan_min_ttc"),
    ("bool", "oracle"),
    ("float", "weight"),
    ("int", "violations"),
)
STEPS = _schema(
    ("str", "point env policy"),
    ("int", "seed step"),
    ("float", "t x y speed heading acceleration steering solve_ms"),
    ("int", "batch iterations"),
    ("bool", "converged fallback"),
    ("str", "solver_status fallback_to"),
)
TIMINGS = _schema(("str", "point"), ("int", "round actors replans"), ("float", "seconds")).append(
    pa.field("solve_ms", pa.list_(pa.float64()))
)


def with_swept(schema: pa.Schema, columns: dict[str, str]) -> pa.Schema:
    return pa.schema([*schema, *((name, TYPES[kind]) for name, kind in columns.items())])


def table_of(schema: pa.Schema, rows: int, columns: dict[str, Any]) -> pa.Table:
    """Single values are repeated, NaN becomes null, and so does a column that is not given."""

    def array(field: pa.Field) -> pa.Array:
        value = columns.get(field.name)
        if isinstance(value, pa.Array):
            return value
        if hasattr(value, "__len__") and not isinstance(value, str):
            return pa.array(value, field.type, from_pandas=pa.types.is_floating(field.type))
        return pa.repeat(pa.scalar(value, field.type), rows)

    return pa.Table.from_arrays([array(field) for field in schema], schema=schema)
