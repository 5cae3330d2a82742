"""The fixed shape of the scenario tree.

A comb has a trunk on which nothing new has begun, and short teeth for what may begin at each of its
first steps. Level d of a fan reveals the mode of the d-th most relevant road user, and its children
take that user's modes from the likeliest down. Who and what these are changes at every step; the
shape does not, so nothing recompiles.
"""

import heapq
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from rakempc.mpc.settings import COMB, MODES, TreeShape, tooth_offsets
from rakempc.solvers import Tree


class Layout(NamedTuple):
    """What a compiled controller is specific to."""

    steps: int
    depth: int  # how many road users have all their intents planned for, branching or not
    branch_stages: tuple[int, ...]
    commit_stage: int  # until here a manoeuvre is common to all branches
    width: int
    max_nodes: int
    walls: int  # collision constraints at each node, which is the key `tree.slots`
    parents: tuple[int, ...] | None = None  # if a rule has a tree of its own
    teeth: int = 0  # of a comb, for dangers. One more is for a driver who gives way
    ways: int = 1

    @property
    def tooth_stages(self) -> np.ndarray:
        """(teeth + 1, nodes of each) where on the trunk's steps they lie."""
        offsets = tooth_offsets(self.steps, self.teeth)
        return np.append(np.arange(self.teeth) + 1, max(self.teeth // 2, 1))[:, None] + offsets


def layout_of(shape: TreeShape, branching: bool = True) -> Layout:
    stages: list[int] = []
    for time in shape.branch_times[: shape.depth]:
        stages.append(max(round(time * shape.steps / shape.horizon), 1 + max(stages, default=0)))
    stages = [stage for stage in stages if stage <= shape.steps]
    commit = stages[0] if stages else max(shape.steps // 8, 1)
    chain = Layout(
        shape.steps, shape.depth, (), commit, 1, shape.steps + 1, shape.slots, ways=shape.ways
    )
    if branching and shape.shape == COMB:
        teeth = shape.comb_teeth
        if not 0 < teeth < shape.steps:
            raise ValueError(f"a comb of {shape.steps} steps cannot have {teeth} teeth")
        return chain_layout("guarded", shape)._replace(teeth=teeth)
    if not branching or shape.width == 1 or not stages:
        return chain
    return chain._replace(branch_stages=tuple(stages), width=shape.width, max_nodes=shape.max_nodes)


def chain_layout(kind: str, shape: TreeShape) -> Layout:
    """Of a policy that does not branch. `guarded` plans for all the modes of no one."""
    return layout_of(replace(shape, depth=0) if kind == "guarded" else shape, branching=False)


@dataclass(frozen=True, eq=False)
class Topology:
    """Nodes 0 to `steps` are the likeliest scenario."""

    layout: Layout
    tree: Tree
    possible: np.ndarray  # (levels, MODES, nodes): the ranks of mode that a node allows
    branch: np.ndarray  # (nodes,) a node's tooth, or its child of the first branching

    @cached_property
    def stage(self) -> np.ndarray:
        """How many of the first scenario's steps have passed at each node."""
        if not self.layout.teeth:
            return self.tree.depth
        return np.append(np.arange(self.layout.steps + 1), self.layout.tooth_stages)

    @cached_property
    def tooth_nodes(self) -> np.ndarray:
        """(teeth + 1, nodes of each) of a comb."""
        return np.arange(self.layout.steps + 1, self.tree.size).reshape(self.layout.teeth + 1, -1)

    @cached_property
    def passes(self) -> np.ndarray:
        """(scenarios, nodes): whether the way to each leaf leads through the node."""
        nodes: np.ndarray = np.flatnonzero(self.tree.is_leaf)
        found = np.zeros((len(nodes), self.tree.size), bool)
        for _ in range(self.tree.height + 1):
            found[np.arange(len(nodes)), nodes] = True
            nodes = self.tree.parent_or_self[nodes]
        return found

    @cached_property
    def successor(self) -> np.ndarray:
        """Each node's likeliest child; a leaf is its own."""
        return np.array([(c or [node])[0] for node, c in enumerate(self.tree.children)], np.int32)


@lru_cache(maxsize=32)
def build_topology(layout: Layout) -> Topology:
    if layout.teeth:
        return _comb(layout)
    if layout.parents:
        return _of_own_tree(layout, Tree(layout.parents))
    histories, stages = _histories(layout), layout.branch_stages
    parents, possible, branch = [], [], []
    pending: list[tuple[tuple[int, ...], int, np.ndarray]] = [
        ((), -1, np.ones((len(stages), MODES), bool))
    ]
    while pending:
        history, parent, allowed = pending.pop()
        level = len(history)
        first = (0, *stages)[level]
        end = (*stages, layout.steps + 1)[level]
        for _ in range(first, end):
            parents.append(parent)
            possible.append(allowed)
            branch.append(history[0] if history else 0)
            parent = len(parents) - 1
        ranks = [rank for rank in range(layout.width) if (*history, rank) in histories]
        for rank in reversed(ranks):
            narrowed = allowed.copy()
            is_last = rank == ranks[-1]
            narrowed[level] = np.arange(MODES) >= rank if is_last else np.arange(MODES) == rank
            pending.append(((*history, rank), parent, narrowed))
    return Topology(layout, Tree(parents), np.stack(possible, axis=-1), np.array(branch))


def _comb(layout: Layout) -> Topology:
    """A tooth's first node has the state of the trunk's at that stage, and knows more."""
    parents, branch = list(range(-1, layout.steps)), [0] * (layout.steps + 1)
    for tooth, stages in enumerate(layout.tooth_stages, 1):
        parents += [stages[0] - 1, *range(len(parents), len(parents) + len(stages) - 1)]
        branch += [tooth] * len(stages)
    possible = np.zeros((0, MODES, len(parents)), bool)
    return Topology(layout, Tree(parents), possible, np.array(branch))


def _of_own_tree(layout: Layout, tree: Tree) -> Topology:
    branch, heads = np.zeros(tree.size, int), tree.depth == layout.commit_stage
    branch[heads] = np.arange(heads.sum())
    for stage in range(layout.commit_stage + 1, layout.steps + 1):
        branch[tree.depth == stage] = branch[tree.parents[tree.depth == stage]]
    return Topology(layout, tree, np.zeros((0, MODES, tree.size), bool), branch)


def _histories(layout: Layout) -> set[tuple[int, ...]]:
    """Add scenarios, those with the likeliest ranks first, while the node budget lasts."""
    depth = len(layout.branch_stages)
    kept = set[tuple[int, ...]]()
    queue, nodes = [(0, 0, (0,) * depth)], 0
    while queue:
        cost, level, scenario = heapq.heappop(queue)
        # A scenario leaves the ones before it at its last nonzero rank.
        added = layout.steps + 1 - (layout.branch_stages[level] if any(scenario) else 0)
        if nodes and nodes + added > layout.max_nodes:
            continue
        nodes += added
        kept.update(scenario[: k + 1] for k in range(depth))
        for later in range(level, depth):
            if scenario[later] + 1 < layout.width:
                bumped = (*scenario[:later], scenario[later] + 1, *scenario[later + 1 :])
                heapq.heappush(queue, (cost + 1, later, bumped))
    return kept
