"""The sequential tree Riccati sweep: the least work, and depth equal to the number of nodes.

At the optimum each node's multiplier is affine in its state, y = P x + p, and so is its control,
u = K x + k. Going up from the leaves, `factor` finds P and K and `eliminate` finds p and k: a node
adds up what its children send, minimizes over its control, and pulls the result back through its
edge. Going down from the root, `substitute` then finds x, u and y.
"""

from functools import partial
from typing import Any

import jax.numpy as jnp
from jax import Array

from rakempc.solvers.backends.passes import sweep_down, sweep_up
from rakempc.solvers.backends.tracing import type_of
from rakempc.solvers.lqr import blocks, riccati
from rakempc.solvers.lqr.kkt import Matrices, Quadratic, Vectors
from rakempc.solvers.lqr.riccati import Gains
from rakempc.solvers.trees.tree import Controls, Tree

Offsets = tuple[Array, Array]  # p in y = P x + p, and k in u = K x + k


def factor(
    tree: Tree, controls: Controls, matrices: Matrices, edge_cost: Quadratic | None = None
) -> Gains:
    """`edge_cost` is a further Hessian in the state and control that drive each edge."""
    rows = matrices, edge_cost, tree.has_control(controls)
    return sweep_up(tree, partial(_factor, controls), _hessian_like(controls, matrices), *rows)


def eliminate(
    tree: Tree, controls: Controls, matrices: Matrices, gains: Gains, rhs: Vectors
) -> Offsets:
    """The first half of a solve."""
    rows = matrices, gains, rhs, tree.has_control(controls)
    return sweep_up(tree, partial(_eliminate, controls), _slope_like(controls, rhs), *rows)


def factor_and_eliminate(
    tree: Tree, controls: Controls, matrices: Matrices, edge_cost: Quadratic | None, rhs: Vectors
) -> tuple[Gains, Offsets]:
    """Both in one sweep, which has the gains at hand."""

    def at_node(below: Any, row: Matrices, edge: Any, rhs: Vectors, used: Array) -> Any:
        hessian, gain = _factor(controls, below[0], row, edge, used)
        slope, offsets = _eliminate(controls, below[1], row, gain, rhs, used)
        return (hessian, slope), (gain, offsets)

    like = _hessian_like(controls, matrices), _slope_like(controls, rhs)
    return sweep_up(tree, at_node, like, matrices, edge_cost, rhs, tree.has_control(controls))


def substitute(
    tree: Tree, controls: Controls, matrices: Matrices, gains: Gains, c: Array, offsets: Offsets
) -> Vectors:
    """The second half of a solve. `c` is the right-hand side's part for the dynamics."""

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
        return (x, u), x @ gain.P + p

    like = type_of(offsets, 1)
    (x, u), y = sweep_down(tree, down, like, matrices, gains, c, offsets, tree.has_parent)
    return Vectors(x, u, y)


def solve(
    tree: Tree, controls: Controls, matrices: Matrices, gains: Gains, rhs: Vectors
) -> Vectors:
    offsets = eliminate(tree, controls, matrices, gains, rhs)
    return substitute(tree, controls, matrices, gains, rhs.dynamics, offsets)


def propagate(tree: Tree, T: Array, b: Array) -> Array:
    """x_j = T_j x_parent + b_j, starting from the root's b."""

    def step(above: Array, T: Array, b: Array, inner: Array) -> tuple[Array, None]:
        return b + jnp.where(inner, T @ above, 0), None

    return sweep_down(tree, step, type_of(b, 1), T, b, tree.has_parent)[0]


def _factor(
    controls: Controls, below: Any, row: Matrices, edge: Quadratic | None, used: Array
) -> tuple[Any, Gains]:
    """From the Hessian that a node's children send, to the one that it sends to its parent."""
    if controls == "node":
        cost = Quadratic(row.Q, row.M.T, row.R).plus(below)
        P, K, G = riccati.eliminate_control(riccati.if_used(used, cost))
        W, F_inverse = riccati.regularize(P, row.delta)
        return riccati.pull_back(W, row.A, row.B).plus(edge), Gains(P, K, G, F_inverse)
    P = blocks.symmetric(row.Q + below)
    W, F_inverse = riccati.regularize(P, row.delta)
    cost = riccati.control_cost(row).plus(edge).plus(riccati.pull_back(W, row.A, row.B))
    message, K, G = riccati.eliminate_control(riccati.if_used(used, cost))
    return message, Gains(P, K, G, F_inverse)


def _eliminate(
    controls: Controls, below: Any, row: Matrices, gain: Gains, rhs: Vectors, used: Array
) -> tuple[Any, Offsets]:
    """The same for the slope."""
    if controls == "node":
        slope = jnp.where(used, rhs.control + below[1], 0)
        p = rhs.state + below[0] + slope @ gain.K
        g = riccati.value_slope(gain.P, gain.F_inverse, p, rhs.dynamics)
        return (g @ row.A, g @ row.B), (p, -gain.G.solve(slope))
    p = rhs.state + below
    g = riccati.value_slope(gain.P, gain.F_inverse, p, rhs.dynamics)
    slope = jnp.where(used, rhs.control + g @ row.B, 0)
    return g @ row.A + slope @ gain.K, (p, -gain.G.solve(slope))


def _hessian_like(controls: Controls, matrices: Matrices) -> Any:
    like = type_of(Quadratic(matrices.Q, matrices.M.mT, matrices.R), 1)
    return like if controls == "node" else like.xx


def _slope_like(controls: Controls, rhs: Vectors) -> Any:
    return type_of(rhs[:2] if controls == "node" else rhs.state, 1)
