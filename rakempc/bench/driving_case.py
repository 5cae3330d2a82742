"""The paper's 13-scenario driving example, at any refinement of its 4 s horizon.

The tree and the bounds are the paper's. It gives no weights or traffic, so those are ours.
The state is (s, l, v, psi) and the control is (acceleration, yaw rate).
"""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np

from rakempc.solvers import Problem, Tree
from rakempc.solvers.trees.tree import Controls

HORIZON = 4.0
X0 = (0.0, 0.0, 9.0, 0.0)
STATE_BOUNDS = ((-np.inf, -1.2, 2.0, -np.inf), (np.inf, 4.6, 13.0, np.inf))
CONTROL_BOUNDS = ((-3.0, -0.65), (2.2, 0.65))

# Path of observations -> (conditional probability, time at which the segment ends).
SEGMENTS = {
    "": (1.0, 1.0),
    "yield": (0.45, 2.25),
    "yield/dry": (0.7, 3.0),
    "yield/dry/clear": (0.8, 4.0),
    "yield/dry/cyclist": (0.2, 4.0),
    "yield/wet": (0.3, 3.75),
    "merge": (0.35, 1.75),
    "merge/aggressive": (0.3, 2.75),
    "merge/aggressive/dry": (0.7, 3.75),
    "merge/aggressive/wet": (0.3, 4.0),
    "merge/polite": (0.5, 2.75),
    "merge/polite/clear": (0.8, 3.25),
    "merge/polite/cyclist": (0.2, 4.0),
    "merge/late": (0.2, 2.75),
    "merge/late/dry": (0.7, 3.75),
    "merge/late/wet": (0.3, 4.0),
    "brake": (0.2, 1.75),
    "brake/dry": (0.7, 2.25),
    "brake/dry/clear": (0.8, 4.0),
    "brake/dry/cyclist": (0.2, 4.0),
    "brake/wet": (0.3, 2.25),
    "brake/wet/clear": (0.8, 4.0),
    "brake/wet/cyclist": (0.2, 4.0),
}


@dataclass(frozen=True)
class Case:
    dt: float
    parents: np.ndarray  # (N,), -1 at the root
    probability: np.ndarray  # (N,)
    grip: np.ndarray  # (N,)
    agents: np.ndarray  # (N, 3, 2): adjacent car, lead car, cyclist as (s, l)

    @property
    def params(self) -> np.ndarray:
        return np.c_[self.grip, self.agents.reshape(-1, 6)]

    @property
    def arguments(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Of a solve from the paper's start."""
        return np.array(X0), self.params, self.probability


def agents_at(t: float, seen: list[str]) -> list[tuple[float, float]]:
    shift = 1.0 * (t - 1.0) if "merge" in seen else 0.0
    if "aggressive" in seen:
        shift += 1.2 * (t - 1.75)
    if "late" in seen:
        shift -= 0.7 * (t - 1.75)
    adjacent_s = 5.0 + 8.0 * t
    if "yield" in seen:
        adjacent_s -= 0.9 * (t - 1.0) ** 2
    if "polite" in seen:
        adjacent_s += 0.8 * (t - 1.75) ** 2
    lead_s = 16.0 + 8.0 * t - (1.3 * (t - 1.0) ** 2 if "brake" in seen else 0.0)
    cyclist_l = -2.5 + 1.2 * (t - 2.25) if "cyclist" in seen else -6.0
    return [(adjacent_s, max(3.5 - shift, 0.0)), (lead_s, -0.2), (36.0, cyclist_l)]


def build(steps: int = 16) -> Case:
    dt = HORIZON / steps
    rows = [(-1, 1.0, 1.0, agents_at(0.0, []))]
    ends: dict[str | None, tuple[int, int, float]] = {None: (0, 0, 1.0)}
    for path, (conditional, end_time) in SEGMENTS.items():
        node, stage, p = ends[path.rpartition("/")[0] if path else None]
        p *= conditional
        seen = path.split("/")
        last = max(round(end_time / dt), stage + 1)
        for k in range(stage + 1, last + 1):
            rows.append((node, p, 0.7 if "wet" in seen else 1.0, agents_at(k * dt, seen)))
            node = len(rows) - 1
        ends[path] = (node, last, p)
    return Case(dt, *(np.array(column) for column in zip(*rows, strict=True)))


def path(steps: int, seen: list[str]) -> Case:
    """One scenario alone, as a chain."""
    dt, ones = HORIZON / steps, np.ones(steps + 1)
    known_from = SEGMENTS[""][1]
    agents = [agents_at(k * dt, seen if k * dt > known_from else []) for k in range(steps + 1)]
    return Case(dt, np.arange(-1, steps), ones, ones, np.array(agents))


def problem(case: Case, controls: Controls, xp: Any = jnp) -> Problem:
    """`xp` is jax.numpy, or casadi for IPOPT."""
    dt = case.dt

    def dynamics(x: Any, u: Any, p: Any) -> list[Any]:
        rate = [x[2] * xp.cos(x[3]), x[2] * xp.sin(x[3]), p[0] * u[0], p[0] * u[1]]
        return [x[k] + dt * rate[k] for k in range(4)]

    def node_cost(x: Any, p: Any) -> Any:
        s, lateral, v, psi = (x[k] for k in range(4))
        cost = (v - 10) ** 2 / 2 + 0.3 * lateral**2 + 2 * psi**2
        for s_k, l_k in ((p[k], p[k + 1]) for k in (1, 3, 5)):
            cost += 60 * xp.exp(-(((s - s_k) / 5) ** 2) - ((lateral - l_k) / 1.4) ** 2)
        return dt * cost

    return Problem(
        Tree(case.parents),
        control_size=2,
        controls=controls,
        dynamics=dynamics,
        node_cost=node_cost,
        control_cost=lambda x, u, p: dt * (0.2 * u[0] ** 2 + 2 * u[1] ** 2),
        state_bounds=STATE_BOUNDS,
        control_bounds=CONTROL_BOUNDS,
    )
