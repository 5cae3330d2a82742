"""The columns of the datasets: a domain's, and those that a run adds to them."""

from dataclasses import dataclass, field
from functools import partial
from typing import Any

import pyarrow as pa

from rakempc import domains, moved
from rakempc.experiments.domain import Logged, Manifest
from rakempc.experiments.metric import RATE

__getattr__ = partial(moved.attribute, __name__)
TYPES = {"bool": pa.bool_(), "int": pa.int64(), "float": pa.float64(), "str": pa.string()}
ALL_TYPES = TYPES | {"small": pa.int32(), "floats": pa.list_(pa.float64())}


def schema_of(*groups: tuple[str, str]) -> pa.Schema:
    return pa.schema([(name, ALL_TYPES[kind]) for kind, names in groups for name in names.split()])


def list_of(name: str, *groups: tuple[str, str]) -> pa.Field:
    return pa.field(name, pa.list_(pa.struct([f.with_nullable(False) for f in schema_of(*groups)])))


TIMINGS = schema_of(
    ("str", "point"), ("int", "round actors replans"), ("float", "seconds"), ("floats", "solve_ms")
)


@dataclass(frozen=True)
class Columns:
    """What decides the schemas of one run folder. It is small enough to go with every chunk."""

    domain: str | None = None
    swept: dict[str, str] = field(default_factory=dict)  # each key's type
    metrics: dict[str, str] = field(default_factory=dict)  # the kind of each of the user's
    logged: Logged = field(default_factory=dict)

    @staticmethod
    def of(manifest: Manifest) -> "Columns":
        own = {m["name"]: m["kind"] for m in manifest.get("metrics", ()) if m.get("function")}
        domain = manifest.get("domain", domains.DEFAULT)
        return Columns(domain, manifest["columns"], own, manifest.get("logged", {}))

    @property
    def episodes(self) -> pa.Schema:
        own = {name: "bool" if kind == RATE else "float" for name, kind in self.metrics.items()}
        return with_swept(domains.named(self.domain).episodes, own | self.swept)

    @property
    def steps(self) -> pa.Schema:
        return with_swept(domains.named(self.domain).steps, self.logged | self.swept)


def with_swept(schema: pa.Schema, columns: dict[str, str]) -> pa.Schema:
    return pa.schema([*schema, *((name, ALL_TYPES[kind]) for name, kind in columns.items())])


def table_of(schema: pa.Schema, rows: int, columns: dict[str, Any]) -> pa.Table:
    """Single values are repeated, NaN becomes null, and so does a column that is not given."""

    def array(column: pa.Field) -> pa.Array:
        value = columns.get(column.name)
        if isinstance(value, pa.Array):
            return value
        if hasattr(value, "__len__") and not isinstance(value, str):
            return pa.array(value, column.type, from_pandas=pa.types.is_floating(column.type))
        if value is None:
            return pa.nulls(rows, column.type)
        return pa.repeat(pa.scalar(value, column.type), rows)

    return pa.Table.from_arrays(list(map(array, schema)), schema=schema)
