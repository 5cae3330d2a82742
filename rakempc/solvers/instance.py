"""A problem with its numbers filled in, evaluated at all nodes at once.

Nodes run along the last axis. Bounds and constraints are stacked as rows c <= 0 or c = 0, in
three groups by what they depend on: a node's state, a control, or an edge's state and control.
The user's functions also accept a state or control as the list of its components.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rakempc.solvers.columns import copy_nodes_last, masked
from rakempc.solvers.fusion import total
from rakempc.solvers.heap import datum_like
from rakempc.solvers.neighbours import at_parent
from rakempc.solvers.problem import Constraint, Problem
from rakempc.solvers.rewrite import rewritten

_NEGLIGIBLE_PENALTY = 1e-13


class Box(NamedTuple):
    """Bounds of shape (size, nodes), and the fixed list of sides that can ever be finite."""

    lower: Array
    upper: Array
    selector: np.ndarray  # (rows, size): -1 picks a lower bound and +1 an upper bound

    @property
    def limit(self) -> Array:
        rows, columns = np.nonzero(self.selector)
        is_upper = self.selector[rows, columns] > 0
        return jnp.where(is_upper[:, None], self.upper[columns], -self.lower[columns])

    def rows(self, values: Array) -> Array:
        return total(self.selector.astype(values.dtype)[:, :, None] * values[None], 1) - self.limit


class Values(NamedTuple):
    cost: Array
    defect: Array  # f(parent) - x, and x0 - x at the root
    rows: Array


class Instance:
    def __init__(
        self, problem: Problem, x0: Array, params: Any, probability: Array, boxes: tuple[Box, Box]
    ) -> None:
        self.problem = problem
        self.tree = problem.tree
        self.x0 = x0
        self.probability = probability
        self.params = jax.tree.map(lambda leaf: copy_nodes_last(jnp.asarray(leaf)), params)
        self._traced: dict[tuple[int, int], Callable[..., Array]] = {}
        self.state_box, self.control_box = boxes
        self.has_control = self.tree.has_control(problem.controls)
        x = jnp.zeros_like(self.state_box.lower)
        u = jnp.zeros_like(self.control_box.lower)
        inner = self.tree.has_parent
        groups = [
            self._bound_rows(self.state_box, inner),
            self._constraint_rows(problem.node_constraints, x),
            self._bound_rows(self.control_box, self.has_control),
            self._constraint_rows(problem.edge_constraints, x, u),
        ]
        self._group_ends = np.cumsum([len(active) for active, *_ in groups])[:-1]
        self.active, self.penalty = (jnp.concatenate([g[k] for g in groups]) for k in (0, 1))
        self.equality, self.soft = (np.concatenate([g[k] for g in groups])[:, None] for k in (2, 3))

    def split(self, rows: Array) -> list[Array]:
        """State bounds, node constraints, control bounds and edge constraints."""
        return jnp.split(rows, self._group_ends)

    def edge_inputs(self, x: Array, u: Array) -> tuple[Array, Array]:
        """The state and control that drive the edge into each node."""
        applied = u if self.problem.controls == "edge" else at_parent(self.tree, u)
        return at_parent(self.tree, x), applied

    def decision_state(self, x: Array) -> Array:
        """The state at which each row's control is chosen."""
        return at_parent(self.tree, x) if self.problem.controls == "edge" else x

    def node_cost(self, x: Array) -> Array:
        return self._cost(self.problem.node_cost, x)

    def control_cost(self, x: Array, u: Array) -> Array:
        return self._cost(self.problem.control_cost, x, u)

    def dynamics(self, x: Array, u: Array) -> Array:
        return self._at_every_node(self.problem.dynamics, x, u)

    def node_constraints(self, x: Array) -> Array:
        return self._stacked(self.problem.node_constraints, x)

    def edge_constraints(self, x: Array, u: Array) -> Array:
        return self._stacked(self.problem.edge_constraints, x, u)

    def evaluate(self, x: Array, u: Array) -> Values:
        control_cost = masked(self.has_control, self.control_cost(self.decision_state(x), u))
        edge = self.edge_inputs(x, u)
        rows = [
            self.state_box.rows(x),
            self.node_constraints(x),
            self.control_box.rows(u),
            self.edge_constraints(*edge),
        ]
        return Values(
            total(self.node_cost(x) + control_cost, 0),
            masked(self.tree.has_parent, self.dynamics(*edge), self.x0[:, None]) - x,
            jnp.where(self.active, jnp.concatenate(rows), 0),
        )

    def _at_every_node(self, function: Callable[..., Any], *columns: Array) -> Array:
        def flat(*arguments: Any) -> Array:
            return jnp.asarray(function(*arguments), self.x0.dtype).ravel()

        key = (id(function), len(columns))
        if key not in self._traced:
            vectors = [jax.ShapeDtypeStruct((len(c),), self.x0.dtype) for c in columns]
            self._traced[key] = rewritten(flat, vectors, datum_like(self.params))
        mapped = jax.vmap(self._traced[key], -1, -1, axis_size=self.tree.size)
        return mapped([list(column) for column in columns], self.params)

    def _cost(self, function: Callable[..., Any] | None, *columns: Array) -> Array:
        if function is None:
            return jnp.zeros_like(self.probability)
        return self.probability * self._at_every_node(function, *columns)[0]

    def _stacked(self, constraints: Sequence[Constraint], *columns: Array) -> Array:
        parts = [self._at_every_node(constraint.function, *columns) for constraint in constraints]
        return jnp.concatenate([jnp.zeros((0, self.tree.size), self.x0.dtype), *parts])

    def _bound_rows(self, box: Box, applies: np.ndarray) -> tuple[Any, ...]:
        no = np.zeros(len(box.selector), bool)
        return applies[None] & (box.limit != jnp.inf), jnp.zeros_like(box.limit), no, no

    def _constraint_rows(
        self, constraints: Sequence[Constraint], *columns: Array
    ) -> tuple[Any, ...]:
        penalties, equality, soft = [columns[0][:0]], [], []
        for constraint in constraints:
            shape = self._stacked([constraint], *columns).shape
            penalty = constraint.penalty
            weight = self._at_every_node(penalty) if callable(penalty) else (penalty or 0.0)
            penalties.append(jnp.broadcast_to(weight * self.probability[None], shape))
            equality += [constraint.equality] * shape[0]
            soft += [penalty is not None] * shape[0]
        stacked = masked(self.tree.has_parent, jnp.concatenate(penalties))
        is_soft = np.array(soft, bool)
        active = self.tree.has_parent[None] & (~is_soft[:, None] | (stacked > _NEGLIGIBLE_PENALTY))
        return active, stacked, np.array(equality, bool), is_soft
