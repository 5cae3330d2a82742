"""The unit of work that passes between the driver and an actor."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pyarrow as pa

from rakempc.experiments.config.schema import Config


@dataclass(frozen=True)
class Chunk:
    config: Config
    seeds: list[int]
    labels: dict[str, Any]  # the point's name and swept values, as columns
    files: list[tuple[Path, bytes]]  # scenario files travel along, as there may be no shared disk
    attempt: int = 0
    is_kept: bool = True  # else it is run only to warm up or to be timed


@dataclass(frozen=True)
class ChunkResult:
    episodes: pa.Table
    steps: Any  # a table, a Parquet file of it, or the name under which the actor stored that
    busy_seconds: float  # without compiling
    warning: str | None
