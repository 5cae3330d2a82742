"""The sequential tree Riccati sweep: the least work, and depth equal to the number of nodes."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from rakempc.solvers.backends.passes import sweep_down, sweep_up
from rakempc.solvers.backends.tracing import type_of
from rakempc.solvers.lqr import blocks, riccati
from rakempc.solvers.lqr.kkt import Matrices, Quadratic, Vectors
from rakempc.solvers.lqr.riccati import Gains
from rakempc.solvers.trees.tree import Controls, Tree


def factor(
    tree: Tree, controls: Controls, matrices: Matrices, edge_cost: Quadratic | None = None
) -> Gains:
    """`edge_cost` is a further Hessian in the state and control that drive each edge."""

    def with_node_control(
        below: Quadratic, row: Matrices, edge: Quadratic | None, used: Array
    ) -> tuple[Quadratic, Gains]:
        cost = Quadratic(row.Q, row.M.T, row.R).plus(below)
        P, K, G = riccati.eliminate_control(riccati.if_used(used, cost))
        W, F_inverse = riccati.regularize(P, row.delta)
        return riccati.pull_back(W, row.A, row.B).plus(edge), Gains(P, K, G, F_inverse)

    def with_edge_control(
        below: Array, row: Matrices, edge: Quadratic | None, used: Array
    ) -> tuple[Array, Gains]:
        P = blocks.symmetric(row.Q + below)
        W, F_inverse = riccati.regularize(P, row.delta)
        cost = riccati.control_cost(row).plus(edge).plus(riccati.pull_back(W, row.A, row.B))
        message, K, G = riccati.eliminate_control(riccati.if_used(used, cost))
        return message, Gains(P, K, G, F_inverse)

    rows = matrices, edge_cost, tree.has_control(controls)
    like = type_of(Quadratic(matrices.Q, matrices.M.mT, matrices.R), 1)
    if controls == "node":
        return sweep_up(tree, with_node_control, like, *rows)
    return sweep_up(tree, with_edge_control, like.xx, *rows)


def solve(
    tree: Tree, controls: Controls, matrices: Matrices, gains: Gains, rhs: Vectors
) -> Vectors:
    def up_with_node_control(
        below: tuple[Array, Array], row: Matrices, gain: Gains, rhs: Vectors, used: Array
    ) -> tuple[Any, Any]:
        slope = jnp.where(used, rhs.control + below[1], 0)
        p = rhs.state + below[0] + slope @ gain.K
        g = riccati.value_slope(gain.P, gain.F_inverse, p, rhs.dynamics)
        return (g @ row.A, g @ row.B), (p, -gain.G.solve(slope))

    def up_with_edge_control(
        below: Array, row: Matrices, gain: Gains, rhs: Vectors, used: Array
    ) -> tuple[Array, Any]:
        p = rhs.state + below
        g = riccati.value_slope(gain.P, gain.F_inverse, p, rhs.dynamics)
        slope = jnp.where(used, rhs.control + g @ row.B, 0)
        return g @ row.A + slope @ gain.K, (p, -gain.G.solve(slope))

    def down(
        above: tuple[Array, Array], row: Matrices, gain: Gains, c: Array, offset: Any, inner: Array
    ) -> tuple[Any, Array]:
        (x, u), (p, k) = above, offset
        if controls == "edge":
            u = gain.K @ x + k
        aim = c + jnp.where(inner, row.A @ x + row.B @ u, 0)
        x = riccati.arrive(gain.F_inverse, row.delta, p, aim)
        if controls == "node":
            u = gain.K @ x + k
        return (x, u), gain.P @ x + p

    like, rows = type_of(rhs[:2], 1), (matrices, gains, rhs, tree.has_control(controls))
    if controls == "node":
        offsets = sweep_up(tree, up_with_node_control, like, *rows)
    else:
        offsets = sweep_up(tree, up_with_edge_control, like[0], *rows)
    (x, u), y = sweep_down(
        tree, down, like, matrices, gains, rhs.dynamics, offsets, tree.has_parent
    )
    return Vectors(x, u, y)


def propagate(tree: Tree, T: Array, b: Array) -> Array:
    """x_j = T_j x_parent + b_j, starting from the root's b."""

    def step(above: Array, T: Array, b: Array, inner: Array) -> tuple[Array, None]:
        return b + jnp.where(inner, T @ above, 0), None

    return sweep_down(tree, step, type_of(b, 1), T, b, tree.has_parent)[0]
