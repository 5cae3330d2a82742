"""From driven episodes to their columns, their steps and their recordings."""

from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from rakempc import __version__
from rakempc.experiments.data import schemas
from rakempc.experiments.data.recording import recording_of
from rakempc.experiments.data.steps import step_columns
from rakempc.experiments.episodes.closed_loop import Trace
from rakempc.experiments.episodes.metrics import episode_metrics
from rakempc.experiments.episodes.tape import Tape
from rakempc.experiments.running.chunk import Chunk
from rakempc.mpc import Policy, TreePolicy

_NO_RECORDING = schemas.RECORDINGS.empty_table()


class Scored(NamedTuple):
    columns: dict[str, Any]  # of `episodes`, but for those that only the actor knows
    steps: pa.Table
    recording: pa.Table


def scored(
    chunk: Chunk, trace: Trace, policy: Policy, tape: Tape | None, step_schema: pa.Schema
) -> Scored:
    """The chunk holds just the episodes of the trace."""
    columns: dict[str, Any] = episode_metrics(trace, chunk.config.solver.deadline_ms)
    chosen = np.any([columns[name] for name in schemas.FAILURES], 0) | (
        chunk.config.record == "all"
    )
    recording = _NO_RECORDING
    if tape and chosen.any():
        recording = recording_of(tape, trace, chunk.labels["point"], chunk.seeds, chosen)
        columns["recording"] = np.where(chosen, "", np.array(None))  # the writer names it
    count, share = trace.steps.sum(), trace.steps / trace.steps.sum()
    columns |= {
        "seed": chunk.seeds,
        "truth": trace.truths,
        "scenario": [path.name for path, _ in chunk.files] or None,
        "method": getattr(policy, "method", None),
        "backend": policy.backend if isinstance(policy, TreePolicy) else None,
        "oracle": isinstance(policy, TreePolicy) and policy.oracle is not None,
        "version": __version__,
        "weight": 1.0 if chunk.tilts is None else trace.final["weight"],
        "nodes": getattr(policy, "nodes", None),
        "solver_s": share * trace.solver_seconds,
        "simulator_s": share * trace.simulator_seconds,
    }
    steps = schemas.table_of(step_schema, count, chunk.labels | step_columns(trace, chunk.seeds))
    return Scored(chunk.labels | columns, steps, recording)
