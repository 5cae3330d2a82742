"""The caller's arrays have a row per node. Ours have a column per node, which vectorizes."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

_LARGEST_TABLE = 300_000


def nodes_last(rows: Any) -> Any:
    return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, -1), rows)


def nodes_first(columns: Any) -> Any:
    return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0), columns)


def pick(values: Array, columns: Any) -> Array:
    """`values[..., columns]`, element by element: XLA would transpose all of `values` first."""
    *leading, count = values.shape
    starts = np.arange(math.prod(leading)) * count
    return _elements(values, starts, np.ravel(columns)).reshape(*leading, *np.shape(columns))


def _elements(values: Array, slow: np.ndarray, fast: np.ndarray) -> Array:
    """The flat elements at every sum of an entry of `slow` and one of `fast`."""
    # A stored table is quicker than index arithmetic in the kernel, until it bloats the program.
    xp: Any = np if slow.size * fast.size <= _LARGEST_TABLE else jnp
    index = xp.asarray(slow, np.int32)[:, None] + xp.asarray(fast, np.int32)[None]
    flat = values.ravel().at[index.ravel()]
    return flat.get(mode="promise_in_bounds", wrap_negative_indices=False)


def masked(mask: np.ndarray | Array, values: Array, otherwise: Array | float = 0.0) -> Array:
    """`values` at the nodes in `mask`. What stands elsewhere is dropped, even NaN."""
    return jnp.where(jnp.broadcast_to(mask, values.shape), values, otherwise)
