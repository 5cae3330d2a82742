"""Reductions, selections and copies, spelt so that XLA's CPU back end fuses them well."""

from collections.abc import Callable
from typing import Any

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


def rounded_alone(operation: Callable[..., Array], *operands: Any) -> Array:
    """XLA turns divisions into products, merges constants and fuses products into sums. It does
    none of that across a selection."""
    if not jnp.issubdtype(jnp.result_type(*operands), jnp.floating):
        return operation(*operands)
    first, *rest = jnp.broadcast_arrays(*operands)
    result = operation(first, *(jnp.where(jnp.isnan(first), first, other) for other in rest))
    return jnp.where(jnp.isnan(result), jnp.nan, result)
