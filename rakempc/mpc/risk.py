"""Feeds a scenario tree to the CVaR form of the driving problem."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rakempc.mpc.ocp import RiskStage, Stage
from rakempc.mpc.scenarios import Scenarios
from rakempc.solvers import Solution, Solver


def risk_weighted(params: Stage, probability: Array, alpha: Array) -> Stage:
    """Weight a collision as the worst tail could: by min(1, p / alpha) in place of p."""
    boost = (1 / jnp.maximum(alpha, probability))[:, None]
    return params._replace(walls=params.walls._replace(weight=boost * params.walls.weight))


def solve_cvar(
    solver: Solver, scenarios: Scenarios, ego: Array, guess: Solution, alpha: Array
) -> Solution:
    tree, probability = solver.problem.tree, scenarios.probability
    own = risk_weighted(scenarios.params, probability, alpha)
    is_root = jnp.asarray(tree.depth == 0, float)
    params = RiskStage(
        own,
        jax.tree.map(lambda field: field[tree.parent_or_self], own),
        is_root,
        jnp.asarray(tree.depth == 1, float),
        tree.is_leaf / alpha,
    )
    # Costs are not negative, and at alpha = 1 any lower threshold would do as well.
    lowest = np.where(tree.depth == 0, -1.0, -np.inf)
    lower, upper = scenarios.control_bounds
    bounds = (
        jnp.column_stack([lower, lowest]),
        jnp.column_stack([upper, np.full(tree.size, np.inf)]),
    )
    guess = guess._replace(u=guess.u.at[:, 2].set(is_root * guess.u[0, 2]))
    return solver.solve(jnp.append(ego, 0), params, probability, guess, control_bounds=bounds)
