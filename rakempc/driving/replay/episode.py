"""One episode with all that is needed to show it, and reading that from a run folder."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from rakempc.driving.columns import FAILURES, RECORDINGS, STATE, STEPS
from rakempc.envs import Vehicle
from rakempc.experiments.data.results import Run, is_episode
from rakempc.experiments.data.schemas import table_of
from rakempc.platform import store
from rakempc.platform.errors import Refusal


@dataclass
class Episode:
    row: dict[str, Any]  # of `episodes/`
    steps: pa.Table
    frames: pa.Table  # as in `recordings/`
    notes: list[str] = field(default_factory=list)  # on where it came from, and what it lacks
    warnings: list[str] = field(default_factory=list)
    drift: float = 0.0  # metres by which it strays from the log, if it was driven again

    @property
    def path(self) -> np.ndarray:
        return np.column_stack(self.frames.select(["x", "y"]).columns)

    @property
    def has_reasons(self) -> bool:
        """Whether it says what its branches stand for, as versions before 0.15 did not."""
        return self.frames["branches"].null_count < len(self.frames)

    @property
    def dt(self) -> float:
        return self.frames["t"][1].as_py() if len(self.frames) > 1 else Vehicle().dt


def failure_of(row: dict[str, Any]) -> str | None:
    return next((text for key, text in FAILURES.items() if row.get(key)), None)


def ending_of(row: dict[str, Any]) -> str:
    return failure_of(row) or ("goal reached" if row.get("goal_reached") else "no failure")


def recorded(run: Run, row: dict[str, Any]) -> Episode:
    """From the folder alone. The row must name a recording."""
    frames = _rows_of(run, row, store.RECORDINGS, row["recording"], RECORDINGS, row["steps"] + 1)
    episode = Episode(row, _steps(run, row), frames)
    planned = pc.list_value_length(frames["tree"]).fill_null(0).to_numpy() > 0
    if planned.any() and not planned[0]:
        episode.notes.append("Only its last plans were kept; record=all keeps every one.")
    return episode


def logged(run: Run, row: dict[str, Any]) -> Episode:
    """The ego alone, which every episode's steps hold."""
    steps = _steps(run, row)
    columns = {name: steps[name].to_numpy() for name in ("step", "t", *STATE)}
    if row["final_x"] is not None:
        dt = columns["t"][1] if len(steps) > 1 else Vehicle().dt
        last = {"step": len(steps), "t": len(steps) * dt}
        last |= {name: row[f"final_{name}"] for name in STATE}
        columns = {name: np.append(values, last[name]) for name, values in columns.items()}
    rest = {"length": Vehicle().length, "width": Vehicle().width}
    return Episode(row, steps, table_of(RECORDINGS, len(columns["t"]), columns | rest))


def _steps(run: Run, row: dict[str, Any]) -> pa.Table:
    return _rows_of(run, row, "steps", row["part"] or "", STEPS, row["steps"])


def _rows_of(
    run: Run, row: dict[str, Any], dataset: str, part: str, schema: pa.Schema, count: int
) -> pa.Table:
    table = run.store.read_part(dataset, part, schema, is_episode(row["point"], row["seed"]))
    has_gaps = any(table[name].null_count for name in ("step", "t", *STATE))
    if len(table) != count or has_gaps:
        raise Refusal(f"{dataset}/{part} in {run} does not hold the whole episode")
    return table.sort_by("step").combine_chunks()
