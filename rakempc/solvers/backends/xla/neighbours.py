"""Moving values between parents and children, for arrays whose last axis runs over the nodes."""

from functools import lru_cache

import jax.numpy as jnp
import numpy as np
from jax import Array

from rakempc.solvers.backends.xla.columns import masked, pick
from rakempc.solvers.backends.xla.fusion import materialized, total
from rakempc.solvers.trees.tree import Indices, Tree

_RADIX = 4
_FEW_JUMPS = 12


def at_parent(tree: Tree, values: Array) -> Array:
    """The parent's value at every node; the root keeps its own."""
    if (jumps := _jumps(tree)) is None:
        return pick(values, tree.parent_or_self)
    moved = jnp.concatenate([values[..., :1], values[..., :-1]], axis=-1)
    for node, parent in jumps:
        moved = masked(
            np.arange(tree.size) == node,
            jnp.broadcast_to(values[..., parent, None], values.shape),
            moved,
        )
    return moved


def sum_children(tree: Tree, values: Array) -> Array:
    """The sum over each node's children.

    Gathers in logarithmic depth rather than a scatter, whose order of addition varies on a GPU.
    """
    if (jumps := _jumps(tree)) is not None:
        values, node = materialized(values), np.arange(tree.size)
        following = jnp.concatenate([values[..., 1:], values[..., :1]], axis=-1)
        sums = masked(np.roll(tree.parents, -1) == node, following)
        for child, parent in jumps:
            sums += masked(node == parent, jnp.broadcast_to(values[..., child, None], values.shape))
        return materialized(sums)
    rounds, final = _summation(tree)
    for groups in rounds:
        sums = total(masked(groups >= 0, pick(values, np.maximum(groups, 0))), -2)
        values = jnp.concatenate([values, sums], axis=-1)
    return pick(
        jnp.concatenate([values, jnp.zeros_like(values[..., :1])], axis=-1),
        final % (values.shape[-1] + 1),
    )


@lru_cache(maxsize=64)
def _jumps(tree: Tree) -> list[tuple[int, int]] | None:
    """The edges that do not join consecutive nodes, if so few that a shift beats a gather."""
    nodes = np.flatnonzero(tree.parents != np.arange(tree.size) - 1)
    if tree.root != 0 or len(nodes) > _FEW_JUMPS:
        return None
    return [(int(node), int(tree.parents[node])) for node in nodes]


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
