"""Our closed-loop driving problem stated for IPOPT, with the same numbers."""

from typing import Any

import casadi
import jax
import numpy as np

from rakempc.experiments.bench.ipopt import IpoptTwin, Result
from rakempc.mpc import ocp
from rakempc.mpc.scenarios import Scenarios
from rakempc.solvers import Constraint, Problem, Tree

# IPOPT's documented recipe for a primal-dual warm start.
_WARM = {
    "warm_start_init_point": "yes",
    "mu_init": 1e-3,
    **{
        f"warm_start_{name}": 1e-3 for name in ("bound_push", "slack_bound_push", "mult_bound_push")
    },
}


def casadi_problem(tree: Tree, example: ocp.Stage) -> Problem:
    """The driving problem, with each node's Stage as one flat vector."""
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

    ours = ocp.expected_cost_problem(tree, 1, casadi)
    return Problem(
        tree,
        2,
        dynamics=flat(ours.dynamics),
        node_cost=flat(ours.node_cost),
        control_cost=flat(ours.control_cost),
        state_bounds=ours.state_bounds,
        node_constraints=[
            Constraint(flat(c.function), penalty=flat(c.penalty)) for c in ours.node_constraints
        ],
    )


def flat_params(params: ocp.Stage) -> np.ndarray:
    return np.column_stack(jax.tree.leaves(params))


class DrivingTwin:
    """Starts from our shifted states and controls, and from its own last multipliers."""

    def __init__(self, tree: Tree, example: ocp.Stage, tolerance: float, **options: Any) -> None:
        self.twin = IpoptTwin(
            casadi_problem(tree, example),
            4,
            flat_params(example).shape[1],
            tolerance,
            **_WARM,
            **options,
        )
        self.multipliers: dict[str, Any] = {}

    def solve(self, scenarios: Scenarios, ego: np.ndarray, x: np.ndarray, u: np.ndarray) -> Result:
        params = flat_params(scenarios.params)
        bounds = scenarios.control_bounds
        result = self.twin.solve(
            ego, params, scenarios.probability, x, u, self.multipliers, control_bounds=bounds
        )
        self.multipliers = result.multipliers
        return result
