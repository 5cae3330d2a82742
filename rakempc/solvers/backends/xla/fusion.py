"""Reductions, selections and copies, spelt so that XLA's CPU back end fuses them well."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax


def total(a: Array, axis: int) -> Array:
    """`a.sum(axis)`, spelt so that XLA's CPU back end fuses it with its operand.

    A reduction that it recognizes goes to a library call, ten times slower on these shapes.
    """
    return lax.reduce(a, np.zeros((), a.dtype), lambda x, y: x - (-y), (axis % a.ndim,))


def materialized(a: Array) -> Array:
    """`a`, computed once. XLA repeats cheap operations in each reader, but never a division."""
    return a / jnp.where(jnp.isnan(a), 2, 1).astype(a.dtype)
