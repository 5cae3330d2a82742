"""Random problems that we solve in odd units and with huge numbers for "no bound", and IPOPT in
plain ones."""

from dataclasses import replace
from typing import NamedTuple

import casadi
import jax.numpy as jnp
import numpy as np
import problems
from problems import fork, kkt_checker, probabilities, random_tree

from rakempc.experiments.bench.ipopt import IpoptTwin
from rakempc.solvers import Constraint, Multipliers, Problem, Solver


def pendulum(xp, tree):
    return Problem(
        tree,
        1,
        dynamics=lambda x, u, p: [x[0] + 0.2 * x[1], x[1] + 0.2 * (u[0] - p[0] * xp.sin(x[0]))],
        node_cost=lambda x, p: (x[0] - p[1]) ** 2 + 0.1 * x[1] ** 2,
        control_cost=lambda x, u, p: 0.1 * u[0] ** 2,
        state_bounds=([-np.inf, -0.8], np.inf),
        control_bounds=(-1.0, 1.0),
        node_constraints=[Constraint(lambda x, p: x[0] ** 2 + x[1] ** 2 - p[2])],
    )


def tanks(xp, tree):
    """One drains into the other, and the upper may start empty."""

    def dynamics(x, u, p):
        flows = [p[k] * xp.sqrt(x[k]) for k in range(2)]
        return [x[0] + 0.5 * (u[0] - flows[0]), x[1] + 0.5 * (0.1 + flows[0] - flows[1])]

    return Problem(
        tree,
        1,
        controls="edge",
        dynamics=dynamics,
        node_cost=lambda x, p: (x[0] - 1) ** 2 + (x[1] - p[2]) ** 2,
        control_cost=lambda x, u, p: 0.01 * u[0] ** 2,
        state_bounds=(0.0, [5, np.inf]),
        control_bounds=(0.0, 1.0),
    )


def _draw(name, tree, seed):
    """x0 and params. Some starts are at rest, or on a bound."""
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


TALL = random_tree(20, np.random.default_rng(7))
FAMILIES = {
    "node": lambda xp: problems.random_family(xp, TALL, "node"),
    "edge": lambda xp: problems.random_family(xp, TALL, "edge"),
    "pendulum": lambda xp: pendulum(xp, fork(4, 2, 16)),
    "tanks": lambda xp: tanks(xp, fork(4, 3, 8)),
    "car": lambda xp: problems.obstacle_car(xp, fork(4, 2, 20)),
}


def in_units(problem):
    """Its params are then the plain ones, and the units of x, u, the cost and each constraint."""

    def wrapped(function, unit):
        def scaled(*given):
            *vectors, (p, *units) = given
            plain = (vector / size for vector, size in zip(vectors, units, strict=False))
            return unit(units) * jnp.asarray(function(*plain, p))

        return scaled

    def constraint(k, old):
        penalty = old.penalty and (lambda p: old.penalty * p[3] / p[4][k])
        return Constraint(wrapped(old.function, lambda units: units[3][k]), old.equality, penalty)

    count = len(problem.node_constraints)
    return replace(
        problem,
        dynamics=wrapped(problem.dynamics, lambda units: units[0]),
        node_cost=wrapped(problem.node_cost, lambda units: units[2]),
        control_cost=wrapped(problem.control_cost, lambda units: units[2]),
        node_constraints=[constraint(*pair) for pair in enumerate(problem.node_constraints)],
        edge_constraints=[constraint(*pair) for pair in enumerate(problem.edge_constraints, count)],
    )


class Outcome(NamedTuple):
    ours: object  # the solution, in plain units
    ipopt: object
    kkt: float  # the residual of ours, in plain units


class Contest:
    def __init__(self, name, method="sequential", backend="auto"):
        self.name, self.problem = name, FAMILIES[name](jnp)
        self.solver, self.check = (
            Solver(in_units(self.problem), method, backend=backend),
            kkt_checker(self.problem),
        )
        x0, params = _draw(name, self.problem.tree, 0)
        self.twin = IpoptTwin(FAMILIES[name](casadi), len(x0), params.shape[1], max_iter=300)

    def run(self, seed):
        tree, rng = self.problem.tree, np.random.default_rng([seed, 1])
        data = *_draw(self.name, tree, seed), probabilities(tree, rng)
        ours = self.solve(data, rng)
        kkt = float(self.check(ours, *data)) if ours.converged else np.inf
        return Outcome(ours, self.twin.solve(*data, x=data[0]), kkt)

    def solve(self, data, rng, decades=6):
        problem, (x0, params, probability) = self.problem, data
        nodes, rows = len(problem.node_constraints), len(problem.edge_constraints)
        sizes = len(x0), problem.control_size, (), nodes + rows
        x, u, cost, c = units = [10 ** rng.uniform(-decades, decades, size) for size in sizes]
        none = rng.choice([np.inf, 1e12, 1e15, 1e19, 1e20, 1e30, 1e300])
        boxes = problem.state_bounds or (-np.inf, np.inf), problem.control_bounds
        x_box, u_box = (
            [np.clip(unit * side, -none, none) for side in box]
            for box, unit in zip(boxes, (x, u), strict=True)
        )
        columns = [np.broadcast_to(unit, (len(params), *np.shape(unit))) for unit in units]
        found = self.solver.solve(
            x0 * x, (params, *columns), probability, state_bounds=x_box, control_bounds=u_box
        )
        prices = [
            np.asarray(m) * unit / cost
            for m, unit in zip(found.multipliers, (x, x, u, c[:nodes], c[nodes:]), strict=True)
        ]
        for side, sign in zip(boxes[0], (-1, 1), strict=True):  # of a bound that stands for none
            prices[1] = np.where(np.isinf(side) & (sign * prices[1] > 0), 0, prices[1])
        return found._replace(
            x=np.asarray(found.x) / x,
            u=np.asarray(found.u) / u,
            multipliers=Multipliers(*prices),
            objective=float(found.objective) / cost,
        )
