"""Reductions, selections and copies, spelt so that XLA's CPU back end fuses them well."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike


def total(a: Array, axis: int) -> Array:
    """`a.sum(axis)`, spelt so that XLA's CPU back end fuses it with its operand.

    A reduction that it recognizes goes to a library call, ten times slower on these shapes.
    """
    return lax.reduce(a, np.zeros((), a.dtype), lambda x, y: x - (-y), (axis % a.ndim,))


def largest(a: Array, axis: int) -> Array:
    """`a.max(axis)` for values from -1 up, fused like `total`. It does not report NaN."""
    return lax.reduce(
        a, np.array(-1, a.dtype), lambda x, y: lax.select(y > x, y, x), (axis % a.ndim,)
    )


def materialized(a: Array) -> Array:
    """`a`, computed once. XLA repeats cheap operations in each reader, but never a division."""
    return a / jnp.where(jnp.isnan(a), 2, 1).astype(a.dtype)


def entry(a: Array, index: ArrayLike, axis: int = 0) -> Array:
    return lax.dynamic_index_in_dim(a, index, axis, keepdims=False, allow_negative_indices=False)


def sum_all(values: Array) -> Array:
    """Down the rows first, so that most of the work vectorizes over the nodes."""
    return total(total(values, 0), 0)


def max_abs(values: Array) -> Array:
    """The largest magnitude, and infinity if there is a NaN."""
    return jnp.maximum(max_all(jnp.where(jnp.isnan(values), jnp.inf, abs(values))), 0)


def max_all(values: Array) -> Array:
    return largest(largest(values, 0), 0)


def choose(condition: Array, yes: Any, no: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), yes, no)


def between_kernels(value: Array) -> Array:
    """The same scalar, in a way that keeps the loop around it from becoming one kernel.

    XLA does that to no loop that sorts.
    """
    return lax.sort(jnp.array([value, value - 1]))[1]
