"""First and second derivatives at one node, by automatic differentiation.

A node's terms depend on its own (x, u), or on the (x, u) that drive the edge into it.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rakempc.solvers.lqr.blocks import symmetric
from rakempc.solvers.lqr.kkt import Quadratic, to_owners
from rakempc.solvers.nonlinear.instance import Instance, Node, Place


class Slope(NamedTuple):
    """A gradient in a node's own state and control, and in those of the edge into it."""

    x: Array
    u: Array
    above: Array
    applied: Array

    def plus(self, other: "Slope") -> "Slope":
        return Slope(*map(jnp.add, self, other))

    def times(self, step: Place) -> Array:
        return sum((a @ b for a, b in zip(self[1:], step[1:], strict=True)), self.x @ step.x)


def gathered(instance: Instance, slopes: Slope, on_edges: bool = True) -> tuple[Array, Array]:
    """The gradient in every node's x and u. `on_edges` is False if no edge has a share in it."""
    if not on_edges:
        return slopes.x, slopes.u
    x, u = to_owners(instance.tree, instance.problem.controls, slopes.above, slopes.applied)
    return slopes.x + x, slopes.u + u


class Linearization(NamedTuple):
    """Jacobians of the dynamics and of the edge's constraints are in (x, u) stacked."""

    cost: Slope
    dynamics: Array
    node_constraints: Array
    edge_constraints: Array

    def rows_times(self, instance: Instance, step: Place) -> Array:
        """J step, with J the Jacobian of all rows."""
        parts = [
            instance.state_sides.of(step.x),
            self.node_constraints @ step.x,
            instance.control_sides.of(step.u),
            self.edge_constraints @ jnp.concatenate([step.above, step.applied]),
        ]
        return jnp.concatenate(parts)

    def rows_slope(self, instance: Instance, z: Array) -> Slope:
        """J' z"""
        (state, node, control, edge), (x, u, _, _) = instance.split(z), self.cost
        return Slope(
            state @ instance.state_sides.matrix(x) + node @ self.node_constraints,
            control @ instance.control_sides.matrix(u),
            *jnp.split(edge @ self.edge_constraints, [len(x)]),
        )

    def lagrangian_slope(self, instance: Instance, node: Node, y: Array, z: Array) -> Slope:
        edge = jnp.split(jnp.where(node.has_parent, y @ self.dynamics, 0), [len(y)])
        dynamics = Slope(-y, jnp.zeros_like(self.cost.u), *edge)
        return self.cost.plus(dynamics).plus(self.rows_slope(instance, z))


def linearize(instance: Instance, node: Node, place: Place) -> Linearization:
    """The root's state is fixed, so a slope in it need not be finite. It then counts as zero."""
    _, node_on, _, edge_on = instance.split(node.active)
    n = len(place.x)

    def of_edge(slopes: Array) -> Array:
        by_state, by_control = jnp.split(slopes, [n], axis=1)
        return jnp.concatenate([finite(by_state, node.below_root), by_control], axis=1)

    dynamics, of_node_rows, of_edge_rows = jacobians(instance, node, place)
    own = gradient(instance.control_cost, node, instance.decision_state(place), place.u)
    at_state, at_control = jnp.split(jnp.where(node.has_control, node.probability * own, 0), [n])
    cost_x = node.probability * gradient(instance.node_cost, node, place.x)
    nothing, is_root = jnp.zeros_like(place.u), ~node.has_parent
    return Linearization(
        Slope(finite(cost_x, is_root), at_control, finite(at_state, node.below_root), nothing)
        if instance.on_edges
        else Slope(finite(cost_x + at_state, is_root), at_control, jnp.zeros_like(cost_x), nothing),
        of_edge(dynamics),
        jnp.where(node_on[:, None], of_node_rows, 0),
        jnp.where(edge_on[:, None], of_edge(of_edge_rows), 0),
    )


def curvature(
    instance: Instance, node: Node, place: Place, y: Array, z: Array
) -> tuple[Quadratic, Quadratic]:
    """The Hessian of the Lagrangian: the node's part and its edge's."""
    n = len(place.x)
    _, z_node, _, z_edge = instance.split(z)
    _, node_on, _, edge_on = instance.split(node.active)

    def node_terms(x: Array, params: object) -> Array:
        rows = jnp.where(node_on, z_node * instance.node_constraints(x, params), 0)
        return jnp.concatenate([node.probability * instance.node_cost(x, params), rows])

    def edge_terms(x: Array, u: Array, params: object) -> Array:
        rows = jnp.where(edge_on, z_edge * instance.edge_constraints(x, u, params), 0)
        return jnp.concatenate([y * instance.dynamics(x, u, params), rows])

    # The root's state is fixed, so curvature there could only bring in its unused params.
    state = jnp.where(node.has_parent, hessian(node_terms, node, place.x), 0)
    edge = hessian(edge_terms, node, place.above, place.applied)
    own = hessian(instance.control_cost, node, instance.decision_state(place), place.u)
    own = jnp.where(node.has_control, node.probability * own, 0)
    if instance.on_edges:
        own, edge = jnp.zeros_like(own), edge + own
    mine = _blocks(own, n)
    return mine._replace(xx=mine.xx + symmetric(state)), _blocks(edge, n)


def stiffened(
    instance: Instance,
    hessians: tuple[Quadratic, Quadratic],
    linear: Linearization,
    stiffness: Array,
) -> tuple[Quadratic, Quadratic]:
    """With J' diag(stiffness) J added."""
    (own, of_edge), (x, u, _, _) = hessians, linear.cost
    slopes = (
        instance.state_sides.matrix(x),
        linear.node_constraints,
        instance.control_sides.matrix(u),
        linear.edge_constraints,
    )
    state_bounds, state, control, edge = (
        J.T @ (weight[:, None] * J)
        for J, weight in zip(slopes, instance.split(stiffness), strict=True)
    )
    added = Quadratic(symmetric(state + state_bounds), jnp.zeros_like(own.H), control)
    return own.plus(added), of_edge.plus(_blocks(edge, len(x)))


def _blocks(whole: Array, n: int) -> Quadratic:
    return Quadratic(symmetric(whole[:n, :n]), whole[n:, :n], symmetric(whole[n:, n:]))


def jacobians(instance: Instance, node: Node, place: Place) -> list[Array]:
    """Of the dynamics, the node's constraints and the edge's."""
    _, node_on, _, edge_on = instance.split(node.active)
    edge = place.above, place.applied
    return [
        jacobian(function, node, *vectors)
        if len(outputs)
        else jnp.zeros((0, sum(map(len, vectors))), place.x.dtype)
        for function, outputs, vectors in (
            (instance.dynamics, place.x, edge),
            (instance.node_constraints, node_on, [place.x]),
            (instance.edge_constraints, edge_on, edge),
        )
    ]


def slope_and_bend(function: Callable[..., Array], node: Node, *vectors: Array) -> Array:
    """The gradient and the diagonal of the Hessian, as two rows."""

    def twice(*values: Array) -> tuple[Array, Array]:
        slope = gradient(function, node, *values)
        return slope, slope

    found = [jax.jacfwd(twice, k, has_aux=True)(*vectors) for k in range(len(vectors))]
    whole = jnp.concatenate([columns for columns, _ in found], axis=1)
    return jnp.stack([found[0][1], jnp.where(np.eye(len(whole), dtype=bool), whole, 0).sum(0)])


def jacobian(function: Callable[..., Array], node: Node, *vectors: Array) -> Array:
    """Of `function(*vectors, params)`, in the vectors stacked. Each is taken alone, or an infinite
    slope in one would make those in the others NaN."""
    parts = [jax.jacfwd(function, k)(*vectors, node.params) for k in range(len(vectors))]
    return jnp.concatenate(parts, axis=1)


def gradient(function: Callable[..., Array], node: Node, *vectors: Array) -> Array:
    """The same for the sum of the function's outputs."""
    slopes = jax.grad(lambda given: function(*given, node.params).sum())(vectors)
    return jnp.concatenate(slopes)


def hessian(function: Callable[..., Array], node: Node, *vectors: Array) -> Array:
    """It only guides the step, so an entry that is not finite can count as zero."""
    return finite(jacobian(lambda *values: gradient(function, node, *values[:-1]), node, *vectors))


def finite(values: Array, where: Array | bool = True) -> Array:
    """With zero for what is not finite."""
    return jnp.where(~(abs(values) < jnp.inf) & where, 0, values)
