"""Moving values between parents and children, for arrays whose last axis runs over the nodes."""

from functools import lru_cache

import jax.numpy as jnp
import numpy as np
from jax import Array

from rakempc.solvers.blocks import pick, total
from rakempc.solvers.tree import Indices, Tree

_RADIX = 4


def masked(mask: np.ndarray | Array, values: Array, otherwise: Array | float = 0.0) -> Array:
    """`values` at the nodes in `mask`. What stands elsewhere is dropped, even NaN."""
    return jnp.where(jnp.broadcast_to(mask, values.shape), values, otherwise)


def at_parent(tree: Tree, values: Array) -> Array:
    """The parent's value at every node; the root keeps its own."""
    return pick(values, tree.parent_or_self)


def sum_children(tree: Tree, values: Array) -> Array:
    """The sum over each node's children.

    Gathers in logarithmic depth rather than a scatter, whose order of addition varies on a GPU.
    """
    rounds, final = _summation(tree)
    for groups in rounds:
        sums = total(masked(groups >= 0, pick(values, np.maximum(groups, 0))), -2)
        values = jnp.concatenate([values, sums], axis=-1)
    return pick(
        jnp.concatenate([values, jnp.zeros_like(values[..., :1])], axis=-1),
        final % (values.shape[-1] + 1),
    )


@lru_cache(maxsize=64)
def _summation(tree: Tree) -> tuple[list[Indices], Indices]:
    """Groups of columns to add and append in each round, and the column of each final sum."""
    terms = list(tree.children)
    rounds, columns = [], tree.size
    while (widest := max(map(len, terms))) > 1:
        width = min(widest, _RADIX**2 if widest > _RADIX**3 else _RADIX)
        groups: list[list[int]] = []
        for node, members in enumerate(terms):
            if len(members) > 1:
                first = columns + len(groups)
                groups += [members[k : k + width] for k in range(0, len(members), width)]
                terms[node] = list(range(first, columns + len(groups)))
        rounds.append(np.array([g + [-1] * (width - len(g)) for g in groups], np.int32).T)
        columns += len(groups)
    return rounds, np.array([members[0] if members else -1 for members in terms], np.int32)
