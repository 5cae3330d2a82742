"""The unit of work that passes between the driver and an actor."""

from collections.abc import Hashable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import pyarrow as pa

from rakempc.experiments.data.schemas import Columns


class Destination(NamedTuple):
    """Where results go, as one actor may serve several folders."""

    uri: str | None  # if the actor is to write the steps there itself
    columns: Columns


@dataclass(frozen=True)
class Chunk:
    config: Any  # of its domain's schema
    seeds: list[int]
    labels: dict[str, Any]  # the point's name and swept values, as columns
    files: list[tuple[Path, bytes]]  # they travel along, as there may be no shared disk
    attempt: int = 0
    is_kept: bool = True  # the steps of a warm-up, a timed round or a pilot are dropped
    tilts: list[Any] | None = None  # the proposal that its episodes are drawn from
    destination: Destination | None = None  # by default, the one that the actor began with
    failed_on: Hashable = None  # the last actor, which another should relieve
    was_excused: bool = False  # once, as its actor was to blame
    is_known_to_fail: bool = False


@dataclass(frozen=True)
class ChunkResult:
    episodes: pa.Table
    steps: Any  # a table, a Parquet file of it, or the name under which the actor stored that
    busy_seconds: float  # without compiling
    warnings: list[str]
    recordings: Any = None  # in the same forms as the steps
    batch: int = 1  # the most episodes that the actor ran at once

    def __getstate__(self) -> dict[str, Any]:
        """Ray would take a table apart column by column, in Python, which is much slower."""
        tables = {name: value for name, value in vars(self).items() if isinstance(value, pa.Table)}
        return vars(self) | {name: _Stream(table) for name, table in tables.items()}


class _Stream:
    """Pickles as an Arrow stream, and comes back as the table."""

    def __init__(self, table: pa.Table) -> None:
        self.table = table

    def __reduce__(self) -> tuple[Any, ...]:
        sink = pa.BufferOutputStream()
        with pa.ipc.new_stream(sink, self.table.schema) as stream:
            stream.write_table(self.table)
        return _table_in, (sink.getvalue().to_pybytes(),)


def _table_in(stream: bytes) -> pa.Table:
    return pa.ipc.open_stream(stream).read_all()
