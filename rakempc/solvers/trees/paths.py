"""A tree as the paths between its forks, in rounds. No path needs another of its own round."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from rakempc.solvers.trees.tree import Indices, Tree

_FEW_LEAVES = 0.25  # of the nodes


class Paths(NamedTuple):
    """Children come before their parents. A span is a first index and the one after the last."""

    rounds: Indices  # spans of paths
    nodes: Indices  # path after path, each from its lower end
    children: Indices  # path after path, the paths that hang from it
    spans: Indices  # each path's, of `nodes` and of `children`


@lru_cache(maxsize=32)
def paths_of(tree: Tree) -> Paths:
    members: dict[int, list[int]] = {}  # by a path's top node
    turn: dict[int, int] = {}
    for node in reversed(tree.top_down):
        below = tree.children[node]
        if len(below) == 1:
            members[node], turn[node] = members.pop(below[0]), turn[below[0]]
        else:
            members[node], turn[node] = [], max((turn[child] + 1 for child in below), default=0)
        members[node].append(node)
    tops = sorted(members, key=lambda top: (turn[top], top))
    number = {top: k for k, top in enumerate(tops)}
    nodes = [members[top] for top in tops]
    children = [[number[child] for child in tree.children[path[0]]] for path in nodes]
    return Paths(
        _spans(np.bincount([turn[top] for top in tops])),
        np.concatenate(nodes, dtype=np.int32),
        np.array([child for own in children for child in own], np.int32),
        np.hstack([_spans(np.array(list(map(len, parts)))) for parts in (nodes, children)]),
    )


def is_mostly_paths(tree: Tree) -> bool:
    return bool(tree.is_leaf.sum() - 1 < _FEW_LEAVES * tree.size)


def _spans(sizes: np.ndarray) -> Indices:
    return np.stack([sizes.cumsum() - sizes, sizes.cumsum()], axis=1, dtype=np.int32)
