"""Families of random problems, each written once for JAX and CasADi, and their data."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import problems
from problems import fork, random_tree

from rakempc.solvers import Constraint, Problem, family

TALL = random_tree(20, np.random.default_rng(7))


def pendulum(xp):
    return Problem(
        fork(4, 2, 16),
        1,
        dynamics=lambda x, u, p: [x[0] + 0.2 * x[1], x[1] + 0.2 * (u[0] - p[0] * xp.sin(x[0]))],
        node_cost=lambda x, p: (x[0] - p[1]) ** 2 + 0.1 * x[1] ** 2,
        control_cost=lambda x, u, p: 0.1 * u[0] ** 2,
        state_bounds=([-np.inf, -0.8], np.inf),
        control_bounds=(-1.0, 1.0),
        node_constraints=[Constraint(lambda x, p: x[0] ** 2 + x[1] ** 2 - p[2])],
    )


def tanks(xp):
    """One drains into the other, and the upper may start empty."""

    def dynamics(x, u, p):
        flows = [p[k] * xp.sqrt(x[k]) for k in range(2)]
        return [x[0] + 0.5 * (u[0] - flows[0]), x[1] + 0.5 * (0.1 + flows[0] - flows[1])]

    return Problem(
        fork(4, 3, 8),
        1,
        controls="edge",
        dynamics=dynamics,
        node_cost=lambda x, p: (x[0] - 1) ** 2 + (x[1] - p[2]) ** 2,
        control_cost=lambda x, u, p: 0.01 * u[0] ** 2,
        state_bounds=(0.0, [5, np.inf]),
        control_bounds=(0.0, 1.0),
    )


def _uniform(name):
    """Some starts are at rest, or on a bound."""

    def draw(tree, seed):
        rng, rest = np.random.default_rng(seed), seed % 4 != 0
        if name in ("node", "edge"):
            x0, params, _ = problems.random_instance(tree, name, seed)
            return rest * x0, params
        x0, low, high = {
            "pendulum": (rest * rng.uniform([-2.5, -0.8], [2.5, 0.8]), [0.1, -1, 7], [1, 1, 100]),
            "tanks": (rng.uniform(0.1, 3, 2) * [rest, 1], [0.2, 0.2, 0.5], [0.5, 0.5, 3]),
            "car": (np.r_[0, rest * rng.uniform([-1, -0.2, 2], [1, 0.2, 7])], [10, 0.2], [16, 1.5]),
        }[name]
        return x0, rng.uniform(low, high) * rng.uniform(0.95, 1.05, (tree.size, len(low)))

    return draw


def _flown(xp, x, u):
    yaw, pitch = x[3] + 0.1 * u[1], x[4] + 0.1 * u[2]
    way = xp.cos(yaw) * xp.cos(pitch), xp.sin(yaw) * xp.cos(pitch), xp.sin(pitch)
    return [*(x[k] + 0.1 * u[0] * way[k] for k in range(3)), yaw, pitch]


def _miss(x, p):
    return sum((x[k] - p[k]) ** 2 for k in range(3))


def _turning(x, u, p):
    return p[4] * u[0] ** 2 + u[1] ** 2 + u[2] ** 2


def drone(xp):
    """It starts at rest, and must stay in a narrow tube around a path."""
    return Problem(
        family("chain", 13),
        3,
        dynamics=lambda x, u, p: _flown(xp, x, u),
        control_cost=_turning,
        control_bounds=(-5.0, 5.0),
        node_constraints=[Constraint(lambda x, p: _miss(x, p) / p[3] ** 2 - 1)],
    )


def fit(xp):
    """The smoothest curve within a budget of squared misfit, whose multiplier is huge."""

    def dynamics(x, u, p):
        moved = _flown(xp, x, u)
        return [*moved, x[5] + _miss(moved, p)]

    return Problem(
        family("chain", 11),
        3,
        dynamics=dynamics,
        control_cost=_turning,
        node_constraints=[Constraint(lambda x, p: x[5] / (10 * p[3] ** 2) - 1)],
    )


def _nearly_level_path(states):
    def draw(tree, seed):
        rng, k = np.random.default_rng(seed), np.arange(tree.size)
        noise = rng.choice([0, 1, 1, 1], 3) * 10 ** rng.uniform(-16, -2, 3)
        heading = rng.uniform(-0.5, 0.5) * (seed % 2)
        yaw = heading + rng.uniform(-0.1, 0.1) * k * (seed % 3 > 0)
        start = rng.normal(size=3) * (seed % 5 > 0)
        steps = rng.uniform(0.05, 0.3) * np.c_[np.cos(yaw), np.sin(yaw), 0 * k] * (k > 0)[:, None]
        path = start + steps.cumsum(0) + noise[0] * rng.normal(size=(tree.size, 3))
        rest = 10 ** rng.uniform([-3, -6], [-1, -1]) * np.ones((tree.size, 1))
        return np.r_[start, heading + noise[1], noise[2], 0][:states], np.c_[path, rest]

    return draw


def redundant(xp):
    """A mass with three motors. Its end is pinned several times over, and may be out of reach."""

    def pinned(x, p):
        place, speed = p[0] * (x[0] - p[1]), p[0] * x[1]
        return [place + p[3] * speed, (p[2] + p[4] * x[1] ** 2) * (place + p[3] * speed)]

    return Problem(
        fork(3, 2, 10),
        3,
        dynamics=lambda x, u, p: [x[0] + 0.3 * x[1], x[1] + 0.3 * (sum(u) - xp.sin(x[0]))],
        node_cost=lambda x, p: p[5] * x[1] ** 2,
        control_cost=lambda x, u, p: u[0] ** 2 + p[6] * u[1] ** 2 + 3 * u[2] ** 2,
        state_bounds=([-np.inf, -2], [np.inf, 2]),
        control_bounds=(-1.0, 1.0),
        node_constraints=[
            Constraint(pinned, equality=True),
            Constraint(lambda x, p: [x[1] - 2, x[1] ** 2 - 4, p[0] * (x[0] - p[1]), p[0] * x[1]]),
        ],
        edge_constraints=[Constraint(lambda x, u, p: [u[0] + u[1] - 2, u[0] ** 2 - 1])],
    )


def _pinned_end(tree, seed):
    rng = np.random.default_rng(seed)
    row = np.r_[0, rng.uniform(-7, 7), rng.normal(size=3), rng.choice([0, 0.1, 1], 2)]
    params = np.tile(row, (tree.size, 1))
    params[:, 0], params[:, 1] = tree.is_leaf, row[1] + 0.2 * rng.normal(size=tree.size)
    return rng.uniform(-2, 2, 2) * (seed % 4 > 0), params


def symmetric(xp):
    """Four ways in which doing nothing is stationary, and seldom best."""

    def dynamics(x, u, p):
        heat = p[0] * u[0] ** 2 + p[1] * u[0] * u[1]
        return [0.5 * x[0] + heat, x[1] + 0.3 * u[1]]

    return Problem(
        fork(2, 2, 6),
        2,
        dynamics=dynamics,
        node_cost=lambda x, p: (x[0] - p[2]) ** 2 + p[3] * xp.cos(x[1]) + 0.1 * x[1] ** 2,
        control_cost=lambda x, u, p: 0.1 * (u[0] ** 2 + u[1] ** 2),
        control_bounds=(-3.0, 3.0),
        node_constraints=[Constraint(lambda x, p: p[4] - x[1] ** 2)],
    )


def _dead_centre(tree, seed):
    rng = np.random.default_rng(seed)
    params = np.tile(rng.uniform(0, [1, 1, 3, 2, 1]) * rng.choice(2, 5), (tree.size, 1))
    params[:, 4] = np.where(tree.is_leaf & (params[:, 4] > 0), params[:, 4], -1)
    return np.array([rng.normal() * (seed % 2), 0]), params


def reactor(xp):
    """A fed batch, whose cells may outgrow their limit whatever is done."""

    def dynamics(x, u, p):
        x = [x[k] for k in range(5)]
        for _ in range(2):
            growth, dilution = 0.02 * x[1] / (0.05 + x[1] + x[1] ** 2 / 5), u[0] / x[3]
            food = dilution * (p[1] - x[1]) - (growth / p[0] + 0.004 / 1.2) * x[0]
            rates = (growth - dilution) * x[0], food, 0.004 * x[0] - dilution * x[2], u[0]
            x = [x[k] + 0.5 * rates[k] for k in range(4)]
        return [*x, u[0]]

    return Problem(
        fork(0, 3, 12),
        1,
        dynamics=dynamics,
        node_cost=lambda x, p: -x[2],
        control_cost=lambda x, u, p: (u[0] - x[4]) ** 2,
        state_bounds=([0, -0.01, 0, 0, -np.inf], [3.7, np.inf, 3, np.inf, np.inf]),
        control_bounds=(0.0, 0.2),
    )


def _near_the_limit(tree, seed):
    rng = np.random.default_rng(seed)
    cases = rng.uniform([0.3, 180], [0.5, 220], (3, 2))
    x0 = rng.uniform([2.6, 0.05, 0, 120, 0], [3.6, 0.8, 1, 125, 0.1])
    return x0, np.r_[cases[:1], np.repeat(cases, 12, 0)]


class Family(NamedTuple):
    problem: Callable  # of jax.numpy or casadi
    draw: Callable  # from the tree and a seed, x0 and params


FAMILIES = {
    "node": Family(lambda xp: problems.random_family(xp, TALL, "node"), _uniform("node")),
    "edge": Family(lambda xp: problems.random_family(xp, TALL, "edge"), _uniform("edge")),
    "pendulum": Family(pendulum, _uniform("pendulum")),
    "tanks": Family(tanks, _uniform("tanks")),
    "car": Family(lambda xp: problems.obstacle_car(xp, fork(4, 2, 20)), _uniform("car")),
    "drone": Family(drone, _nearly_level_path(5)),
    "fit": Family(fit, _nearly_level_path(6)),
    "redundant": Family(redundant, _pinned_end),
    "symmetric": Family(symmetric, _dead_centre),
    "reactor": Family(reactor, _near_the_limit),
}
