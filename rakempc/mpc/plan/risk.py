"""CVaR in epigraph form: t + E[max(scenario cost - t, 0)] / alpha.

The threshold t is one more control, which only the root uses. One more state carries the cost so
far less t, and an exact penalty on it at the leaves is the maximum.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rakempc.mpc.plan.problem import Params
from rakempc.mpc.plan.scenarios import Scenarios
from rakempc.solvers import Constraint, Problem, Solution, Solver
from rakempc.solvers.lqr.methods import METHODS
from rakempc.solvers.nonlinear.problem import PremarkedProblem


class RiskParams(NamedTuple):
    own: Params
    parent: Params
    is_root: Any
    below_root: Any
    tail_penalty: Any  # 1 / alpha at a leaf, else zero


def cvar_problem(neutral: Any) -> Problem:
    """From the Problem that minimizes the expected cost."""

    def with_cost_so_far(x: Array, u: Array, p: RiskParams) -> list[Array]:
        state, control = x[:-1], u[:-1]
        spent = neutral.node_cost(state, p.parent) + neutral.control_cost(state, control, p.parent)
        return [*neutral.dynamics(state, control, p.own), x[-1] + spent - p.below_root * u[-1]]

    def narrowed(function: Any) -> Callable[..., Any]:
        return lambda *given: function(*(vector[:-1] for vector in given[:-1]), given[-1].own)

    def kept(constraints: list[Constraint]) -> list[Constraint]:
        return [
            Constraint(narrowed(c.function), c.equality, c.penalty and narrowed(c.penalty))
            for c in constraints
        ]

    tail = Constraint(
        lambda x, p: x[-1] + neutral.node_cost(x[:-1], p.own), penalty=lambda p: p.tail_penalty
    )
    return PremarkedProblem(
        neutral.tree,
        neutral.control_size + 1,
        dynamics=with_cost_so_far,
        control_cost=lambda x, u, p: p.is_root * u[-1] + (1 - p.is_root) * u[-1] ** 2,
        state_bounds=(np.append(neutral.state_bounds[0], -np.inf), np.inf),
        node_constraints=[*kept(neutral.node_constraints), tail],
        edge_constraints=kept(neutral.edge_constraints),
        rescale=False,
    )


def risk_weighted(params: Params, probability: Array, alpha: Array) -> Params:
    """Weight a collision as the worst tail could: by min(1, p / alpha) in place of p."""
    (ours, *others), boost = params.terms, (1 / jnp.maximum(alpha, probability))[:, None]
    walls = ours.data.walls._replace(weight=boost * ours.data.walls.weight)
    return params._replace(terms=(ours._replace(data=ours.data._replace(walls=walls)), *others))


def solve_cvar(
    solver: Solver,
    neutral: Problem,
    scenarios: Scenarios,
    guess: Solution,
    alpha: Array,
    limit: Array | None = None,
) -> Solution:
    tree, probability = solver.problem.tree, scenarios.probability
    own = risk_weighted(scenarios.params, probability, alpha)
    params = RiskParams(
        own,
        jax.tree.map(lambda field: field[tree.parent_or_self], own),
        jnp.asarray(tree.depth == 0, float),
        jnp.asarray(tree.depth == 1, float),
        tree.is_leaf / alpha,
    )
    # Costs are not negative, and at alpha = 1 any lower threshold would do as well.
    lowest = np.where(tree.depth == 0, -1.0, -np.inf)
    lower, upper = (jnp.tile(side, (tree.size, 1)) for side in scenarios.control_bounds)
    bounds = (
        jnp.column_stack([lower, lowest]),
        jnp.column_stack([upper, np.full(tree.size, np.inf)]),
    )
    guess = _with_consistent_costs(solver.method, neutral, scenarios, guess, alpha)
    start = jnp.append(scenarios.start, 0)
    return solver.solve(
        start, params, probability, guess, control_bounds=bounds, max_iterations=limit
    )


def _with_consistent_costs(
    method: str, neutral: Any, scenarios: Scenarios, guess: Solution, alpha: Array
) -> Solution:
    """Shifting cannot carry the threshold or the cost so far, so work them out from the guess."""
    tree, probability = neutral.tree, scenarios.probability
    x = guess.x.at[0, :-1].set(scenarios.start)
    arriving = jax.vmap(neutral.node_cost)(x[:, :-1], scenarios.params)
    leaving = jax.vmap(neutral.control_cost)(x[:, :-1], guess.u[:, :-1], scenarios.params)
    spent = tree.has_parent * (arriving + leaving)[tree.parent_or_self]
    carried = jnp.ones((tree.size, 1, 1))
    so_far = METHODS[method].propagate(tree, carried, spent[:, None])[:, 0]
    leaves = np.flatnonzero(tree.is_leaf)
    cost = (so_far + arriving)[leaves]
    worse = ((cost[None] > cost[:, None]) * probability[leaves][None]).sum(1)
    threshold = jnp.where(worse < alpha, cost, jnp.inf).min()
    u = guess.u.at[:, -1].set((tree.depth == 0) * threshold)
    # The multipliers of the cost so far are the tail's weights; the probabilities are valid ones.
    old = guess.multipliers
    multipliers = old._replace(
        dynamics=old.dynamics.at[:, -1].set(probability),
        node_constraints=old.node_constraints.at[:, -1].set(tree.is_leaf * probability),
    )
    x = x.at[:, -1].set(so_far - tree.has_parent * threshold)
    return guess._replace(x=x, u=u, multipliers=multipliers)
