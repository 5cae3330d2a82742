"""The columns of the datasets. Swept keys are added to `episodes` and `steps`."""

from typing import Any

import pyarrow as pa

TYPES = {"bool": pa.bool_(), "int": pa.int64(), "float": pa.float64(), "str": pa.string()}


def _schema(*groups: tuple[str, str]) -> pa.Schema:
    types = TYPES | {"small": pa.int32(), "floats": pa.list_(pa.float64())}
    return pa.schema([(name, types[kind]) for kind, names in groups for name in names.split()])


def _list(name: str, *groups: tuple[str, str]) -> pa.Field:
    return pa.field(name, pa.list_(pa.struct([f.with_nullable(False) for f in _schema(*groups)])))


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
    ("bool", "goal_missed"),
    ("float", "final_x final_y final_heading final_speed"),
    ("str", "recording"),
)
STEPS = _schema(
    ("str", "point env policy"),
    ("int", "seed step"),
    ("float", "t x y speed heading acceleration steering solve_ms"),
    ("int", "batch iterations"),
    ("bool", "converged fallback"),
    ("str", "solver_status fallback_to"),
)
TIMINGS = _schema(
    ("str", "point"), ("int", "round actors replans"), ("float", "seconds"), ("floats", "solve_ms")
)
_INTENT = ("int", "user"), ("str", "intent"), ("float", "probability")
RECORDINGS = pa.schema(
    [
        *_schema(
            ("str", "point"), ("int", "seed step"), ("float", "t x y heading speed length width")
        ),
        _list(
            "users",
            ("int", "id"),
            ("str", "kind"),
            ("float", "x y heading speed length width"),
            ("bool", "seen"),
        ),
        _list("lights", ("float", "left_x left_y right_x right_y"), ("str", "signal")),
        _list("beliefs", *_INTENT),
        _list("futures", *_INTENT, ("floats", "x y")),
        _list("tree", ("small", "parent"), ("float", "probability t x y heading speed")),
        _list("map", ("str", "kind"), ("floats", "x y")),
    ]
)
STATE = ("x", "y", "heading", "speed")
# What makes an episode a failure, from the worst down.
FAILURES = {
    "at_fault": "at-fault collision",
    "collided": "collision, not at fault",
    "off_road": "left the road",
    "violations": "ran a light or a stop sign",
    "goal_missed": "missed the goal",
}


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
        if value is None:
            return pa.nulls(rows, field.type)
        return pa.repeat(pa.scalar(value, field.type), rows)

    return pa.Table.from_arrays([array(field) for field in schema], schema=schema)
