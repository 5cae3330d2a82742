"""What a Planner returns."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from rakempc.mpc.policies.insight import Insight
from rakempc.solvers import Status


@dataclass(frozen=True)
class Plan:
    control: np.ndarray  # acceleration and steering angle, for the next `vehicle.dt`
    trajectory: np.ndarray  # (steps + 1, 4) x, y, heading and speed, if nothing new happens
    times: np.ndarray  # (steps + 1,) of those states, in seconds from now
    status: Status  # of this call's solve
    fallback: str | None  # "plan" for an unfinished or earlier one, "brake", or None if converged
    cut_short: bool  # by the budget
    iterations: int
    elapsed_ms: float
    _insight: Insight | None = field(repr=False, default=None)

    @cached_property
    def tree(self) -> "PlannedTree":
        """That of this call's solve, converged or not. Without a solve, just the trajectory."""
        if (own := self._insight) is None:
            count = len(self.times)
            return PlannedTree(np.arange(count) - 1, self.trajectory, self.times, np.ones(count))
        times = self.times[0] + np.append(0, own.dt.cumsum())[own.stages]
        return PlannedTree(own.parents, own.states, times, own.probability)


@dataclass(frozen=True)
class PlannedTree:
    """A row for each node. The first `steps + 1` are the likeliest branch."""

    parents: np.ndarray  # -1 at the root
    states: np.ndarray  # x, y, heading and speed
    times: np.ndarray
    probability: np.ndarray  # of reaching it
