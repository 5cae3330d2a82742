"""A battery under Markov prices: a comb, one plan on the mean price, and dynamic programming.

Run it with: python battery_market.py
"""

from typing import Any

import gymnasium
import numpy as np
from gymnasium.spaces import Box, Dict, Discrete

import rakempc
from rakempc.mpc import Decision, RecedingHorizon
from rakempc.solvers import Problem, comb, markov_chain

BASE, SPIKE = 1 + 0.3 * np.sin(np.arange(24) * np.pi / 12), np.array([0.0, 4.0])
FULL, POWER, LOSS, WEAR, WORTH = 4.0, 2.0, 0.05, 0.05, 0.9  # the last, of a unit that is left


def odds(rate: float) -> np.ndarray:
    """A spike begins at that rate an hour, and half of them end each hour."""
    return np.array([[1 - rate, rate], [0.5, 0.5]])


class Market(gymnasium.Env):
    observation_space = Dict(charge=Box(0, FULL, (1,), float), hour=Discrete(24), spike=Discrete(2))
    action_space = Box(-POWER, POWER, (1,), float)  # power bought, or sold if negative

    def __init__(self, rate: float = 0.02, days: int = 10) -> None:
        self.odds, self.hours = odds(rate), 24 * days

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[dict, dict]:
        super().reset(seed=seed)
        self.time, self.now = 0, {"charge": np.array([FULL / 2]), "hour": 0, "spike": 0}
        return self.now, {}

    def step(self, power: np.ndarray) -> tuple[dict, float, bool, bool, dict]:
        old, self.time = self.now, self.time + 1
        charge = np.clip(old["charge"] + power - LOSS * power**2, 0, FULL)
        spike = int(self.np_random.random() < self.odds[old["spike"], 1])
        self.now, is_over = (
            {"charge": charge, "hour": self.time % 24, "spike": spike},
            self.time == self.hours,
        )
        paid = (BASE[old["hour"]] + SPIKE[old["spike"]]) * power + WEAR * power**2
        return self.now, (is_over * WORTH * (charge - FULL / 2) - paid)[0], False, is_over, {}


def tree(rate: float = 0.02, horizon: int = 16, teeth: int = 16) -> RecedingHorizon:
    shape = comb(0, 1, rate, horizon, teeth).tree
    futures = [markov_chain(odds(rate), SPIKE, spike, tree=shape) for spike in (0, 1)]
    problem = Problem(
        shape,
        control_size=1,
        dynamics=lambda charge, power, p: charge + power - LOSS * power**2,
        control_cost=lambda charge, power, p: p["price"] * power[0] + WEAR * power[0] ** 2,
        node_cost=lambda charge, p: -p["worth"] * charge[0],
        state_bounds=(0.0, FULL),
        control_bounds=(-POWER, POWER),
    )

    def forecast(seen: dict) -> tuple:
        future = futures[seen["spike"]]
        price = BASE[(seen["hour"] + shape.depth) % 24] + future.values
        return seen["charge"], {"price": price, "worth": WORTH * shape.is_leaf}, future.probability

    return RecedingHorizon(problem, forecast)


def mean_price(rate: float = 0.02) -> RecedingHorizon:
    return tree(rate, teeth=0)


class Optimum:
    """Dynamic programming on a grid of charges. A policy of your own needs just these methods."""

    def __init__(self, rate: float = 0.02) -> None:
        self.grid = grid = np.linspace(0, FULL, 401)
        power = (1 - np.sqrt(1 - 4 * LOSS * (grid - grid[:, None]))) / (2 * LOSS)
        value, self.best = np.zeros((2, len(grid))), np.zeros((24, 2, len(grid)))
        for hour in [*range(23, -1, -1)] * 10:
            cost = (BASE[hour] + SPIKE)[:, None, None] * power + WEAR * power**2
            cost = np.where(abs(power) > POWER, np.inf, cost + (odds(rate) @ value)[:, None])
            value, self.best[hour] = cost.min(2), power[range(len(grid)), cost.argmin(2)]

    def reset(self, seen: dict) -> None:
        pass

    def act(self, seen: dict, active: np.ndarray) -> Decision:
        rows = zip(seen["charge"], self.best[seen["hour"], seen["spike"]], strict=True)
        return Decision(np.array([np.interp(charge, self.grid, best) for charge, best in rows]))


if __name__ == "__main__":
    experiment = {"env": Market, "sweep": {"policy": [tree, mean_price, Optimum]}, "episodes": 200}
    rakempc.print_summary(rakempc.run(experiment | {"output": "runs/battery", "report": True}))
