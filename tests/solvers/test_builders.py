"""The builders of scenario trees, against the processes that they stand for."""

import itertools

import numpy as np
import pytest

from rakempc.solvers import comb, family, fan, from_paths, markov_chain

CHAIN = np.array([[0.9, 0.08, 0.02], [0.5, 0.5, 0.0], [0.3, 0.3, 0.4]])
PRICES = np.array([1.0, 4.0, 9.0])


def paths_of(built):
    """The probability of each sequence of values after the root's."""
    (tree, probability, values), found = built, {}
    for node, children in enumerate(tree.children):
        assert not children or probability[children].sum() == pytest.approx(probability[node])
    for leaf in np.flatnonzero(tree.is_leaf):
        path = [leaf]
        while tree.depth[path[-1]] > 1:
            path.append(tree.parents[path[-1]])
        key = tuple(values[path[::-1]].round(9).tolist())
        found[key] = found.get(key, 0) + probability[leaf]
    return {key: p for key, p in found.items() if p}


def stage_means(built):
    return np.bincount(built.tree.depth, built.probability * built.values)


def test_a_fan_branches_within_its_robust_horizon():
    odds = {1.0: 0.2, 5.0: 0.8}
    expected = {(a, b, b, b): odds[a] * odds[b] for a in odds for b in odds}
    assert paths_of(fan([1.0, 5.0], 4, 2, [0.2, 0.8])) == pytest.approx(expected)
    tree, probability, values = fan({"a": [1, 2, 3], "b": np.eye(3)}, 20)
    assert (tree.size, values["b"].shape, values["a"][0]) == (61, (61, 3), 1)
    np.testing.assert_allclose(probability[1:], 1 / 3)
    assert fan([7, 8], 5, 0).tree == family("chain", 6)


def test_a_comb_has_each_onset_with_its_probability():
    built = comb(0.0, lambda age: 8 * 0.5**age, [0.1, 0.0, 0.5], 3)
    assert paths_of(built) == pytest.approx({(8, 4, 2): 0.1, (0, 0, 8): 0.45, (0, 0, 0): 0.45})
    assert built.tree == comb(0.0, 1.0, 0.3, 3).tree
    late = comb(0.0, 1.0, 0.1, 4, teeth=[1, 3])
    assert paths_of(late) == pytest.approx(
        {(1, 1, 1, 1): 0.1, (0, 0, 1, 1): 0.9 * 0.19, (0, 0, 0, 0): 0.9**3}
    )
    assert comb({"p": [0, 1]}, {"p": [2, 3]}, 0.1, 5, teeth=2).values["p"].shape == (15, 2)


def test_a_whole_markov_chain_has_every_path():
    expected = {}
    for states in itertools.product(range(3), repeat=3):
        if p := CHAIN[[0, *states[:-1]], states].prod():
            expected[tuple(PRICES[list(states)])] = p
    assert paths_of(markov_chain(CHAIN, PRICES, 0, 3, least=0)) == pytest.approx(expected)


@pytest.mark.parametrize("start", [0, 1, [0.2, 0.3, 0.5]])
def test_pruning_and_a_given_shape_keep_each_stages_mean(start):
    belief = np.eye(3)[start] if np.ndim(start) == 0 else np.array(start)
    means = [belief @ np.linalg.matrix_power(CHAIN, k) @ PRICES for k in range(13)]
    sizes = []
    for least in (0.002, 0.05, 1):
        built = markov_chain(CHAIN, PRICES, start, 12, least)
        np.testing.assert_allclose(stage_means(built), means)
        assert len(paths_of(built)) <= 12 / least
        sizes.append(built.tree.size)
    assert sizes[0] > sizes[1] > sizes[2] == 13
    for shape in (comb(0, 0, 0, 12).tree, fan(range(5), 12, 2).tree):
        built = markov_chain(CHAIN, PRICES, start, tree=shape)
        assert built.tree is shape
        assert sum(paths_of(built).values()) == pytest.approx(1)
        np.testing.assert_allclose(stage_means(built), means)


def test_sampled_paths_give_back_the_tree_that_they_came_from():
    rng, truth = np.random.default_rng(0), {(1, 0, 0): 0.5, (1, 5, 5): 0.2, (9, 9, 3): 0.3}
    drawn = rng.choice(3, 4000, p=list(truth.values()))
    paths = np.c_[np.zeros(4000), np.array(list(truth))[drawn]]
    built = from_paths(paths, [2, 2])
    assert paths_of(built) == pytest.approx(
        dict(zip(truth, np.bincount(drawn) / 4000, strict=True))
    )
    assert built.tree == from_paths(rng.normal(size=(3, 4)), [2, 2]).tree


def test_no_branch_of_sampled_paths_knows_its_future():
    steps = np.random.default_rng(0).normal(size=(20000, 4))
    steps[:, 0], weights = 0, np.random.default_rng(1).dirichlet(np.ones(20000))
    built = from_paths(walks := steps.cumsum(1), [2], weights)
    np.testing.assert_allclose(stage_means(built), weights @ walks, atol=1e-12)
    # Each half of a random walk stays at the mean of a half-normal.
    np.testing.assert_allclose(abs(built.values[1:]), (2 / np.pi) ** 0.5, atol=0.05)


@pytest.mark.parametrize(
    ("build", "said"),
    [
        (lambda: fan([1, 2], 3, 4), "robust_horizon must be a whole number from 0 to 3"),
        (lambda: fan([1, 2], 2.5), "horizon must be a whole number"),
        (lambda: fan([], 3), "equally many rows"),
        (lambda: fan({"a": [1], "b": [1, 2]}, 3), "equally many rows"),
        (lambda: fan([1, 2], 3, 1, [0.5, 0.6]), "add up to 1"),
        (lambda: comb(0, 1, 1.5, 3), "hazard must be from 0 to 1"),
        (lambda: comb(0, 1, [0.1, 0.2], 3), "hazard has shape"),
        (lambda: comb(0, 1, 0.1, 3, [4]), "a stage in teeth"),
        (lambda: markov_chain(CHAIN.T, PRICES, 0, 3), r"transition\[0\]"),
        (lambda: markov_chain(CHAIN, PRICES[:2], 0, 3), "values has 2 rows"),
        (lambda: markov_chain(CHAIN, PRICES, 3, 3), "start must be a whole number from 0 to 2"),
        (lambda: markov_chain(CHAIN, PRICES, 0), "give a horizon"),
        (lambda: from_paths(np.ones(5), []), "samples, stages"),
        (lambda: from_paths(np.ones((5, 2)), [2, 2]), "2 entries for 1 stages"),
        (lambda: from_paths(np.full((5, 2), np.nan), [2]), "NaN"),
    ],
)
def test_a_mistake_is_named(build, said):
    with pytest.raises(ValueError, match=said):
        build()
