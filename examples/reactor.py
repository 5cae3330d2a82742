"""Klatt and Engell's stirred tank, whose two reaction rates are uncertain: a fan of nine scenarios
against a plan for the nominal rates. Run it with: python reactor.py
"""

import itertools
from collections.abc import Mapping
from typing import Any

import gymnasium
import jax.numpy as jnp
import numpy as np
from gymnasium.spaces import Box

import rakempc
from rakempc.mpc import RecedingHorizon
from rakempc.solvers import Constraint, Problem, fan

RATES = np.array([*itertools.product([1, 1.05, 0.95], [1, 1.1, 0.9])])  # the nominal ones first
FLOW_AND_HEAT = np.array([5.0, -8500.0]), np.array([100.0, 0.0])


def step(x: Any, u: Any, p: Any, xp: Any = jnp) -> Any:
    """The state is A's and B's concentration, the tank's and the jacket's temperature, and the last
    control, so that changing it can cost. One Runge-Kutta step of 18 seconds, in hours."""

    def slope(x: Any) -> Any:
        a, b, tank, jacket = x
        k, k3 = (xp.exp(-energy / (tank + 273.15)) for energy in (9758.3, 8560 * p[0]))
        r1, r2, r3 = 1.287e12 * p[1] * k * a, 1.287e12 * k * b, 9.043e9 * k3 * a**2
        wall = 4032 * 0.215 * (tank - jacket)
        heating = (11 * r2 + 41.85 * r3 - 4.2 * r1 - wall / 10.01) / (0.9342 * 3.01)
        reactions = xp.array([-r1 - r3, r1 - r2, heating, (u[1] + wall) / 10])
        return reactions + u[0] * xp.array([5.1 - a, -b, 130 - tank, 0])

    slopes = [slope(x[:4])]
    for share in (0.5, 0.5, 1):
        slopes.append(slope(x[:4] + 0.005 * share * slopes[-1]))
    mean = (slopes[0] + 2 * slopes[1] + 2 * slopes[2] + slopes[3]) / 6
    return xp.concatenate([x[:4] + 0.005 * mean, u])


def cost(x: Any, u: Any, _: Any) -> Any:
    return 0.1 * ((u[0] - x[4]) / 100) ** 2 + 1e-3 * ((u[1] - x[5]) / 2000) ** 2


class Tank(gymnasium.Env):
    observation_space, action_space = (
        Box(-np.inf, np.inf, (6,), float),
        Box(*FLOW_AND_HEAT, dtype=float),
    )

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[np.ndarray, dict]:
        super().reset(seed=seed)
        self.rates = self.np_random.uniform(RATES.min(0), RATES.max(0))
        self.steps, self.x = 0, np.array([0.8, 0.5, 134.14, 130, 0, 0])
        return self.x, {}

    def step(self, u: np.ndarray) -> tuple[np.ndarray, float, bool, bool, dict]:
        old, self.x = self.x, step(self.x, u, self.rates, np)
        self.steps += 1
        return self.x, -((self.x[1] - 0.6) ** 2) - cost(old, u, None), False, self.steps == 50, {}


def robust(scenarios: int = 9) -> RecedingHorizon:
    tree, probability, rates = fan(RATES[:scenarios], horizon=20)
    problem = Problem(
        tree,
        control_size=2,
        dynamics=step,
        node_cost=lambda x, _: (x[1] - 0.6) ** 2,
        control_cost=cost,
        state_bounds=([0.1, 0.1, 50, 50, -np.inf, -np.inf], [2, 2, np.inf, 140, np.inf, np.inf]),
        control_bounds=FLOW_AND_HEAT,
        node_constraints=[Constraint(lambda x, _: x[2] - 140, penalty=100.0)],
    )
    return RecedingHorizon(problem, lambda x: (x, rates, probability))


def overheats(steps: Mapping[str, np.ndarray]) -> bool:
    return steps["observation"][:, 2].max() > 140.01


if __name__ == "__main__":
    experiment = {"env": Tank, "policy": robust, "metrics.overheats": overheats}
    experiment |= {"sweep": {"policy.scenarios": [9, 1]}, "episodes": 100}
    rakempc.print_summary(rakempc.run(experiment | {"output": "runs/reactor", "report": True}))
