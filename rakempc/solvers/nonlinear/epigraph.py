"""A problem with a risk, as a larger one that minimizes an expectation.

The root chooses a budget t, which is all that is paid for. One more state, z, is the cost so far
less that budget, and at a leaf it says by how much the path overspends. The risks differ in what
follows from that:

- worst case: no path may overspend;
- CVaR: a path that does pays 1 / alpha for each unit, after Rockafellar and Uryasev (2000);
- nested CVaR: no path may, but a fork can grant each child c an extra s_c >= 0, for which all its
  children pay the sum of q_c s_c / alpha. q are their conditional probabilities.

Siblings must share t and s, so these are node controls. Where an edge control follows a fork, a
node is put in between to choose it. Such a node keeps its parent's state, and has no cost of its
own.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rakempc.solvers.nonlinear.problem import Bounds, Constraint, Problem
from rakempc.solvers.nonlinear.risk import Risk
from rakempc.solvers.nonlinear.solution import Multipliers, Solution
from rakempc.solvers.trees.tree import Tree


class _Place(NamedTuple):
    """The user's params for a node's state and for its control, and whether it has those."""

    of_state: Any
    of_control: Any
    is_real: Any
    has_control: Any


class _Params(NamedTuple):
    own: _Place
    parent: _Place
    price: Any  # of t, which only the root chooses
    is_used: Any  # t and each s. The others cost their square, and so stay zero
    charge: Any  # what the parent's t and each of its s add to z
    tail: Any  # at a leaf that may be reached, the penalty on overspending; else 0


class Epigraph:
    def __init__(self, problem: Problem, states: int) -> None:
        self.given, self.risk, self.n, self.m = problem, problem.risk, states, problem.control_size
        tree = problem.tree
        siblings = np.array(list(map(len, tree.children)))[tree.parent_or_self]
        after_a_fork = np.flatnonzero(
            tree.has_parent & (siblings > 1) & (problem.controls == "edge")
        )
        parents = np.append(tree.parents, tree.parents[after_a_fork])
        parents[after_a_fork] = tree.size + np.arange(len(after_a_fork))
        self.tree = Tree(parents)
        self.is_real = np.arange(self.tree.size) < tree.size
        self.row = np.append(np.arange(tree.size), after_a_fork)  # whose params and probability
        # The node that chooses each row's control, and the other way round.
        rows = np.flatnonzero(tree.has_control(problem.controls))
        self.chooser = np.arange(tree.size) if problem.controls == "node" else parents[: tree.size]
        self.chosen, self.has_control = self.row.copy(), np.zeros(self.tree.size, bool)
        self.chosen[self.chooser[rows]], self.has_control[self.chooser[rows]] = rows, True

        self.widths = np.array(list(map(len, self.tree.children)))
        self.extras = int(self.widths.max()) if self.risk.kind == "nested_cvar" else 0
        self.rank = np.zeros(self.tree.size, int)
        for children in self.tree.children:
            self.rank[children] = range(len(children))

    def problem(self) -> Problem:
        given, n, m = self.given, self.n, self.m

        def node_cost(x: Array, at: _Place) -> Array:
            return _where(at.is_real, given.node_cost, 0.0, x[:n], at.of_state).sum()

        def dynamics(x: Array, u: Array, p: _Params) -> Array:
            own, above, state, control = p.own, p.parent, x[:n], u[:m]
            spent = _where(
                above.has_control, given.control_cost, 0.0, state, control, above.of_control
            )
            reached = _where(own.is_real, given.dynamics, state, state, control, own.of_state)
            return jnp.append(reached, x[n] + node_cost(x, above) + spent.sum() + p.charge @ u[m:])

        def control_cost(x: Array, u: Array, p: _Params) -> Array:
            is_used = jnp.append(jnp.full(m, p.own.has_control), p.is_used)
            return p.price * u[m] + jnp.where(is_used, 0, u * u).sum()

        def kept(constraint: Constraint) -> Constraint:
            def function(x: Array, *rest: Any) -> Array:
                *u, p = rest
                vectors, holds = (x[:n], *(v[:m] for v in u)), constraint.equality - 1.0
                return _where(p.own.is_real, constraint.function, holds, *vectors, p.own.of_state)

            def penalty(p: _Params) -> Any:
                weight: Any = constraint.penalty
                return p.own.is_real * (weight(p.own.of_state) if callable(weight) else weight)

            is_soft = constraint.penalty is not None
            return Constraint(function, constraint.equality, penalty if is_soft else None)

        overspent = Constraint(
            lambda x, p: jnp.where(p.tail > 0, x[n] + node_cost(x, p.own), -1),
            penalty=(lambda p: p.tail) if self.risk.kind == "cvar" else None,
        )
        return replace(
            given,
            tree=self.tree,
            control_size=m + 1 + self.extras,
            controls="node",
            dynamics=dynamics,
            node_cost=None,
            control_cost=control_cost,
            state_bounds=self.state_bounds(given.state_bounds, np),
            control_bounds=self.control_bounds(given.control_bounds, np),
            node_constraints=[*map(kept, given.node_constraints), overspent],
            edge_constraints=list(map(kept, given.edge_constraints)),
            risk=Risk(),
        )

    def state_bounds(self, bounds: Bounds | None, xp: Any = jnp) -> Bounds:
        lower, upper = self._spread(bounds, self.n, self.row, self.is_real, xp)
        free = np.full((self.tree.size, 1), np.inf)
        return xp.hstack([lower, -free]), xp.hstack([upper, free])

    def control_bounds(self, bounds: Bounds | None, xp: Any = jnp) -> Bounds:
        lower, upper = self._spread(bounds, self.m, self.chosen, self.has_control, xp)
        free = np.full((self.tree.size, 1 + self.extras), np.inf)
        least = np.where(np.c_[np.zeros(self.tree.size, bool), self._grants], 0, -free)
        return xp.hstack([lower, least]), xp.hstack([upper, free])

    def _spread(
        self, bounds: Bounds | None, width: int, rows: np.ndarray, applies: np.ndarray, xp: Any
    ) -> list[Any]:
        shape, sides = (self.given.tree.size, width), (-np.inf, np.inf)
        return [
            xp.where(applies[:, None], xp.broadcast_to(xp.asarray(side, float), shape)[rows], none)
            for side, none in zip(bounds or sides, sides, strict=True)
        ]

    @property
    def _grants(self) -> np.ndarray:
        """Which of each node's s there are. An only child needs none."""
        return (np.arange(self.extras) < self.widths[:, None]) & (self.widths[:, None] > 1)

    def data(self, x0: Array, params: Any, probability: Array) -> tuple[Array, _Params, Array]:
        """The first arguments of a solve."""
        tree, above, reach = self.tree, self.tree.parent_or_self, probability[self.row]
        alpha, is_root = self.risk.alpha or 1.0, ~tree.has_parent
        rows = (
            jax.tree.map(lambda a, k=k: jnp.asarray(a)[k], params) for k in (self.row, self.chosen)
        )
        own = _Place._make([*rows, self.is_real, self.has_control])

        children = np.zeros((tree.size, self.extras), int)
        for node, below in enumerate(tree.children if self.extras else ()):
            children[node, : len(below)] = below
        odds = jnp.where(self._grants, reach[children], 0)
        odds = odds / jnp.where(odds > 0, odds.sum(1, keepdims=True), 1)
        is_granted = (np.arange(self.extras) == self.rank[:, None]) & (odds[above] > 0)
        leaves = jnp.where(tree.is_leaf, reach, 0)
        params = _Params(
            own,
            jax.tree.map(lambda a: a[above], own),
            price=is_root / reach[tree.root],
            is_used=jnp.column_stack([is_root, odds > 0]),
            charge=jnp.column_stack([-1.0 * is_root[above], odds[above] / alpha - is_granted]),
            tail=(leaves > 0) / (alpha * leaves.sum()),
        )
        return jnp.append(x0, 0), params, reach

    def lifted(self, guess: Solution, problem: Problem, x0: Array, params: _Params) -> Solution:
        """With a budget that the guess's costliest path just keeps."""
        tree, above, old = self.tree, self.tree.parent_or_self, guess.multipliers

        def widened(rows: Array, columns: int, kept: np.ndarray) -> Array:
            return jnp.pad(jnp.where(kept[:, None], rows, 0), ((0, 0), (0, columns)))

        source = np.where(self.is_real, self.row, above)
        x = jnp.pad(guess.x[source], ((0, 0), (0, 1))).at[tree.root].set(x0)
        u = widened(guess.u[self.chosen], 1 + self.extras, self.has_control)
        spent = jnp.where(
            tree.has_parent, jax.vmap(problem.dynamics)(x[above], u[above], params)[:, -1], 0
        )
        ancestor = above
        while (ancestor != tree.root).any():  # sums along the paths, by doubling
            spent, ancestor = spent + spent[ancestor], ancestor[ancestor]
        x = x.at[:, -1].set(spent)
        costs = jax.vmap(problem.node_constraints[-1].function)(x, params)
        budget = jnp.where(params.tail > 0, costs, -jnp.inf).max()
        multipliers = Multipliers(
            jnp.pad(old.dynamics[self.row], ((0, 0), (0, 1))),
            widened(old.state_bounds[self.row], 1, self.is_real),
            widened(old.control_bounds[self.chosen], 1 + self.extras, self.has_control),
            widened(old.node_constraints[self.row], 1, self.is_real),
            widened(old.edge_constraints[self.row], 0, self.is_real),
        )
        x, u = x.at[:, -1].add(-budget * tree.has_parent), u.at[tree.root, self.m].set(budget)
        return Solution.starting_at(x, u, multipliers)

    def projected(self, solution: Solution) -> Solution:
        size, found = self.given.tree.size, solution.multipliers
        is_used = self.given.tree.has_control(self.given.controls)[:, None]

        def of_controls(rows: Array) -> Array:
            return jnp.where(is_used, rows[self.chooser, : self.m], 0)

        multipliers = Multipliers(
            found.dynamics[:size, :-1],
            found.state_bounds[:size, :-1],
            of_controls(found.control_bounds),
            found.node_constraints[:size, :-1],
            found.edge_constraints[:size],
        )
        x, u = solution.x[:size, :-1], of_controls(solution.u)
        return solution._replace(x=x, u=u, multipliers=multipliers)


def _where(applies: Any, function: Callable[..., Any] | None, otherwise: Any, *given: Any) -> Array:
    """The function's values as a vector. Where it does not apply, no NaN in it reaches a slope."""
    *vectors, params = given
    guarded = (jnp.where(applies, vector, lax.stop_gradient(vector)) for vector in vectors)
    values = jnp.asarray(function(*guarded, params) if function else 0, vectors[0].dtype)
    return jnp.where(applies, values.ravel(), otherwise)
