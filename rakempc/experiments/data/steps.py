"""A driven batch as rows of `steps/`."""

from typing import Any

import numpy as np
import pyarrow as pa

from rakempc.experiments.data.schemas import STATE
from rakempc.experiments.episodes.closed_loop import NO_SOLVER, Trace
from rakempc.mpc.policy import FALLBACKS
from rakempc.solvers import Status

_STATUS_NAMES = pa.array([*(status.name.lower() for status in Status), "none"])
_FALLBACK_NAMES = pa.array(FALLBACKS)


def step_columns(trace: Trace, seeds: list[int]) -> dict[str, Any]:
    episode, step = np.nonzero(np.arange(trace.steps.max()) < trace.steps[:, None])
    rows = {name: values[step, episode] for name, values in trace.decisions.items()}
    status, fallback = rows.pop("status"), rows.pop("fallback")
    return {
        **rows,
        **dict(zip(STATE, trace.states["ego"][step, episode].T, strict=True)),
        **dict(zip(("acceleration", "steering"), rows["control"].T, strict=True)),
        "seed": np.array(seeds)[episode],
        "step": step,
        "t": step * trace.vehicle.dt[episode],
        "converged": pa.array(status == Status.CONVERGED, mask=status == NO_SOLVER),
        "solver_status": _STATUS_NAMES.take(status % len(_STATUS_NAMES)),
        "fallback": fallback > 0,
        "fallback_to": _FALLBACK_NAMES.take(fallback),
    }
