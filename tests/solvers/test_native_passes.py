"""The native passes over a tree, beside plain loops over its nodes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from native import FILLINGS, assert_close, assert_same_bits, natively

from rakempc.solvers import Tree
from rakempc.solvers.backends.passes import each, sum_children, sweep_up

PARENTS = {
    "root": [-1],
    "chain": [-1, 0, 1, 2, 3],
    "star": [-1, 0, 0, 0, 0, 0],
    "forks": [-1, 0, 0, 1, 1, 2, 2, 3, 3],
    "paths": [-1, 0, 1, 1, 1, 2, 3, 4, 5, 6, 7, 8, 8, 9, 10, 11, 12, 13, 14, 15],
}


def with_known_fields(x):
    """The compiler stores no constant and no twin, so it must know which of them survive a sum."""
    return jnp.stack([x[0], 1.0, 0.0, x[0], x[1]])


@pytest.mark.parametrize("shape", PARENTS)
def test_sums_over_children_and_subtrees(shape):
    parents = PARENTS[shape]
    tree = Tree(parents)
    batch = np.random.default_rng(0).normal(size=(3, tree.size, 2))

    def sums(x):
        rows = each(with_known_fields, x)
        below = sweep_up(tree, lambda below, row: (below + row, below), rows[0], rows)
        return sum_children(tree, rows), below

    rows = np.asarray(jax.vmap(jax.vmap(with_known_fields))(batch))
    children, subtrees = np.zeros_like(rows), np.zeros_like(rows)
    for node in range(tree.size - 1, 0, -1):
        children[:, parents[node]] += rows[:, node]
        subtrees[:, parents[node]] += rows[:, node] + subtrees[:, node]
    found = [jax.vmap(natively(sums, filling))(batch) for filling in FILLINGS]
    assert_close(found[0], (children, subtrees), floor=1e-14)
    assert_same_bits(*found)
