"""A problem with its numbers filled in.

Bounds and constraints are stacked as rows c <= 0 or c = 0, in the order: state bounds, node
constraints, control bounds, edge constraints. Methods that take a `Node` work on that one node.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rakempc.solvers.backends.passes import each, exact
from rakempc.solvers.backends.tracing import type_of
from rakempc.solvers.lqr.kkt import edge_inputs
from rakempc.solvers.nonlinear.problem import Constraint, PremarkedProblem, Problem
from rakempc.solvers.nonlinear.user_functions import prepared

NEGLIGIBLE_PENALTY = 1e-13


class Box(NamedTuple):
    lower: Array
    upper: Array


class Sides(NamedTuple):
    """The bounds that can ever be finite, as rows `sign * values[entry] <= limit`."""

    entry: np.ndarray
    sign: np.ndarray  # -1 for a lower bound and +1 for an upper bound

    def of(self, values: Array) -> Array:
        return self._signed(values, values)

    def limit(self, box: Box) -> Array:
        return self._signed(box.lower, box.upper)

    def matrix(self, like: Array) -> Array:
        """The rows' Jacobian."""
        return jnp.asarray(self.sign[:, None] * np.eye(len(like))[self.entry], like.dtype)

    def _signed(self, lower: Array, upper: Array) -> Array:
        return jnp.concatenate(
            [-lower[self.entry[self.sign < 0]], upper[self.entry[self.sign > 0]]]
        )


class Node(NamedTuple):
    """One node's share of the data."""

    params: Any
    probability: Array
    has_parent: Array
    below_root: Array
    has_control: Array
    state_box: Box
    control_box: Box
    active: Array  # for each row
    penalty: Array

    @property
    def is_free(self) -> tuple[Array, ...]:
        """Whether the solver chooses each part of the node's Place."""
        below_a_free_state = self.has_parent & ~self.below_root
        return self.has_parent, self.has_control, below_a_free_state, self.has_parent


class Place(NamedTuple):
    """A node's state and control, and those that drive the edge into it."""

    x: Array
    u: Array
    above: Array
    applied: Array


class Values(NamedTuple):
    defect: Array  # f(parent) - x, and x0 - x at the root
    rows: Array


def askew(count: int, dtype: Any) -> np.ndarray:
    """A direction with no symmetry that a model might share. Its entries lie in (0.5, 1)."""
    return (0.5 + 0.5 * (np.arange(1, count + 1) * 5**0.5 / 2 % 1)).astype(dtype)


class Instance:
    units: Any = None  # if it is not in the user's

    def __init__(
        self,
        problem: Problem,
        x0: Array,
        params: Any,
        probability: Array,
        boxes: Sequence[Box],
        sides: Sequence[Sides],
    ) -> None:
        self.problem, self.tree, self.x0 = problem, problem.tree, x0
        self.state_sides, self.control_sides = sides
        self.on_edges = problem.controls == "edge"
        x, u, row = type_of((boxes[0].lower, boxes[1].lower, params), 1)
        self.node_cost = self._prepared(problem.node_cost, x, row)
        self.control_cost = self._prepared(problem.control_cost, x, u, row)
        self.dynamics = self._prepared(problem.dynamics, x, u, row)
        self.node_constraints, node_penalties, node_rows = self._stacked(
            problem.node_constraints, x, row
        )
        self.edge_constraints, edge_penalties, edge_rows = self._stacked(
            problem.edge_constraints, x, u, row
        )
        self.has_edge_rows = bool(edge_rows)

        bounds = [[None] * len(side.entry) for side in sides]
        groups: list[list[Any]] = [bounds[0], node_rows, bounds[1], edge_rows]
        self._group_ends = np.cumsum(list(map(len, groups)))[:-1]
        owners = [constraint for group in groups for constraint in group]
        self.is_bound = np.array([c is None for c in owners], bool)
        # A control can always keep its own bounds, so they are the last to give way.
        firmness = np.repeat([1, 1, 100, 1], list(map(len, groups)))
        self.firmness = firmness.astype(x0.dtype)
        self.equality = np.array([bool(c and c.equality) for c in owners], bool)
        self.soft = np.array([bool(c and c.penalty is not None) for c in owners], bool)

        def complete(node: Node) -> Node:
            penalty = jnp.concatenate(
                [
                    jnp.zeros(len(bounds[0]), x0.dtype),
                    node_penalties(node),
                    jnp.zeros(len(bounds[1]), x0.dtype),
                    edge_penalties(node),
                ]
            )
            applies = [
                node.has_parent & (self.state_sides.limit(node.state_box) != jnp.inf),
                jnp.full(len(node_rows), node.has_parent),
                node.has_control & (self.control_sides.limit(node.control_box) != jnp.inf),
                jnp.full(len(edge_rows), node.has_parent),
            ]
            is_priced = penalty > (0 if problem.rescale else NEGLIGIBLE_PENALTY)
            active = jnp.concatenate(applies) & (~self.soft | is_priced)
            return node._replace(active=active, penalty=penalty)

        flags = self.tree.has_parent, self.tree.depth == 1, self.tree.has_control(problem.controls)
        given = Node._make([params, probability, *flags, *boxes, None, None])
        self.nodes: Node = each(complete, given)

    def split(self, rows: Any) -> list[Array]:
        """State bounds, node constraints, control bounds and edge constraints."""
        return jnp.split(rows, self._group_ends)

    def excess(self, rows: Array) -> Array:
        return jnp.where(self.equality, abs(rows), jnp.maximum(rows, 0))

    def places(self, x: Array, u: Array) -> Place:
        return Place(x, u, *edge_inputs(self.tree, self.problem.controls, x, u))

    def decision_state(self, place: Place) -> Array:
        """The state at which a node's row of controls is chosen."""
        return place.above if self.on_edges else place.x

    def evaluate(
        self, node: Node, place: Place, guard: Callable[..., Any] = lambda used, *given: given
    ) -> tuple[Array, Values]:
        """The node's cost, weighted by its probability, and its constraints. Arguments that a node
        may have no use for pass through `guard`."""
        x, u, above, applied = place
        chosen = guard(node.has_control, self.decision_state(place), u, node.params)
        edge = guard(node.has_parent, above, applied, node.params)
        control_cost = jnp.where(node.has_control, exact(self.control_cost)(*chosen), 0)
        cost = exact(self.node_cost)(x, node.params) + control_cost
        parts = [
            self.state_sides.of(x) - self.state_sides.limit(node.state_box),
            exact(self.node_constraints)(*guard(node.has_parent, x, node.params)),
            self.control_sides.of(u) - self.control_sides.limit(node.control_box),
            exact(self.edge_constraints)(*edge),
        ]
        # A limit that stands for "none" must not overflow the barrier.
        rows, farthest = jnp.concatenate(parts), -(float(jnp.finfo(x.dtype).eps) ** -1.75)
        rows = jnp.where(~self.equality & (rows < farthest), farthest, rows)
        return node.probability * cost[0], Values(
            jnp.where(node.has_parent, exact(self.dynamics)(*edge), self.x0) - x,
            jnp.where(node.active, rows, 0),
        )

    def _prepared(self, function: Callable[..., Any] | None, *like: Any) -> Callable[..., Array]:
        marks = not isinstance(self.problem, PremarkedProblem)
        return prepared(function, self.x0.dtype, *like, marks=marks)

    def _stacked(
        self, constraints: Sequence[Constraint], *like: Any
    ) -> tuple[Callable[..., Array], Callable[[Node], Array], list[Constraint]]:
        """One function for all the constraints, one for their penalties, and each row's owner."""
        parts = [self._prepared(constraint.function, *like) for constraint in constraints]
        sizes = [jax.eval_shape(part, *like).size for part in parts]

        def stacked(*values: Any) -> Array:
            return jnp.concatenate([self.x0[:0], *(part(*values) for part in parts)])

        def penalties(node: Node) -> Array:
            found = [self.x0[:0]]
            for constraint, size in zip(constraints, sizes, strict=True):
                weight: Any = constraint.penalty or 0.0
                if callable(weight):
                    weight = exact(self._prepared(weight, like[-1]))(node.params)
                found.append(jnp.broadcast_to(weight * node.probability, (size,)))
            return jnp.where(node.has_parent, jnp.concatenate(found), 0)

        owners = [c for c, size in zip(constraints, sizes, strict=True) for _ in range(size)]
        return stacked, penalties, owners
