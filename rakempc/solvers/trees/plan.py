"""The static rake-compress schedule of a tree: who is eliminated, how, and at which level.

A rake removes a leaf and sends its parent a message. A compression removes a node with one child,
and joins its two edges into one. Rounds of both shrink any tree to its root in O(log N) levels, and
no operation needs another of its own level. The plan depends on the tree alone, so one serves every
algebra that is contracted over it.
"""

import math
from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from rakempc.solvers.trees.tree import Indices, Tree


class Kind(IntEnum):
    RAKE = 0  # (edge, leaf) -> message
    COMBINE = 1  # (message, message) -> message
    ABSORB = 2  # (node, message) -> node
    COMPRESS = 3  # (upper edge, node, lower edge) -> edge


class Operation(NamedTuple):
    """One primitive. Data are numbered: node j is j, the edge into j is N + j, and the output of
    operation k is 2N + k."""

    kind: Kind
    inputs: tuple[int, ...]
    level: int
    node: int = -1  # the node eliminated, with its neighbours at that moment
    parent: int = -1
    child: int = -1


@dataclass(frozen=True)
class PlanStatistics:
    nodes: int
    rakes: int
    combinations: int
    absorptions: int
    compressions: int
    levels: int
    removed_per_round: tuple[int, ...]

    @property
    def eliminations(self) -> int:
        return self.rakes + self.compressions

    @property
    def rounds(self) -> int:
        return len(self.removed_per_round)

    @property
    def level_bound(self) -> int:
        """The paper's bound D_N on `levels`."""
        rounds = math.ceil(math.log(self.nodes, 1.5))
        return math.floor(math.log2(2 * self.nodes - 1) + rounds * math.log2(36))


@dataclass(frozen=True, eq=False)
class Plan:
    tree: Tree
    operations: tuple[Operation, ...]
    root_datum: int
    statistics: PlanStatistics

    @cached_property
    def inputs(self) -> Indices:
        """The inputs of each operation, padded to three."""
        return np.array([(*op.inputs, 0)[:3] for op in self.operations], np.int32).reshape(-1, 3)

    @cached_property
    def places(self) -> Indices:
        """The node, parent and child of each operation."""
        return np.array([op[3:] for op in self.operations], np.int32).reshape(-1, 3)


@lru_cache(maxsize=64)
def plan_contraction(tree: Tree) -> Plan:
    """Plan the contraction of `tree` to its root, in time linear in its size per round."""
    planner = _Planner(tree)
    alive, removed = tree.top_down[1:], []
    while alive:
        survivors = planner.compress_chains(planner.rake_leaves(alive))
        removed.append(len(alive) - len(survivors))
        alive = survivors
    counts = [0] * len(Kind)
    for operation in planner.operations:
        counts[operation.kind] += 1
    rakes, combinations, absorptions, compressions = counts
    statistics = PlanStatistics(
        tree.size,
        rakes,
        combinations,
        absorptions,
        compressions,
        max(planner.level),
        tuple(removed),
    )
    return Plan(tree, tuple(planner.operations), planner.node_datum[tree.root], statistics)


class _Planner:
    """The partly contracted tree, and the operations that led to it."""

    def __init__(self, tree: Tree) -> None:
        self.parent: list[int] = tree.parents.tolist()
        self.degree = [len(children) for children in tree.children]
        self.sibling_rank = list(range(tree.size))
        self.node_datum = list(range(tree.size))
        self.edge_datum = list(range(tree.size, 2 * tree.size))
        self.level = [0] * (2 * tree.size)
        self.operations: list[Operation] = []

    def emit(self, kind: Kind, inputs: tuple[int, ...], *place: int) -> int:
        level = 1 + max([self.level[datum] for datum in inputs])
        self.operations.append(Operation(kind, inputs, level, *place))
        self.level.append(level)
        return len(self.level) - 1

    def rake_leaves(self, alive: list[int]) -> list[int]:
        survivors = [node for node in alive if self.degree[node]]
        leaves = [node for node in alive if not self.degree[node]]
        inbox: dict[int, list[int]] = {}
        for leaf in sorted(leaves, key=self.sibling_rank.__getitem__):
            parent = self.parent[leaf]
            inputs = (self.edge_datum[leaf], self.node_datum[leaf])
            inbox.setdefault(parent, []).append(self.emit(Kind.RAKE, inputs, leaf, parent))
        for parent, messages in inbox.items():
            self.degree[parent] -= len(messages)
            inputs = (self.node_datum[parent], self.reduce(messages))
            self.node_datum[parent] = self.emit(Kind.ABSORB, inputs)
        return survivors

    def reduce(self, messages: list[int]) -> int:
        """Combine siblings in order along their Shannon-Fano-Elias trie, late ones near the top."""
        if len(messages) == 1:
            return messages[0]
        weights = [1 << self.level[message] for message in messages]
        total, before, codes = sum(weights), 0, []
        for weight in weights:
            codes.append(((2 * before + weight) << total.bit_length()) // total)
            before += weight
        # Neighbours whose codes part at a lower bit meet deeper in the trie, so they go first.
        partial: list[int] = []
        partings: list[float] = []
        for index, message in enumerate(messages):
            last = index + 1 == len(messages)
            parting = math.inf if last else (codes[index] ^ codes[index + 1]).bit_length()
            while partings and partings[-1] < parting:
                partings.pop()
                message = self.emit(Kind.COMBINE, (partial.pop(), message))
            partial.append(message)
            partings.append(parting)
        return partial[0]

    def compress_chains(self, alive: list[int]) -> list[int]:
        """Choose centres from the top down, so the depth does not depend on the labelling."""
        only_child = {self.parent[node]: node for node in alive}
        survivors, kept = [], set()
        for node in alive:
            if self.degree[node] != 1 or node in kept:
                survivors.append(node)
                continue
            parent, child = self.parent[node], only_child[node]
            inputs = (self.edge_datum[node], self.node_datum[node], self.edge_datum[child])
            self.edge_datum[child] = self.emit(Kind.COMPRESS, inputs, node, parent, child)
            self.parent[child] = parent
            self.sibling_rank[child] = self.sibling_rank[node]
            kept.add(child)
        return survivors
