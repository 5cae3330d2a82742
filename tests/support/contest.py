"""Random problems that we solve in odd units and with huge numbers for "no bound", and IPOPT in
plain ones. `python tests/support/contest.py 1000` runs that many of each family."""

import sys
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import casadi
import jax.numpy as jnp
import numpy as np
from families import FAMILIES
from judge import Errors, Judge
from problems import probabilities

from rakempc.bench.ipopt import IpoptTwin
from rakempc.solvers import Constraint, Multipliers, Settings, Solver, configure

USUAL, TIGHT = 1e-8, 1e-10
# In plain units, which the solver is not told.
ALLOWED = Errors(feasibility=1e-6, stationarity=1e-6, complementarity=1e-6, curvature=1e-4)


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
        node_cost=problem.node_cost and wrapped(problem.node_cost, lambda units: units[2]),
        control_cost=wrapped(problem.control_cost, lambda units: units[2]),
        node_constraints=[constraint(*pair) for pair in enumerate(problem.node_constraints)],
        edge_constraints=[constraint(*pair) for pair in enumerate(problem.edge_constraints, count)],
    )


class Outcome(NamedTuple):
    ours: object  # the solution, in plain units
    errors: Errors | None  # of that, if it is called converged
    ipopt_solves: bool

    @property
    def is_false_success(self):
        return self.errors is not None and not np.less_equal(self.errors, ALLOWED).all()


class Contest:
    """By its seed, a problem is in plain units or odd ones, starts cold or from the solution of
    another problem, and has the usual tolerance or, if `tight` ones are wanted, a tight one."""

    def __init__(self, name, method="sequential", backend="auto", tight=True):
        self.family, self.tight = FAMILIES[name], tight
        self.problem, twin = self.family.problem(jnp), self.family.problem(casadi)
        x0, params = self.family.draw(self.problem.tree, 0)
        sizes = len(x0), params.shape[1]
        self.judge = Judge(twin, *sizes)
        self.twin = cache(lambda tolerance: IpoptTwin(twin, *sizes, tolerance, max_iter=300))
        self.solver = cache(
            lambda tolerance: Solver(in_units(self.problem), method, Settings(tolerance), backend)
        )

    def run(self, seed):
        data, ours = self.ours(seed)
        errors = self.judge(ours, *data) if ours.converged else None
        return Outcome(ours, errors, self.ipopt(seed).converged)

    def case(self, seed):
        """The data, the decades that the units span, whether it starts warm, and the tolerance."""
        tree, rng = self.problem.tree, np.random.default_rng([seed, 1])
        data = *self.family.draw(tree, seed), probabilities(tree, rng)
        decades, is_warm, is_tight = (
            rng.choice([0, 2, 6]),
            *(rng.random(2) < (0.3, 0.2 * self.tight)),
        )
        return data, decades, is_warm, TIGHT if is_tight else USUAL

    def ipopt(self, seed):
        data, *_, tolerance = self.case(seed)
        return self.twin(tolerance).solve(*data, x=data[0])

    def ours(self, seed):
        (data, decades, is_warm, tolerance), problem = self.case(seed), self.problem
        rng = np.random.default_rng([seed, 2])
        nodes, rows = len(problem.node_constraints), len(problem.edge_constraints)
        sizes = len(data[0]), problem.control_size, (), nodes + rows
        x, u, cost, c = units = [10 ** rng.uniform(-decades, decades, size) for size in sizes]
        none = rng.choice([np.inf, 1e12, 1e15, 1e19, 1e20, 1e30, 1e300])
        boxes = [box or (-np.inf, np.inf) for box in (problem.state_bounds, problem.control_bounds)]
        x_box, u_box = (
            [np.clip(unit * side, -none, none) for side in box]
            for box, unit in zip(boxes, (x, u), strict=True)
        )
        columns = [np.broadcast_to(unit, (problem.tree.size, *np.shape(unit))) for unit in units]

        def solve(x0, params, probability, guess):
            return self.solver(tolerance).solve(
                x0 * x,
                (params, *columns),
                probability,
                guess,
                state_bounds=x_box,
                control_bounds=u_box,
            )

        guess = None
        if is_warm:  # from a problem that is anything from nearly this one to quite another
            share, other = 10 ** rng.uniform(-2, 0), self.family.draw(problem.tree, seed + 10**6)
            changed = (a + share * (b - a) for a, b in zip(data, other, strict=False))
            guess = solve(*changed, data[2], None)
        found = solve(*data, guess)
        c = np.repeat(c, np.array(self.judge.row_counts, int))
        nodes = found.multipliers.node_constraints.shape[1]
        prices = [
            np.asarray(m) * unit / cost
            for m, unit in zip(found.multipliers, (x, x, u, c[:nodes], c[nodes:]), strict=True)
        ]
        for k, box in enumerate(boxes, 1):  # of a bound that stands for none
            for side, sign in zip(box, (-1, 1), strict=True):
                prices[k] = np.where(np.isinf(side) & (sign * prices[k] > 0), 0, prices[k])
        return data, found._replace(
            x=np.asarray(found.x) / x,
            u=np.asarray(found.u) / u,
            multipliers=Multipliers(*prices),
            objective=float(found.objective) / cost,
        )


if __name__ == "__main__":
    configure()
    for name in FAMILIES:
        outcomes = list(map(Contest(name).run, range(int(sys.argv[1]))))
        solved = [bool(outcome.ours.converged) for outcome in outcomes if outcome.ipopt_solves]
        false = sum(outcome.is_false_success for outcome in outcomes)
        print(f"{name}: {sum(solved)} of the {len(solved)} that IPOPT solves; {false} false")
