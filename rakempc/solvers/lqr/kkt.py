"""The data of a tree LQR, and its KKT matrix as an operator.

With delta = 0 the problem is to minimize the sum of x'Q x / 2 + x'M u + u'R u / 2 + q'x + r'u,
where each node's state is A x + B u + c of the state and control that drive the edge into it. y
holds the multipliers of those equations, and a delta lets them be missed by delta y.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from rakempc.solvers.backends.passes import at_parent, each, sum_children
from rakempc.solvers.trees.tree import Controls, Tree


class Matrices(NamedTuple):
    """The KKT matrix, one row per node. `delta=None` is zero, and skips the work."""

    Q: Array
    M: Array
    R: Array
    A: Array
    B: Array
    delta: Array | None


class Vectors(NamedTuple):
    """A right-hand side (q, r, c) or a solution (x, u, y): state, control and dynamics parts."""

    state: Array
    control: Array
    dynamics: Array

    def plus(self, other: "Vectors") -> "Vectors":
        return Vectors(*map(jnp.add, self, other))


class Quadratic(NamedTuple):
    """The Hessian [[xx, H'], [H, G]] of a function of a state and a control."""

    xx: Array
    H: Array
    G: Array

    def plus(self, other: "Quadratic | None") -> "Quadratic":
        return self if other is None else Quadratic(*map(jnp.add, self, other))


def symmetrized(matrices: Matrices) -> Matrices:
    """Only the symmetric parts of Q, R and delta count. The methods expect no other."""
    Q, M, R, A, B, delta = matrices
    return Matrices(
        (Q + Q.mT) / 2, M, (R + R.mT) / 2, A, B, None if delta is None else (delta + delta.mT) / 2
    )


def edge_inputs(tree: Tree, controls: Controls, x: Array, u: Array) -> tuple[Array, Array]:
    """The state and control that drive the edge into each node."""
    return (at_parent(tree, x), u) if controls == "edge" else at_parent(tree, (x, u))


def to_owners(tree: Tree, controls: Controls, x: Array, u: Any) -> tuple[Array, Any]:
    """The transpose of `edge_inputs`: adds what each edge holds into the rows that drive it."""
    return (sum_children(tree, x), u) if controls == "edge" else sum_children(tree, (x, u))


def with_edge_cost(tree: Tree, controls: Controls, matrices: Matrices, edge: Quadratic) -> Matrices:
    """Adds a Hessian in the state and control that drive each edge to the rows that own those."""
    Q, (H, R) = to_owners(tree, controls, edge.xx, edge[1:])
    return matrices._replace(Q=matrices.Q + Q, M=matrices.M + H.mT, R=matrices.R + R)


def kkt_product(tree: Tree, controls: Controls, matrices: Matrices, point: Vectors) -> Vectors:
    """The KKT matrix times (x, u, y); unused controls get an identity block."""
    return product(tree, controls, symmetrized(matrices), point)


def product(
    tree: Tree,
    controls: Controls,
    matrices: Matrices,
    point: Vectors,
    edge_cost: Quadratic | None = None,
) -> Vectors:
    """`edge_cost` is a further Hessian in the state and control that drive each edge."""

    def at_node(
        row: Matrices,
        edge: Quadratic | None,
        own: Vectors,
        inputs: Array,
        inner: Array,
        used: Array,
    ) -> tuple[Vectors, tuple[Array, Array]]:
        (x, u, y), (above, applied) = own, inputs
        # Dropped before they multiply, so that what they hold reaches no gradient either.
        A, B = jnp.where(inner, row.A, 0), jnp.where(inner, row.B, 0)
        M, R = jnp.where(used, row.M, 0), jnp.where(used, row.R, 0)
        state, control, to_state, to_control = row.Q @ x - y, R @ u, y @ A, y @ B
        if controls == "edge":
            to_state, control = to_state + M @ u, control + above @ M
        else:
            state, control = state + M @ u, control + x @ M
        if edge is not None:
            to_state += edge.xx @ above + applied @ edge.H
            to_control += edge.H @ above + edge.G @ applied
        dynamics = A @ above + B @ applied - x - (0 if row.delta is None else row.delta @ y)
        return Vectors(state, control, dynamics), (to_state, to_control)

    used = tree.has_control(controls)
    inputs = edge_inputs(tree, controls, point.state, point.control)
    own, edges = each(at_node, matrices, edge_cost, point, inputs, tree.has_parent, used)
    state, control = to_owners(tree, controls, *edges)
    control = jnp.where(used[:, None], own.control + control, point.control)
    return Vectors(own.state + state, control, own.dynamics)
