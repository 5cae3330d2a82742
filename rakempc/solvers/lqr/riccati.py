"""The Riccati algebra at one node, which both methods share. The symbols are the paper's."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from rakempc.solvers.backends.passes import upper_product
from rakempc.solvers.lqr import blocks
from rakempc.solvers.lqr.blocks import Pivots
from rakempc.solvers.lqr.kkt import Matrices, Quadratic, Vectors

__all__ = ["Gains", "Matrices", "Quadratic", "Vectors"]


class Gains(NamedTuple):
    """The reusable factors. `F_inverse` is None when delta is."""

    P: Array
    K: Array
    G: Pivots
    F_inverse: Array | None

    @property
    def convex(self) -> Array:
        """Whether every G is positive definite: the inertia test of the interior point method."""
        return self.G.positive


def control_cost(row: Matrices) -> Quadratic:
    return Quadratic(jnp.zeros_like(row.Q), row.M.T, row.R)


def if_used(used: Array, cost: Quadratic) -> Quadratic:
    """A control that does not exist is on its own, and so stays zero."""
    eye = blocks.identity_like(cost.G)
    return Quadratic(cost.xx, jnp.where(used, cost.H, 0), jnp.where(used, cost.G, eye))


def pull_back(W: Array, A: Array, B: Array) -> Quadratic:
    """The Hessian of (Ax + Bu)' W (Ax + Bu) / 2. Only the upper triangle of `xx` counts."""
    BW = B.T @ W
    return Quadratic(upper_product(A.T @ W, A), BW @ A, BW @ B)


def eliminate_control(cost: Quadratic) -> tuple[Array, Array, Pivots]:
    """Minimize over the control. Return the state's Hessian, K and the factors of G."""
    G = blocks.factor_symmetric(cost.G)
    LH = G.L @ cost.H
    scaled = G.weights[:, None] * LH
    return blocks.symmetric(cost.xx - upper_product(LH.T, scaled)), -G.L.T @ scaled, G


def regularize(P: Array, delta: Array | None) -> tuple[Array, Array | None]:
    """W = P F^-1 and F^-1, for F = I + delta P."""
    if delta is None:
        return P, None
    F_inverse = blocks.inverse(blocks.identity_like(P) + delta @ P)
    return P @ F_inverse, F_inverse


def value_slope(P: Array, F_inverse: Array | None, p: Array, c: Array) -> Array:
    """g = F^-T p + W c, the slope of a subtree's value seen through the edge into it."""
    slope = p + c @ P  # P is symmetric, and this way its rows fill the vectors
    return slope if F_inverse is None else slope @ F_inverse


def arrive(F_inverse: Array | None, delta: Array | None, p: Array, aim: Array) -> Array:
    """x = F^-1 (aim - delta p), the state reached when the dynamics give `aim`."""
    if F_inverse is None or delta is None:
        return aim
    return F_inverse @ (aim - delta @ p)
