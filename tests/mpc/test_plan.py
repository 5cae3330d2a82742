import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import random_tree

from rakempc.solvers import Algebra, Expansion, Tree, contract, expand, family, plan_contraction
from rakempc.solvers.backends.xla.portable import as_for_gpu
from rakempc.solvers.backends.xla.tiling import tile_plan
from rakempc.solvers.lqr.batched_blocks import mm
from rakempc.solvers.trees.plan import Kind

PAPER_LEVELS = {
    "balanced": (10, 16, 22, 28, 34),
    "comb": (11, 17, 23, 29, 35),
    "star": (6, 8, 10, 12, 14),
    "chain": (8, 12, 16, 20, 24),  # 2 log2 N
}


@pytest.mark.parametrize(
    ("parents", "cause"),
    [
        ([-1, 2, 1], "cycle"),
        ([-1, 1], "cycle"),
        ([1, 0], "no root"),
        ([-1, 0, -1], "2 roots"),
        ([-1, 5], "out of range"),
        ([-1, -2], "out of range"),
        ([], "non-empty"),
        ([[-1, 0]], "1-D"),
        ([-1, 0.5], "integers"),
    ],
)
def test_malformed_parents_name_the_cause(parents, cause):
    with pytest.raises(ValueError, match=cause):
        Tree(parents)


@pytest.mark.parametrize("name", PAPER_LEVELS)
def test_levels_are_within_the_papers_table(name):
    for size, levels in zip((16, 64, 256, 1024, 4096), PAPER_LEVELS[name], strict=True):
        assert plan_contraction(family(name, size)).statistics.levels <= levels


@pytest.mark.parametrize("seed", range(40))
def test_plan_properties(seed):
    rng = np.random.default_rng(seed)
    tree = random_tree(int(rng.integers(1, 600)), rng, reach=int(rng.choice([1, 2, 5, 1000])))
    plan = plan_contraction(tree)
    stats, alive = plan.statistics, tree.size
    assert stats.eliminations == tree.size - 1
    assert stats.combinations == stats.rakes - stats.absorptions
    for removed in stats.removed_per_round:
        assert removed >= math.ceil(alive / 3)
        alive -= removed
    assert alive == 1
    assert stats.levels <= stats.level_bound
    level = [0] * (2 * tree.size) + [op.level for op in plan.operations]
    assert all(op.level == 1 + max(level[i] for i in op.inputs) for op in plan.operations)
    assert sum(len(stage.kinds) for stage in tile_plan(plan)) <= 4 * stats.levels + 64


def test_a_late_sibling_stays_near_the_top_of_the_reduction():
    # A balanced subtree and 32 chains finish in the same round, but at very different levels.
    deep = family("balanced", 255).parents
    parents = [-1, *np.where(deep < 0, 0, deep + 1)]
    for _ in range(32):
        first = len(parents)
        parents += [0, *range(first, first + 127)]
    plan = plan_contraction(Tree(parents))
    first_output = 2 * len(parents)

    def rake_levels(datum):
        op = plan.operations[datum - first_output]
        if op.kind is Kind.RAKE:
            return [op.level]
        return [level for i in op.inputs for level in rake_levels(i)]

    for op in plan.operations:
        if op.kind is Kind.ABSORB:
            weight = sum(2**level for level in rake_levels(op.inputs[1]))
            assert (
                plan.operations[op.inputs[1] - first_output].level
                <= math.ceil(math.log2(weight)) + 1
            )


def test_huge_trees_need_no_recursion():
    assert plan_contraction(family("chain", 100_000)).statistics.eliminations == 99_999


@pytest.mark.parametrize("seed", range(2))
def test_siblings_combine_in_order(seed):
    """Matrix products do not commute. All leaves are at depth two, so siblings share a round."""
    rng = np.random.default_rng(seed)
    parents = np.r_[-1, np.zeros(7, int), 1 + rng.permutation(np.r_[0:7, rng.integers(0, 7, 60)])]
    tree = Tree(parents)
    nodes, edges = np.eye(3) + 0.2 * rng.normal(size=(2, tree.size, 3, 3))
    algebra = Algebra(mm, mm, mm, lambda upper, node, lower: mm(upper, mm(node, lower)))

    def product(node):
        factors = [edges[child] @ product(child) for child in tree.children[node]]
        return np.linalg.multi_dot([np.eye(3), nodes[node], *factors])

    root = jax.jit(lambda: contract(plan_contraction(tree), algebra, nodes, edges)[0])()
    np.testing.assert_allclose(root, product(0), rtol=1e-10)


@pytest.mark.parametrize("compiled", [jax.jit, as_for_gpu])
@pytest.mark.parametrize("size", [1, 2, 300])
def test_contract_and_expand_carry_mixed_pytrees(size, compiled):
    """Count each subtree in integers on the way up, and sum path lengths on the way down."""
    rng = np.random.default_rng(size)
    tree, length = random_tree(size, rng), rng.random(size)
    algebra = Algebra(
        rake=lambda edge, leaf: edge["between"] + leaf,
        combine=jnp.add,
        absorb=jnp.add,
        compress=lambda a, node, b: {
            "between": a["between"] + node + b["between"],
            "length": a["length"] + b["length"],
        },
    )
    expansion = Expansion(
        rake=lambda edge, leaf, above: (leaf, above[1] + edge["length"]),
        compress=lambda a, node, b, above, below: (
            node + b["between"] + below[0],
            above[1] + a["length"],
        ),
    )

    @compiled
    def run(length):
        plan, edges = plan_contraction(tree), {"between": np.zeros(size, int), "length": length}
        root, tape = contract(plan, algebra, np.ones(size, int), edges)
        return expand(plan, expansion, tape, (root, jnp.float64(0)))

    count, distance = np.ones(size, int), np.zeros(size)
    for node in tree.top_down[:0:-1]:
        count[tree.parents[node]] += count[node]
    for node in tree.top_down[1:]:
        distance[node] = distance[tree.parents[node]] + length[node]
    found = run(length)
    np.testing.assert_array_equal(found[0], count)
    np.testing.assert_allclose(found[1], distance)
