"""First and second derivatives of an instance, by automatic differentiation."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from rakempc.solvers.blocks import mv, tmm, tmv, transpose
from rakempc.solvers.columns import masked
from rakempc.solvers.fusion import materialized
from rakempc.solvers.instance import Instance
from rakempc.solvers.neighbours import sum_children
from rakempc.solvers.riccati import Quadratic


def jacobian(function: Callable[..., Array], *columns: Array) -> Array:
    """(outputs, inputs, nodes) for a function that treats each node on its own."""
    count = sum(map(len, columns))

    def along(direction: Array) -> Array:
        tangents, start = [], 0
        for column in columns:
            part = direction[start : start + len(column), None]
            tangents.append(jnp.broadcast_to(part, column.shape))
            start += len(column)
        return jax.jvp(function, columns, tuple(tangents))[1]

    return jax.vmap(along, out_axes=1)(jnp.eye(count, dtype=columns[0].dtype))


def gradient(function: Callable[..., Array], *columns: Array) -> Array:
    """The gradient, node by node, of the sum of a function's outputs."""
    value, pull_back = jax.vjp(function, *map(list, columns))
    return jnp.stack(jax.tree.leaves(pull_back(jnp.ones_like(value))))


def hessian(function: Callable[..., Array], *columns: Array) -> Array:
    return jacobian(partial(gradient, function), *columns)


class Linearization(NamedTuple):
    """Derivatives at one point. Edge quantities are with respect to (x, u) stacked."""

    instance: Instance
    cost_x: Array
    cost_u: Array
    dynamics: Array
    state_rows: Array
    control_rows: Array
    edge_rows: Array

    def rows_times(self, dx: Array, du: Array) -> Array:
        """J (dx, du), with J the Jacobian of all rows."""
        edge = jnp.concatenate(self.instance.edge_inputs(dx, du))
        parts = [mv(self.state_rows, dx), mv(self.control_rows, du), mv(self.edge_rows, edge)]
        return jnp.concatenate(parts)

    def lagrangian_gradient(self, y: Array, z: Array) -> tuple[Array, Array]:
        state, control, edge = self._groups(z)
        to_x, to_u = _to_owners(self.instance, tmv(self.dynamics, y) + tmv(self.edge_rows, edge))
        return (
            self.cost_x - y + to_x + tmv(self.state_rows, state),
            self.cost_u + to_u + tmv(self.control_rows, control),
        )

    def hessian(self, x: Array, u: Array, y: Array, z: Array, stiffness: Array) -> Quadratic:
        """The Hessian of the Lagrangian plus J' diag(stiffness) J, in the rows of the LQR."""
        instance, n = self.instance, len(x)
        _, z_node, _, z_edge = instance.split(z)
        _, node_on, _, edge_on = instance.split(instance.active)

        def node_terms(x: Array) -> Array:
            rows = jnp.where(node_on, z_node * instance.node_constraints(x), 0)
            return jnp.concatenate([instance.node_cost(x)[None], rows])

        def edge_terms(x: Array, u: Array) -> Array:
            rows = jnp.where(edge_on, z_edge * instance.edge_constraints(x, u), 0)
            return jnp.concatenate([y * instance.dynamics(x, u), rows])

        state, control, edge = (
            materialized(tmm(materialized(J * weight[:, None]), J))
            for J, weight in zip(self[-3:], self._groups(stiffness), strict=True)
        )
        # The root's state is fixed, so curvature there could only bring in its unused params.
        inner = instance.tree.has_parent
        state += masked(inner, hessian(node_terms, x))
        edge += masked(inner, hessian(edge_terms, *instance.edge_inputs(x, u)))
        own = hessian(instance.control_cost, instance.decision_state(x), u)
        own = masked(instance.has_control, own)
        if instance.problem.controls == "node":
            own += sum_children(instance.tree, edge)
            state += own[:n, :n]
        else:
            own += edge
            state += sum_children(instance.tree, own[:n, :n])
        return Quadratic(state, transpose(own[:n, n:]), own[n:, n:] + control)

    def _groups(self, rows: Array) -> list[Array]:
        ends = len(self.state_rows), len(self.state_rows) + len(self.control_rows)
        return jnp.split(rows, ends)


def linearize(instance: Instance, x: Array, u: Array) -> Linearization:
    n, edge = len(x), instance.edge_inputs(x, u)
    _, node_on, _, edge_on = instance.split(instance.active)
    own = masked(
        instance.has_control, gradient(instance.control_cost, instance.decision_state(x), u)
    )
    from_controls = (
        own[:n] if instance.problem.controls == "node" else sum_children(instance.tree, own[:n])
    )
    state_bounds, control_bounds = (
        jnp.broadcast_to(box.selector.astype(x.dtype)[..., None], (*box.selector.shape, x.shape[1]))
        for box in (instance.state_box, instance.control_box)
    )
    return Linearization(
        instance,
        gradient(instance.node_cost, x) + from_controls,
        own[n:],
        masked(instance.tree.has_parent, jacobian(instance.dynamics, *edge)),
        jnp.concatenate(
            [state_bounds, masked(node_on[:, None], jacobian(instance.node_constraints, x))]
        ),
        control_bounds,
        masked(edge_on[:, None], jacobian(instance.edge_constraints, *edge)),
    )


def _to_owners(instance: Instance, edge: Array) -> tuple[Array, Array]:
    """Add a quantity in each edge's (x, u) into the rows that own that state and control."""
    n = len(instance.x0)
    if instance.problem.controls == "edge":
        return sum_children(instance.tree, edge[:n]), edge[n:]
    summed = sum_children(instance.tree, edge)
    return summed[:n], summed[n:]
