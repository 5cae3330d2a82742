"""The caller's arrays have a row per node. Ours have a column per node, which vectorizes."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_CHUNK = 68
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


def copy_nodes_last(rows: Array) -> Array:
    """`nodes_last` as a real copy. XLA fuses a transpose into its readers, unvectorizing them."""
    count, *block = rows.shape
    if not block:
        return rows
    entries = math.prod(block)
    return _elements(rows, np.arange(entries), np.arange(count) * entries).reshape(*block, count)


def in_cache(function: Callable[..., Any], *columns: Any) -> Any:
    """Apply a function that treats every node alike: at once, or on a CPU in chunks that fit L2."""
    count = jax.tree.leaves(columns)[0].shape[-1]
    if count <= 4 * _CHUNK:
        return function(*columns)

    def chunked(*columns: Any) -> Any:
        def step(index: Array, results: Any) -> Any:
            start = jnp.minimum(index * _CHUNK, count - _CHUNK)
            chunk = jax.tree.map(lambda a: lax.dynamic_slice_in_dim(a, start, _CHUNK, -1), columns)
            return jax.tree.map(
                lambda a, part: lax.dynamic_update_slice_in_dim(a, part, start, -1),
                results,
                function(*chunk),
            )

        blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(function, *columns))
        return lax.fori_loop(0, -(-count // _CHUNK), step, blank)

    return lax.platform_dependent(*columns, cpu=chunked, default=function)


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
