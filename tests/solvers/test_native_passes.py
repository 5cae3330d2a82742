"""The native passes over a tree, beside plain loops over its nodes."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from native import assert_close, on_both

from rakempc.solvers import Tree
from rakempc.solvers.backends.passes import (
    at_parent,
    each,
    largest,
    repeat,
    sum_children,
    summed,
    sweep_down,
    sweep_up,
)

pytestmark = pytest.mark.usefixtures("both_targets")
PARENTS = {
    "root": [-1],
    "chain": [-1, 0, 1, 2, 3],
    "star": [-1, 0, 0, 0, 0, 0],
    "wide": [-1, *[0] * 300, *[1] * 17, *range(2, 30)],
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
    assert_close(on_both(sums, batch), (children, subtrees), floor=1e-13)


def test_sweeps_down_from_the_root():
    for parents in PARENTS.values():
        batch = np.random.default_rng(0).normal(size=(2, len(parents)))
        expected = batch.copy()
        for node in range(1, len(parents)):
            expected[:, node] += expected[:, parents[node]]

        def totals(x, parents=parents):
            return sweep_down(Tree(parents), lambda above, own: (above + own, None), x[0], x)[0]

        assert_close(on_both(totals, batch), expected)


@pytest.mark.parametrize("count", [33, 128, 1001, 5000])
def test_long_reductions_lose_no_term(count):
    batch = np.random.default_rng(0).integers(-99, 99, (2, count)).astype(float)
    found = on_both(lambda x: each(lambda v: (summed(v), largest(-v)), x), batch)
    np.testing.assert_array_equal(found, [batch.sum(1), -batch.min(1)])


def test_a_loop_whose_state_is_kept_replaced_or_passed_on_by_turns():
    """Its buffers trade places, it has a field that never changes, and its passes can be fused."""
    tree = Tree(PARENTS["paths"])

    def iterated(each, at_parent, repeat, switch, x, slope):
        def look(state):
            count, x = state
            new, constant = each(lambda a, b, s: (a / 2 + b / 3, 2 * s + 1), x, at_parent(x), slope)
            return count < 7 + (slope[0] > 0), (each(lambda a, c: a * c / 4, new, constant), new)

        def move(state, found):
            ways = [lambda: found[0], lambda: state[1], lambda: found[1], lambda: found[0] + 1]
            return state[0] + 1, switch(state[0] % 4, ways)

        return repeat(look, move, (np.int32(0), x))

    def plain_repeat(look, move, state):
        while (looked := look(state))[0]:
            state = move(state, looked[1])
        return state, looked[1]

    plain = lambda f, *a: f(*a), lambda x: x[tree.parent_or_self], plain_repeat, lambda k, w: w[k]()
    ours = each, partial(at_parent, tree), repeat, lax.switch
    x, slope = np.random.default_rng(0).normal(size=(2, 6, tree.size))
    expected = [iterated(*plain, *member) for member in zip(x, slope, strict=True)]
    expected = jax.tree.map(lambda *a: np.stack(a), *expected)
    assert_close(on_both(partial(iterated, *ours), x, slope), expected, floor=1e-14)
