"""A pytree as one float vector, since every argument of a compiled call costs microseconds."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np


class Packing:
    def __init__(self, example: Any) -> None:
        leaves, self.tree = jax.tree.flatten(example)
        self.types = [(np.shape(leaf), jnp.result_type(leaf)) for leaf in leaves]
        self.ends = np.cumsum([math.prod(shape) for shape, _ in self.types])
        self.size = int(self.ends[-1])

    def pack(self, data: Any, xp: Any = np, batch: tuple[int, ...] = ()) -> Any:
        leaves = jax.tree.leaves(data)
        return xp.concatenate(
            [xp.reshape(leaf, (*batch, -1)) for leaf in leaves], axis=-1, dtype=float
        )

    def unpack(self, vector: Any) -> Any:
        batch = vector.shape[:-1]
        leaves = [
            vector[..., end - math.prod(shape) : end].reshape((*batch, *shape)).astype(dtype)
            for end, (shape, dtype) in zip(self.ends, self.types, strict=True)
        ]
        return jax.tree.unflatten(self.tree, leaves)
