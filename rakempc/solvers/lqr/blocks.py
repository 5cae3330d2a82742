"""Linear algebra on one node's small dense blocks."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from rakempc.solvers.backends.passes import unless_sound

_LARGEST_MULTIPLIER = 10.0  # the usual threshold of threshold pivoting


def symmetric(a: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """The upper triangle and its mirror image, so the lower one need never be computed."""
    return jnp.where(np.tri(len(a), dtype=bool), a.T, a)


def identity_like(a: Float[Array, "n n"]) -> Float[Array, "n n"]:
    return jnp.asarray(np.eye(len(a), dtype=a.dtype))


class Pivots(NamedTuple):
    """The factors of a^-1 = L' diag(weights) L. Applying them one by one keeps the digits that an
    explicit inverse loses when active constraints make `a` stiff."""

    L: Float[Array, "m m"]
    weights: Float[Array, " m"]

    @property
    def positive(self) -> Array:
        return ((self.weights > 0) & (self.weights < jnp.inf)).all()

    def solve(self, v: Float[Array, " m"]) -> Float[Array, " m"]:
        return (self.weights * (self.L @ v)) @ self.L


def factor_symmetric(a: Float[Array, "m m"]) -> Pivots:
    """Gaussian elimination without pivoting, which is stable if `a` is positive definite."""
    a, L, index = symmetric(a), identity_like(a), np.arange(len(a))
    weights = jnp.zeros(len(a), a.dtype)
    for k in index:
        weights = jnp.where(index == k, 1 / a[k, k], weights)
        factor = jnp.where(index > k, a[:, k] / a[k, k], 0)
        a, L = a - jnp.outer(factor, a[k]), L - jnp.outer(factor, L[k])
    return Pivots(L, weights)


def solve(a: Float[Array, "n n"], b: Float[Array, "n j"]) -> Float[Array, "n j"]:
    """Solve a x = b by Gauss-Jordan elimination.

    I + C P is not symmetric and can have a zero leading pivot even when C and P are semidefinite.
    Usually the diagonal serves, at a third of the cost, so rows are searched only if it did not.
    """
    rows, safe = _along_the_diagonal(jnp.concatenate([a, b], axis=1), in_place=False)
    return unless_sound(safe, rows[:, len(a) :], _solve_pivoting, a, b)


def solve_dominant(a: Float[Array, "n n"], b: Float[Array, "n j"]) -> Float[Array, "n j"]:
    """The same for a matrix with a dominant diagonal, which needs no search."""
    return _along_the_diagonal(jnp.concatenate([a, b], axis=1), in_place=False)[0][:, len(a) :]


def inverse(a: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """`solve(a, I)` in half the room: each column that is cleared takes one of the result."""
    rows, safe = _along_the_diagonal(a, in_place=True)
    return unless_sound(safe, rows, lambda a: _solve_pivoting(a, identity_like(a)), a)


def _along_the_diagonal(rows: Array, in_place: bool) -> tuple[Array, Array]:
    """Elimination with no search, and whether every pivot was large enough for that."""
    index = np.arange(len(rows), dtype=np.int32)

    def eliminate(rows: Array, k: Any) -> tuple[Array, Array]:
        column, pivot = rows[:, k], rows[k, k]
        safe = (jnp.where(index > k, abs(column), 0) < _LARGEST_MULTIPLIER * abs(pivot)).all()
        own = rows[k]
        if in_place:
            rows, own = rows * (index != k)[None], jnp.where(index == k, 1, own)
        return _eliminated(rows, k, column, own * (1 / pivot)), safe

    rows, safe = lax.scan(eliminate, rows, index)
    return rows, safe.all()


def _solve_pivoting(a: Array, b: Array) -> Array:
    index = np.arange(len(a), dtype=np.int32)

    def eliminate(rows: Array, k: Any) -> tuple[Array, None]:
        best = lax.argmax(jnp.where(index >= k, abs(rows[:, k]), -1), 0, np.int32)
        swapped = jnp.where((index == best)[:, None], rows[k][None], rows)
        return _eliminated(swapped, k, swapped[:, k], rows[best] / rows[best][k]), None

    return lax.scan(eliminate, jnp.concatenate([a, b], axis=1), index)[0][:, len(a) :]


def _eliminated(rows: Array, k: Array, column: Array, scaled: Array) -> Array:
    """The scaled pivot row becomes row k, and clears the pivot's column in all others."""
    is_k = np.arange(len(rows), dtype=np.int32) == k
    return rows * ~is_k[:, None] - jnp.outer(jnp.where(is_k, -1, column), scaled)
