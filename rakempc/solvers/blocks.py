"""Small dense blocks as elementwise operations and sums, so that XLA fuses them.

Matrix axes come first. Any further axes are a batch, which is where the CPU vectorizes.
A call to `dot` or LAPACK would cost more than the arithmetic on blocks this small.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from rakempc.solvers.fusion import entry, largest, materialized, total

_LARGEST_MULTIPLIER = 10.0  # the usual threshold of threshold pivoting


def transpose(a: Float[Array, "i j *batch"]) -> Float[Array, "j i *batch"]:
    return jnp.swapaxes(a, 0, 1)


def symmetric(a: Float[Array, "i i *batch"]) -> Float[Array, "i i *batch"]:
    a = materialized(a)  # or all that led to it is computed again, transposed and not vectorized
    return 0.5 * (a + transpose(a))


def identity_like(a: Float[Array, "i i *batch"]) -> Float[Array, "i i *batch"]:
    eye = jnp.eye(len(a), dtype=a.dtype)
    return jnp.broadcast_to(eye.reshape(eye.shape + (1,) * (a.ndim - 2)), a.shape)


def mm(a: Float[Array, "i k *batch"], b: Float[Array, "k j *batch"]) -> Float[Array, "i j *batch"]:
    """a b"""
    return total(a[:, :, None] * b[None], 1)


def tmm(a: Float[Array, "k i *batch"], b: Float[Array, "k j *batch"]) -> Float[Array, "i j *batch"]:
    """a' b"""
    return total(a[:, :, None] * b[:, None], 0)


def mv(a: Float[Array, "i k *batch"], v: Float[Array, "k *batch"]) -> Float[Array, "i *batch"]:
    """a v"""
    return total(a * v[None], 1)


def tmv(a: Float[Array, "k i *batch"], v: Float[Array, "k *batch"]) -> Float[Array, "i *batch"]:
    """a' v"""
    return total(a * v[:, None], 0)


class Pivots(NamedTuple):
    """The factors of a^-1 = L' diag(weights) L. Applying them one by one keeps the digits that an
    explicit inverse loses when active constraints make `a` stiff."""

    L: Float[Array, "m m *batch"]
    weights: Float[Array, "m *batch"]

    @property
    def positive(self) -> Array:
        return ((self.weights > 0) & (self.weights < jnp.inf)).all()

    def solve(self, v: Float[Array, "m *batch"]) -> Float[Array, "m *batch"]:
        return tmv(self.L, self.weights * mv(self.L, v))


def factor_symmetric(a: Float[Array, "m m *batch"]) -> Pivots:
    """Gaussian elimination without pivoting, which is stable if `a` is positive definite."""
    m, a, L = len(a), symmetric(a), identity_like(a)
    row = lax.broadcasted_iota(jnp.int32, (m, *a.shape[2:]), 0)
    weights = jnp.zeros(row.shape, a.dtype)
    for k in range(m):
        weights = jnp.where(row == k, 1 / a[k, k][None], weights)
        factor = jnp.where(row > k, a[:, k] / a[k, k][None], 0)[:, None]
        a, L = a - factor * a[k][None], L - factor * L[k][None]
    return Pivots(L, weights)


def solve(
    a: Float[Array, "n n *batch"], b: Float[Array, "n j *batch"]
) -> Float[Array, "n j *batch"]:
    """Solve a x = b by Gauss-Jordan elimination.

    I + C P is not symmetric and can have a zero leading pivot even when C and P are semidefinite.
    Usually the diagonal serves, at half the cost, so rows are searched only if it did not.
    """
    n = len(a)
    row = lax.broadcasted_iota(jnp.int32, (n, *a.shape[2:]), 0)

    def eliminate(k: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        rows, growth = state
        column = materialized(entry(rows, k, 1))
        pivot = entry(column, k)[None]
        pivot_row = (entry(rows, k) / pivot)[None]
        rows = jnp.where((row == k)[:, None], pivot_row, rows - column[:, None] * pivot_row)
        return rows, jnp.maximum(growth, jnp.where(row >= k, abs(column / pivot), 0))

    start = (jnp.concatenate([a, b], axis=1), jnp.zeros_like(a[0]))
    rows, growth = lax.fori_loop(jnp.int32(0), jnp.int32(n), eliminate, start)
    safe = (growth <= _LARGEST_MULTIPLIER).all()
    return lax.cond(safe, lambda: rows[:, n:], lambda: _solve_pivoting(a, b))


def _solve_pivoting(a: Array, b: Array) -> Array:
    n = len(a)
    row = lax.broadcasted_iota(jnp.int32, (n, *a.shape[2:]), 0)

    def eliminate(k: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        # Rows are neither swapped nor scaled until the end, so that XLA updates them in place.
        rows, solves_for, pivots = state
        column = entry(rows, k, 1)
        size = jnp.where(solves_for < 0, jnp.abs(column), -1)
        chosen = row == largest(jnp.where(size == largest(size, 0)[None], row, 0), 0)[None]
        pivot_row = total(chosen.astype(a.dtype)[:, None] * rows, 0)
        pivot = entry(pivot_row, k)[None]
        factor = jnp.where(chosen, 0, column) / pivot
        rows = rows - factor[:, None] * pivot_row[None]
        return rows, jnp.where(chosen, k, solves_for), jnp.where(chosen, pivot, pivots)

    start = (jnp.concatenate([a, b], axis=1), jnp.full_like(row, -1), jnp.ones_like(a[0]))
    rows, solves_for, pivots = lax.fori_loop(jnp.int32(0), jnp.int32(n), eliminate, start)
    return tmm((solves_for[:, None] == row[None]) / pivots[:, None], rows[:, n:])
