"""Feeds a scenario tree to the CVaR form of the driving problem."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rakempc.mpc.ocp import RiskStage, Stage, control_cost, node_cost
from rakempc.mpc.scenarios import Scenarios
from rakempc.solvers import Solution, Solver
from rakempc.solvers.lqr.methods import METHODS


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
    guess = _with_consistent_costs(solver, guess, own, probability, ego, alpha)
    return solver.solve(jnp.append(ego, 0), params, probability, guess, control_bounds=bounds)


def _with_consistent_costs(
    solver: Solver, guess: Solution, params: Stage, probability: Array, ego: Array, alpha: Array
) -> Solution:
    """Shifting cannot carry the threshold or the cost so far, so work them out from the guess."""
    tree, x = solver.problem.tree, guess.x.at[0, :4].set(ego)
    arriving = node_cost(x.T, params)
    leaving = control_cost(x.T, guess.u.T, params)
    spent = tree.has_parent * (arriving + leaving)[tree.parent_or_self]
    carried = jnp.ones((tree.size, 1, 1))
    so_far = METHODS[solver.method].propagate(tree, carried, spent[:, None])[:, 0]
    leaves = np.flatnonzero(tree.is_leaf)
    cost = (so_far + arriving)[leaves]
    worse = ((cost[None] > cost[:, None]) * probability[leaves][None]).sum(1)
    threshold = jnp.where(worse < alpha, cost, jnp.inf).min()
    u = guess.u.at[:, 2].set((tree.depth == 0) * threshold)
    # The multipliers of the cost so far are the tail's weights; the probabilities are valid ones.
    old = guess.multipliers
    multipliers = old._replace(
        dynamics=old.dynamics.at[:, 4].set(probability),
        node_constraints=old.node_constraints.at[:, -1].set(tree.is_leaf * probability),
    )
    x = x.at[:, 4].set(so_far - tree.has_parent * threshold)
    return guess._replace(x=x, u=u, multipliers=multipliers)
