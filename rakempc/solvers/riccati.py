"""The data of a tree LQR, and the local Riccati algebra that both methods share.

The symbols are the paper's. Functions take blocks with any trailing batch axes.
"""

from typing import NamedTuple

from jax import Array

from rakempc.solvers import blocks
from rakempc.solvers.blocks import Pivots, mm, mv, tmm, tmv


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


class Quadratic(NamedTuple):
    """The Hessian [[xx, H'], [H, G]] of a function of a state and a control."""

    xx: Array
    H: Array
    G: Array

    def plus(self, other: "Quadratic") -> "Quadratic":
        return Quadratic(self.xx + other.xx, self.H + other.H, self.G + other.G)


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


def pull_back(W: Array, A: Array, B: Array) -> Quadratic:
    """The Hessian of (Ax + Bu)' W (Ax + Bu) / 2."""
    WA, BW = mm(W, A), tmm(B, W)
    return Quadratic(tmm(A, WA), tmm(B, WA), mm(BW, B))


def eliminate_control(cost: Quadratic) -> tuple[Array, Array, Pivots]:
    """Minimize over the control. Return the state's Hessian, K and the factors of G."""
    G = blocks.factor_symmetric(cost.G)
    LH = mm(G.L, cost.H)
    scaled = G.weights[:, None] * LH
    return cost.xx - tmm(LH, scaled), -tmm(G.L, scaled), G


def regularize(P: Array, delta: Array | None) -> tuple[Array, Array | None]:
    """W = P F^-1 and F^-1, for F = I + delta P."""
    if delta is None:
        return P, None
    eye = blocks.identity_like(P)
    F_inverse = blocks.solve(eye + mm(delta, P), eye)
    return mm(P, F_inverse), F_inverse


def value_slope(P: Array, F_inverse: Array | None, p: Array, c: Array) -> Array:
    """g = F^-T p + W c, the slope of a subtree's value seen through the edge into it."""
    slope = p + tmv(P, c)
    return slope if F_inverse is None else tmv(F_inverse, slope)


def arrive(F_inverse: Array | None, delta: Array | None, p: Array, aim: Array) -> Array:
    """x = F^-1 (aim - delta p), the state reached when the dynamics give `aim`."""
    if F_inverse is None or delta is None:
        return aim
    return mv(F_inverse, aim - mv(delta, p))
