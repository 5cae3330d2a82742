"""Append-only storage for the results of a contraction, as one flat array per dtype.

One array and one write per loop pass is the pattern that XLA updates in place. Nothing is
overwritten, so the heap doubles as the expansion tape and no step needs a scatter.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

PyTree = Any
Heap = dict[str, Array]


class Address(NamedTuple):
    """Scalar k of a datum is at `start + k * stride`: batches are stored batch axis last."""

    start: Any
    stride: Any

    def __call__(self, data: Any) -> "Address":
        return Address(self.start[data], self.stride[data])


def datum_like(batch: PyTree) -> PyTree:
    """The shapes and dtypes of one datum of a batch."""
    return jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[:-1], leaf.dtype), batch)


def footprint(like: PyTree) -> int:
    """The most scalars of any one dtype in a datum."""
    sizes: dict[str, int] = {}
    for leaf in jax.tree.leaves(like):
        sizes[leaf.dtype.name] = sizes.get(leaf.dtype.name, 0) + math.prod(leaf.shape)
    return max(sizes.values(), default=0)


def dtypes_of(like: PyTree) -> list[str]:
    return sorted({leaf.dtype.name for leaf in jax.tree.leaves(like)})


def holding(batches: dict[int, PyTree], dtypes: list[str], length: int) -> Heap:
    """A heap with each batch laid out from its key onwards, and zeros elsewhere."""
    heap = {dtype: jnp.zeros(length, dtype) for dtype in dtypes}
    for start, batch in batches.items():
        used = dict.fromkeys(dtypes, int(start))
        for leaf in jax.tree.leaves(batch):
            dtype = leaf.dtype.name
            heap[dtype] = lax.dynamic_update_slice(heap[dtype], leaf.ravel(), (used[dtype],))
            used[dtype] += leaf.size
    return heap


def write(heap: Heap, start: Array, packed: Heap) -> Heap:
    return {
        dtype: lax.dynamic_update_slice(
            array, packed[dtype], (start,), allow_negative_indices=False
        )
        for dtype, array in heap.items()
    }


def read(heap: Heap, like: PyTree, at: Address) -> PyTree:
    """The batch of data at the given addresses."""
    used = dict.fromkeys(heap, 0)

    def gather(leaf: jax.ShapeDtypeStruct) -> Array:
        dtype, size = np.dtype(leaf.dtype).name, math.prod(leaf.shape)
        if size == 0:
            return jnp.zeros((*leaf.shape, len(at.start)), dtype)
        scalar = used[dtype] + jnp.arange(size, dtype=jnp.int32)
        used[dtype] += size
        index = at.start[None] + scalar[:, None] * at.stride[None]
        values = heap[dtype].at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)
        return values.reshape(*leaf.shape, len(at.start))

    return jax.tree.map(gather, like)
