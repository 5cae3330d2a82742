"""The order of a sequential sweep: children first and the largest subtree first, so that at most
log2 N + 1 partial sums are alive. They live on a stack, whose slot 0 holds zeros throughout."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from rakempc.solvers.trees.tree import Indices, Tree


class Visits(NamedTuple):
    node: Indices
    target: Indices  # the slot that collects the siblings' sum
    adds_to: Indices  # the same slot, or the slot of zeros for the first sibling
    source: Indices  # the slot with the sum of the node's children

    @property
    def slots(self) -> int:
        return int(self.target.max()) + 1


@lru_cache(maxsize=64)
def visits_of(tree: Tree) -> Visits:
    weight = [1] * tree.size
    for node in reversed(tree.top_down):
        weight[node] += sum(weight[child] for child in tree.children[node])
    rows, pending = [], [(tree.root, 1, 1, 0)]
    while pending:
        node, slot, target, adds_to = pending.pop()
        children = sorted(tree.children[node], key=weight.__getitem__, reverse=True)
        rows.append((node, target, adds_to, slot if children else 0))
        pending += [(child, slot, slot, 0) for child in children[:1]]
        pending += [(child, slot + 1, slot, slot) for child in children[1:]]
    return Visits(*np.array(rows[::-1], np.int32).T)
