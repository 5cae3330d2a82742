"""The order of a sequential sweep: children first and the largest subtree first, so that at most
log2 N + 1 partial sums are alive. They live on a stack, whose level 0 holds zeros throughout."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from rakempc.solvers.trees.tree import Indices, Tree


class Visits(NamedTuple):
    node: Indices
    target: Indices  # the level that collects the siblings' sum
    adds_to: Indices  # the same level, or the level of zeros for the first sibling
    source: Indices  # the level with the sum of the node's children

    @property
    def height(self) -> int:
        return int(self.target.max()) + 1


@lru_cache(maxsize=64)
def visits_of(tree: Tree) -> Visits:
    weight = [1] * tree.size
    for node in reversed(tree.top_down):
        weight[node] += sum(weight[child] for child in tree.children[node])
    rows, pending = [], [(tree.root, 1, 1, 0)]
    while pending:
        node, level, target, adds_to = pending.pop()
        children = sorted(tree.children[node], key=weight.__getitem__, reverse=True)
        rows.append((node, target, adds_to, level if children else 0))
        pending += [(child, level, level, 0) for child in children[:1]]
        pending += [(child, level + 1, level, level) for child in children[1:]]
    return Visits(*np.array(rows[::-1], np.int32).T)
