"""Our closed-loop driving problem stated for IPOPT, with the same numbers."""

from collections.abc import Sequence
from typing import Any

import casadi
import jax
import numpy as np

from rakempc.bench.ipopt import IpoptTwin, Result
from rakempc.mpc.parts import Part
from rakempc.mpc.plan.problem import Params, Statement
from rakempc.mpc.plan.scenarios import Scenarios
from rakempc.mpc.plan.vehicle import KinematicBicycle
from rakempc.mpc.policies.lineup import OUR_TERMS
from rakempc.solvers import Constraint, Problem, Tree

# IPOPT's documented recipe for a primal-dual warm start.
_WARM = {
    "warm_start_init_point": "yes",
    "mu_init": 1e-3,
    **{
        f"warm_start_{name}": 1e-3 for name in ("bound_push", "slack_bound_push", "mult_bound_push")
    },
}


class _Statement(Statement):
    xp = casadi


def _for_casadi(part: Any) -> Part:
    return Part("twin", type(type(part).__name__, (type(part),), {"xp": casadi})())


def casadi_problem(tree: Tree, example: Params) -> Problem:
    """The driving problem, with each node's Params as one flat vector."""
    leaves, structure = jax.tree.flatten(example)
    ends = np.cumsum([leaf[0].size for leaf in leaves])

    def flat(function: Any) -> Any:
        def call(*arguments: Any) -> Any:
            p = arguments[-1]
            fields = [
                p[end - 1] if leaf.ndim == 1 else p[end - leaf[0].size : end]
                for leaf, end in zip(leaves, ends, strict=True)
            ]
            return function(*arguments[:-1], jax.tree.unflatten(structure, fields))

        return call

    def flattened(constraints: Sequence[Constraint]) -> list[Constraint]:
        return [
            Constraint(flat(c.function), penalty=c.penalty and flat(c.penalty)) for c in constraints
        ]

    terms = [_for_casadi(term) for term in OUR_TERMS]
    ours = _Statement(tree, 1, _for_casadi(KinematicBicycle()), terms).problem()
    return Problem(
        tree,
        2,
        dynamics=flat(ours.dynamics),
        node_cost=flat(ours.node_cost),
        control_cost=flat(ours.control_cost),
        state_bounds=ours.state_bounds,
        node_constraints=flattened(ours.node_constraints),
        edge_constraints=flattened(ours.edge_constraints),
    )


def flat_params(params: Params) -> np.ndarray:
    return np.column_stack(jax.tree.leaves(params))


class DrivingTwin:
    """Starts from our shifted states and controls, and from its own last multipliers."""

    def __init__(self, tree: Tree, example: Params, tolerance: float, **options: Any) -> None:
        self.twin = IpoptTwin(
            casadi_problem(tree, example),
            6,
            flat_params(example).shape[1],
            tolerance,
            **_WARM,
            **options,
        )
        self.multipliers: dict[str, Any] = {}

    def solve(self, scenarios: Scenarios, x: np.ndarray, u: np.ndarray) -> Result:
        params = flat_params(scenarios.params)
        bounds = scenarios.control_bounds
        result = self.twin.solve(
            scenarios.start,
            params,
            scenarios.probability,
            x,
            u,
            self.multipliers,
            control_bounds=bounds,
        )
        self.multipliers = result.multipliers
        return result
