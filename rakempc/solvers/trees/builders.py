"""Scenario trees from the usual descriptions of what is uncertain.

A compiled problem keeps its tree, so a builder's shape follows from its sizes and not from its
odds: a branch that cannot happen is there, with probability zero. Only pruning looks at the odds,
and it can be told to keep a tree instead.

Values are an array or a pytree of arrays, such as a dict, and so can be a problem's params.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from numpy.typing import ArrayLike

from rakempc.solvers.trees.tree import Tree, require_tree

_MOST_NODES = 1_000_000
_ROUNDING = 1e-6  # by which probabilities may miss a sum of one
_LLOYD_STEPS = 50


class ScenarioTree(NamedTuple):
    tree: Tree
    probability: np.ndarray  # of reaching each node
    values: Any  # with a row for each node


def fan(
    values: Any, horizon: int, robust_horizon: int = 1, probability: ArrayLike | None = None
) -> ScenarioTree:
    """Each of the first `robust_horizon` stages branches over all rows of `values`, and each branch
    then keeps its last one. The root has the first row. By default all are equally likely."""
    _require_count("horizon", horizon, 1)
    _require_count("robust_horizon", robust_horizon, 0, horizon)
    values, count = _rows("values", values)
    odds = _distribution("probability", probability, count)

    def children(stage: int, row: int, _: float, __: int) -> list[tuple[float, int]]:
        return list(zip(odds, range(count), strict=True)) if stage <= robust_horizon else [(1, row)]

    tree, reach, rows = _grown(0, children, horizon)
    return ScenarioTree(tree, reach, jax.tree.map(lambda a: a[np.array(rows)], values))


def comb(
    before: Any,
    after: Any,
    hazard: ArrayLike,
    horizon: int,
    teeth: int | Sequence[int] | None = None,
) -> ScenarioTree:
    """A trunk on which something has not begun, and a branch for each stage at which it may.

    `hazard` is the chance that it begins in a stage if it has not yet: one number, or one for each
    of the stages from 1 to `horizon`. The trunk has the value `before`. A branch has `after`, which
    may be a function of the stages since the onset, from 0. `teeth` are the stages that branch, or
    how many of the first do. Each takes the hazard since the one before.
    """
    _require_count("horizon", horizon, 1)
    hazards = np.asarray(hazard, float)
    if hazards.shape not in ((), (horizon,)):
        raise ValueError(f"hazard has shape {hazards.shape}, expected a number or ({horizon},)")
    if not ((hazards >= 0) & (hazards <= 1)).all():
        raise ValueError(f"hazard must be from 0 to 1, got {hazards}")
    if teeth is None or isinstance(teeth, int | np.integer):
        _require_count("teeth", count := horizon if teeth is None else teeth, 0, horizon)
        teeth = range(1, count + 1)
    for stage in teeth:
        _require_count("a stage in teeth", stage, 1, horizon)
    stages, calm = sorted(set(teeth)), 1 - np.broadcast_to(hazards, horizon)
    spans = zip([0, *stages], stages, strict=False)
    stays = {stage: calm[previous:stage].prod() for previous, stage in spans}

    def children(stage: int, age: int, _: float, __: int) -> list[tuple[float, int]]:
        if age >= 0:
            return [(1, age + 1)]
        return [(stays[stage], -1), (1 - stays[stage], 0)] if stage in stays else [(1, -1)]

    tree, reach, ages = _grown(-1, children, horizon)
    by_age = [after(age) if callable(after) else after for age in range(horizon)]

    def at_nodes(*values: Any) -> np.ndarray:
        return np.array(np.broadcast_arrays(*values))[np.array(ages) + 1]

    return ScenarioTree(tree, reach, _mapped(at_nodes, before, *by_age))


def markov_chain(
    transition: ArrayLike,
    values: Any,
    start: int | ArrayLike,
    horizon: int | None = None,
    least: float = 0.01,
    *,
    tree: Tree | None = None,
) -> ScenarioTree:
    """The futures of a chain whose states have the rows of `values`, from a state or from a
    distribution over them. `transition[i, j]` is the chance to go from i to j.

    A state gets a branch of its own if the path to it has at least the probability `least`. The
    others share one, which has their mean value. So pruning changes no stage's expectation.

    With a `tree` in place of a horizon, each node's children take the likeliest states in order,
    and its last child takes all that are left.
    """
    values, count = _rows("values", values)
    matrix = np.asarray(transition, float)
    if matrix.shape != (count, count):
        raise ValueError(f"transition has shape {matrix.shape}, but values has {count} rows")
    matrix = np.array([_distribution(f"transition[{k}]", matrix[k], count) for k in range(count)])
    pure = np.eye(count)
    if np.ndim(start) == 0:
        _require_count("start", state := np.asarray(start)[()], 0, count - 1)
        start = pure[state]
    if (tree is None) == (horizon is None):
        raise ValueError("give a horizon, or else a tree whose shape is to be kept")
    if not 0 <= least <= 1:
        raise ValueError(f"least must be from 0 to 1, got {least}")

    def children(_: int, belief: np.ndarray, reach: float, wanted: Any) -> list[tuple[float, Any]]:
        ahead = belief @ matrix
        order = np.argsort(-ahead, kind="stable")
        if not wanted:
            possible = np.count_nonzero(ahead)
            wanted = min(np.count_nonzero(reach * ahead >= least) + 1, possible)
        own = [(ahead[state], pure[state]) for state in order[: wanted - 1]]
        rest = ahead * pure[order[wanted - 1 :]].sum(0)
        last = rest.sum(), (rest / rest.sum() if rest.any() else ahead)
        return [*own, *[last] * (wanted - len(own))]

    if tree is None:
        _require_count("horizon", horizon, 1)
    else:
        require_tree(tree)
    tree, reach, beliefs = _grown(_distribution("start", start, count), children, tree or horizon)
    return ScenarioTree(tree, reach, jax.tree.map(lambda a: np.tensordot(beliefs, a, 1), values))


def from_paths(
    paths: Any, branches: Sequence[int], probability: ArrayLike | None = None
) -> ScenarioTree:
    """A tree that stands for sampled `paths`, shaped (samples, stages, ...) from the root's stage.

    At stage k + 1 each node's samples are split into `branches[k]` clusters, and after the last
    entry into one. Only their values up to that stage decide, so no branch knows its future. A node
    has the mean of its samples.
    """
    paths, count = _rows("paths", paths)
    lengths = {a.shape[1:2] for a in jax.tree.leaves(paths)}
    if len(lengths) != 1 or (stages := (*lengths.pop(), 0)[0]) < 2:
        raise ValueError("paths must be shaped (samples, stages, ...), with at least two stages")
    if len(branches) >= stages:
        raise ValueError(f"branches has {len(branches)} entries for {stages - 1} stages ahead")
    for number in branches:
        _require_count("an entry of branches", number, 1)
    points = np.concatenate([a.reshape(count, stages, -1) for a in jax.tree.leaves(paths)], axis=2)
    if not np.isfinite(points).all():
        raise ValueError("paths holds NaN or infinity")
    spread = points.std((0, 1))
    points = points / np.where(spread > 0, spread, 1)

    def children(stage: int, weights: np.ndarray, _: float, __: int) -> list[tuple[float, Any]]:
        wanted = branches[stage - 1] if stage <= len(branches) else 1
        labels = _clustered(points[:, 1 : stage + 1].reshape(count, -1), weights, wanted)
        shares = sorted((weights * (labels == k) for k in range(wanted)), key=lambda w: -w.sum())
        return [(w.sum(), w / w.sum() if w.any() else weights) for w in shares]

    odds = _distribution("probability", probability, count)
    tree, reach, weights = _grown(odds, children, stages - 1)

    def means(samples: np.ndarray) -> np.ndarray:
        pairs = zip(weights, tree.depth, strict=True)
        return np.array([np.tensordot(own, samples[:, stage], 1) for own, stage in pairs])

    return ScenarioTree(tree, reach, jax.tree.map(means, paths))


def _clustered(points: np.ndarray, weights: np.ndarray, count: int) -> np.ndarray:
    """Weighted k-means from the farthest points, so that it draws no random number."""
    labels, members = np.zeros(len(points), int), weights > 0
    if count == 1:
        return labels
    points, weights = points[members], weights[members]

    def distances(centres: Any) -> np.ndarray:
        return np.stack([((points - centre) ** 2).sum(1) for centre in centres])

    centres = [weights @ points]
    while len(centres) <= count:
        centres.append(points[distances(centres[1:] or centres).min(0).argmax()])
    nearest = distances(centres := centres[1:]).argmin(0)
    for _ in range(_LLOYD_STEPS):
        for k in np.unique(nearest):
            centres[k] = np.average(points[nearest == k], 0, weights[nearest == k])
        if (nearest == (nearest := distances(centres).argmin(0))).all():
            break
    labels[members] = nearest
    return labels


def _grown(
    first: Any, children: Callable[[int, Any, float, int], list[tuple[float, Any]]], shape: Any
) -> tuple[Tree, np.ndarray, list[Any]]:
    """The tree, and each node's probability and state. `shape` is a horizon, or the tree to fill.

    `children` gets their stage, their parent's state and probability, and how many the tree has
    room for, or else 0. It gives each one's conditional probability and state.
    """
    if isinstance(shape, Tree):
        reach, states = np.ones(shape.size), [first] * shape.size
        for node in (node for node in shape.top_down if shape.children[node]):
            below = shape.children[node]
            found = children(shape.depth[node] + 1, states[node], reach[node], len(below))
            for child, (odds, state) in zip(below, found, strict=True):
                reach[child], states[child] = reach[node] * odds, state
        return shape, reach, states
    nodes = [(-1, 0, 1.0, first)]
    for node, (_, stage, p, state) in enumerate(nodes):
        if len(nodes) > _MOST_NODES:
            raise ValueError(f"the tree would have more than {_MOST_NODES:,} nodes: branch less")
        if stage < shape:
            nodes += [(node, stage + 1, p * q, s) for q, s in children(stage + 1, state, p, 0)]
    parents, _, probability, kept = zip(*nodes, strict=True)
    return Tree(parents), np.array(probability), list(kept)


def _mapped(function: Callable[..., Any], *values: Any) -> Any:
    """A list of numbers is one array, and no pytree."""
    return jax.tree.map(function, *values, is_leaf=lambda value: isinstance(value, list))


def _rows(name: str, values: Any) -> tuple[Any, int]:
    values = _mapped(np.asarray, values)
    counts = {a.shape[:1] for a in jax.tree.leaves(values)}
    if len(counts) != 1 or counts <= {(), (0,)}:
        shapes = [a.shape for a in jax.tree.leaves(values)]
        raise ValueError(f"{name} must be arrays with equally many rows, but has shapes {shapes}")
    return values, counts.pop()[0]


def _distribution(name: str, given: ArrayLike | None, count: int) -> np.ndarray:
    odds = np.full(count, 1 / count) if given is None else np.asarray(given, float)
    if odds.shape != (count,):
        raise ValueError(f"{name} has shape {odds.shape}, expected ({count},)")
    if not ((odds >= 0).all() and abs(odds.sum() - 1) <= _ROUNDING):
        raise ValueError(f"{name} must not be negative and must add up to 1, got {odds}")
    return odds / odds.sum()


def _require_count(name: str, number: Any, least: int, most: float = np.inf) -> None:
    if not (isinstance(number, int | np.integer) and least <= number <= most):
        span = f"from {least}" + f" to {most}" * (most < np.inf)
        raise ValueError(f"{name} must be a whole number {span}, got {number!r}")
