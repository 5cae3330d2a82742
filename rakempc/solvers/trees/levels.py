"""A contraction plan as groups of like operations, with a row in a table for each datum."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from rakempc.solvers.trees.plan import Kind, plan_contraction
from rakempc.solvers.trees.tree import Indices, Tree


class Levels(NamedTuple):
    """Nodes, edges and messages have a table each. A node's row changes in place. Old edges stay,
    because the expansion reads them. Rows lie in the order of their first use, to spare the cache.
    """

    groups: Indices  # (groups, 3): a kind, and where its run of operations starts and stops
    inputs: Indices  # (operations, 3)
    output: Indices
    places: Indices  # (operations, 3): the node eliminated, its parent and its child
    edges: int
    messages: int
    node_order: Indices  # whose data each of the first rows holds
    edge_order: Indices
    root: int  # its row


@lru_cache(maxsize=64)
def levels_of(tree: Tree) -> Levels:
    plan, size = plan_contraction(tree), tree.size
    keys = np.array([(op.level, op.kind) for op in plan.operations], np.int32).reshape(-1, 2)
    order = np.lexsort(keys.T[::-1])
    kinds = keys[order, 1]
    is_edge, is_message = kinds == Kind.COMPRESS, np.isin(kinds, (Kind.RAKE, Kind.COMBINE))
    rows = np.zeros(2 * size + len(order), np.int32)
    rows[2 * size + order] = np.where(is_edge, size + np.cumsum(is_edge), np.cumsum(is_message)) - 1
    read = plan.inputs[order].ravel()
    node_order, edge_order = (_by_first_read(read - base, size) for base in (0, size))
    rows[node_order] = rows[size + edge_order] = np.arange(size)
    for k in order[kinds == Kind.ABSORB]:
        rows[2 * size + k] = rows[plan.inputs[k, 0]]
    starts = np.flatnonzero(np.diff(keys[order], axis=0, prepend=-1).any(1))
    stops = np.r_[starts, len(order)][1:]
    return Levels(
        np.c_[kinds[starts], starts, stops].astype(np.int32),
        rows[plan.inputs[order]],
        rows[2 * size + order],
        plan.places[order],
        size + int(is_edge.sum()),
        int(is_message.sum()),
        node_order,
        edge_order,
        int(rows[tree.root]),
    )


def _by_first_read(read: Indices, size: int) -> Indices:
    """0 to `size`, in the order in which they first occur in `read`."""
    seen = np.r_[read[(read >= 0) & (read < size)], np.arange(size)]
    return seen[np.sort(np.unique(seen, return_index=True)[1])].astype(np.int32)
