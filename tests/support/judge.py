"""Whether an answer is a local minimum, by CasADi's derivatives and NumPy's dense algebra.

It shares no code with the solver. Every condition is one column or one row of the whole problem,
so an error is given as a share of that one's own terms where those are large.
"""

from typing import NamedTuple

import casadi as ca
import numpy as np
from scipy.linalg import null_space

_AT_ITS_LIMIT = 1e-3


class Errors(NamedTuple):
    feasibility: float
    stationarity: float
    complementarity: float
    curvature: float  # the most negative, along the constraints that are at their limit


class Judge:
    """`problem` holds CasADi functions, and fixed penalties."""

    def __init__(self, problem, states, parameters):
        tree, m, on_edges = problem.tree, problem.control_size, problem.controls == "edge"
        self.root, self.inner = tree.root, np.flatnonzero(tree.has_parent)
        self.owners = np.flatnonzero(tree.has_control(problem.controls))
        shapes = {"x": states, "u": m, "p": parameters}
        x, u, p = (
            [ca.vertsplit(ca.SX.sym(f"{name}{j}", size)) for j in range(tree.size)]
            for name, size in shapes.items()
        )
        weight, cost, rows = ca.SX.sym("weight", tree.size), 0, []

        def add(values, low, high):
            """Rows, with the limits of their multipliers."""
            values = values if isinstance(values, list) else [values]
            rows.extend((value, low, high) for value in values)
            return len(values)

        for j in self.inner:
            above = tree.parents[j]
            edge = x[above], u[j if on_edges else above], p[j]
            add(
                [a - b for a, b in zip(problem.dynamics(*edge), x[j], strict=True)], -np.inf, np.inf
            )
            self.row_counts = []  # of each Constraint
            for group, given in (("node", (x[j], p[j])), ("edge", edge)):
                for c in getattr(problem, f"{group}_constraints"):
                    price = np.inf if c.penalty is None else c.penalty * weight[j]
                    self.row_counts.append(
                        add(c.function(*given), -price if c.equality else 0, price)
                    )
            cost += weight[j] * problem.node_cost(x[j], p[j]) if problem.node_cost else 0
        for j in self.owners:
            cost += weight[j] * problem.control_cost(
                x[tree.parents[j] if on_edges else j], u[j], p[j]
            )

        free = ca.vertcat(
            *(v for j in self.inner for v in x[j]), *(v for j in self.owners for v in u[j])
        )
        values, low, high = (ca.vertcat(*column) for column in zip(*rows, strict=True))
        z = ca.SX.sym("z", len(rows))
        data = [ca.vertcat(*x[tree.root]), ca.vertcat(*(v for row in p for v in row)), weight]
        hessian = ca.hessian(cost + ca.dot(z, values), free)[0]
        results = [values, low, high, ca.gradient(cost, free), ca.jacobian(values, free), hessian]
        self.function = ca.Function("conditions", [free, z, *data], results)
        unbounded = -np.inf, np.inf
        boxes = problem.state_bounds or unbounded, problem.control_bounds or unbounded
        self.box = [
            self._flat(np.broadcast_to(a, (tree.size, states)), np.broadcast_to(b, (tree.size, m)))
            for a, b in zip(*boxes, strict=True)
        ]

    def __call__(self, solution, x0, params, probability):
        prices, point = solution.multipliers, self._flat(solution.x, solution.u)
        z = np.c_[prices.dynamics, prices.node_constraints, prices.edge_constraints][
            self.inner
        ].ravel()
        on_bounds = self._flat(prices.state_bounds, prices.control_bounds)
        *vectors, J, H = (
            a.full() for a in self.function(point, z, x0, params.ravel(), probability)
        )
        values, low, high, slope = (vector.ravel() for vector in vectors)
        over, under = np.maximum(values, 0), np.maximum(-values, 0)
        room = np.array([point - self.box[0], self.box[1] - point])
        broken = [over[high == np.inf], under[low == -np.inf], -room.ravel()]
        terms = abs(slope) + abs(z) @ abs(J) + abs(on_bounds) + 1e-3 * abs(H) @ abs(point)
        gaps = [
            over * np.where(high < np.inf, high - z, 0),
            under * np.where(low > -np.inf, z - low, 0),
            abs(z - z.clip(low, high)),
        ]
        toward = np.where(on_bounds > 0, room[1], np.where(on_bounds < 0, room[0], 0))
        held = [J[abs(values) < _AT_ITS_LIMIT], np.eye(len(point))[room.min(0) < _AT_ITS_LIMIT]]
        along = null_space(np.concatenate(held), 1e-12)
        bends = np.linalg.eigvalsh(along.T @ H @ along) if np.isfinite(H).all() else [0]
        return Errors(
            max(np.concatenate(broken).max(), abs(solution.x[self.root] - x0).max()),
            (abs(slope + z @ J + on_bounds) / np.maximum(terms / 100, 1)).max(),
            max(
                (np.max(gaps, 0) / np.maximum(abs(z) / 100, 1)).max(),
                (toward * abs(on_bounds) / np.maximum(abs(on_bounds) / 100, 1)).max(),
            ),
            -np.min(bends, initial=0) / max(np.max(bends, initial=0), 1),
        )

    def _flat(self, x, u):
        return np.r_[np.asarray(x)[self.inner].ravel(), np.asarray(u)[self.owners].ravel()]
