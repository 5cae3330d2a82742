"""A driven batch as rows of `steps/`."""

from typing import Any

from rakempc.driving.columns import STATE
from rakempc.driving.episodes.closed_loop import Trace
from rakempc.experiments.episodes.loop import decision_columns, moments


def step_columns(trace: Trace, seeds: list[int]) -> dict[str, Any]:
    rows = decision_columns(trace.decisions, trace.steps, seeds)
    step, episode = moments(trace.steps)
    return {
        **rows,
        **dict(zip(STATE, trace.states["ego"][step, episode].T, strict=True)),
        **dict(zip(("acceleration", "steering"), rows["control"].T, strict=True)),
        "t": step * trace.vehicle.dt[episode],
    }
