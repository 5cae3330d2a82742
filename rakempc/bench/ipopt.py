"""Tree problems stated for IPOPT through CasADi, as a peer and an oracle.

It shares no numerical code with our solvers. Functions take and return CasADi expressions, and a
node's params are one flat vector.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from rakempc.solvers import Constraint, Problem


@dataclass(frozen=True)
class Result:
    x: np.ndarray
    u: np.ndarray
    objective: float
    iterations: int
    converged: bool
    multipliers: dict[str, Any]  # pass as `warm` to start from them


class IpoptTwin:
    """`problem` holds CasADi functions. Soft constraints get explicit slack variables."""

    def __init__(
        self,
        problem: Problem,
        states: int,
        parameters: int,
        tolerance: float = 1e-8,
        **options: Any,
    ) -> None:
        tree, m = problem.tree, problem.control_size
        self.problem, self.states = problem, states
        self.owners = np.flatnonzero(tree.has_control(problem.controls))
        inner = np.flatnonzero(tree.has_parent).tolist()
        above = tree.parents[inner].tolist()
        x = ca.SX.sym("x", states, tree.size)
        u = ca.SX.sym("u", m, len(self.owners))
        x0 = ca.SX.sym("x0", states)
        p = ca.SX.sym("p", parameters, tree.size)
        probability = ca.SX.sym("probability", 1, tree.size)
        on_edges = problem.controls == "edge"
        applied = u[:, np.searchsorted(self.owners, inner if on_edges else above).tolist()]
        owners = self.owners.tolist()

        cost: Any = 0
        if problem.node_cost:
            cost += ca.dot(probability, _mapped(problem.node_cost, x, p))
        if problem.control_cost:
            chosen_at = x[:, above if on_edges else owners]
            cost += ca.dot(
                probability[owners], _mapped(problem.control_cost, chosen_at, u, p[:, owners])
            )
        edge = (x[:, above], applied, p[:, inner])
        rows = [x[:, tree.root] - x0, ca.vec(_mapped(problem.dynamics, *edge) - x[:, inner])]
        lowest, slacks = [np.zeros(states * tree.size)], []
        groups: list[tuple[Sequence[Constraint], tuple[Any, ...]]] = [
            (problem.node_constraints, (x[:, inner], p[:, inner])),
            (problem.edge_constraints, edge),
        ]
        for constraints, arguments in groups:
            for constraint in constraints:
                value = _mapped(constraint.function, *arguments)
                penalty = constraint.penalty
                if penalty is not None:
                    price: Any = _mapped(penalty, p[:, inner]) if callable(penalty) else penalty
                    if callable(penalty):  # it may give one price for all rows
                        price = ca.repmat(price, value.shape[0] // price.shape[0], 1)
                    weight = price * ca.repmat(probability[inner], value.shape[0], 1)
                    for sign in (1, -1) if constraint.equality else (1,):
                        slack = ca.SX.sym("slack", *value.shape)
                        # A free slack would have no optimum, so it costs next to nothing instead.
                        cost += ca.dot(weight + 1e-12, slack)
                        value = value - sign * slack
                        slacks.append(ca.vec(slack))
                rows.append(ca.vec(value))
                lowest.append(np.full(value.numel(), 0 if constraint.equality else -np.inf))
        self.lowest = np.concatenate(lowest)
        self.slacks = sum(s.numel() for s in slacks)
        nlp = {
            "x": ca.vertcat(ca.vec(x), ca.vec(u), *slacks),
            "p": ca.vertcat(x0, ca.vec(p), probability.T),
            "f": cost,
            "g": ca.vertcat(*rows),
        }
        settings: Any = {"print_level": 0, "sb": "yes", "tol": tolerance, **options}
        self.solver = ca.nlpsol("twin", "ipopt", nlp, {"print_time": False, "ipopt": settings})

    def solve(
        self,
        x0: ArrayLike,
        params: ArrayLike,
        probability: ArrayLike,
        x: ArrayLike,
        u: ArrayLike = 0.0,
        warm: dict[str, Any] | None = None,
        state_bounds: Any = None,
        control_bounds: Any = None,
    ) -> Result:
        problem, tree = self.problem, self.problem.tree
        x_shape = (tree.size, self.states)
        u_shape = (tree.size, problem.control_size)

        def variables(x: Any, u: Any, slack: float) -> np.ndarray:
            u = np.broadcast_to(u, u_shape)[self.owners]
            return np.r_[
                np.broadcast_to(x, x_shape).ravel(), u.ravel(), np.full(self.slacks, slack)
            ]

        free = (-np.inf, np.inf)
        x_box = state_bounds or problem.state_bounds or free
        u_box = control_bounds or problem.control_bounds or free
        lower, upper = (
            variables(
                np.where(tree.has_parent[:, None], x_box[k], free[k]), u_box[k], (0, np.inf)[k]
            )
            for k in (0, 1)
        )
        start = {"x0": variables(x, u, 0), **(warm or {})}
        numbers = np.r_[np.ravel(x0), np.ravel(params), np.ravel(probability)]
        out = self.solver(p=numbers, lbx=lower, ubx=upper, lbg=self.lowest, ubg=0, **start)
        flat = out["x"].full().ravel()
        stats = self.solver.stats()
        controls = np.zeros(u_shape)
        count = tree.size * self.states
        controls[self.owners] = flat[count : len(flat) - self.slacks].reshape(-1, u_shape[1])
        return Result(
            flat[:count].reshape(x_shape),
            controls,
            float(out["f"]),
            stats["iter_count"],
            stats["return_status"] == "Solve_Succeeded",
            {"lam_x0": out["lam_x"], "lam_g0": out["lam_g"]},
        )


def _mapped(function: Callable[..., Any], *columns: Any) -> Any:
    """Apply a function of lists of scalars to every column."""
    symbols = [ca.SX.sym("a", column.shape[0]) for column in columns]
    value = function(*(ca.vertsplit(symbol) for symbol in symbols))
    value = ca.vertcat(*value) if isinstance(value, list | tuple) else value
    return ca.Function("f", symbols, [ca.SX(value)]).map(columns[0].shape[1])(*columns)
