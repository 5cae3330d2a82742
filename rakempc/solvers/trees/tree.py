"""Rooted trees given by a parent array."""

from functools import cached_property
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray

Indices = NDArray[np.int32]
Controls = Literal["edge", "node"]


class Tree:
    """An immutable rooted tree. `parents[j]` is the parent of node j, and -1 marks the root.

    Trees with equal parent arrays are equal, so they share plans and compiled programs.
    """

    def __init__(self, parents: ArrayLike) -> None:
        self.parents = _checked(parents)
        self.size = len(self.parents)
        self.root = int(np.argmin(self.parents))
        self.children: list[list[int]] = [[] for _ in range(self.size)]
        for node, parent in enumerate(self.parents.tolist()):
            if parent >= 0:
                self.children[parent].append(node)
        self.top_down = [self.root]
        for node in self.top_down:
            self.top_down.extend(self.children[node])
        if len(self.top_down) < self.size:
            raise ValueError(f"parents has a cycle through node {self._node_on_cycle()}")
        self._hash = hash(self.parents.tobytes())

    def __len__(self) -> int:
        return self.size

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Tree) and np.array_equal(self.parents, other.parents)

    def __reduce__(self) -> tuple[type, tuple[Indices]]:
        return type(self), (self.parents,)  # the hash of bytes differs in another process

    def __repr__(self) -> str:
        return f"Tree({self.size} nodes, {self.is_leaf.sum()} leaves, height {self.height})"

    @cached_property
    def depth(self) -> Indices:
        """Number of edges between each node and the root."""
        depth = [0] * self.size
        for node in self.top_down:
            for child in self.children[node]:
                depth[child] = depth[node] + 1
        return np.array(depth, np.int32)

    @property
    def height(self) -> int:
        return int(self.depth.max())

    @cached_property
    def is_leaf(self) -> NDArray[np.bool_]:
        return np.array([not children for children in self.children])

    @cached_property
    def has_parent(self) -> NDArray[np.bool_]:
        return self.parents >= 0

    @cached_property
    def parent_or_self(self) -> Indices:
        """`parents` with the root pointing at itself, which is safe to index with."""
        return np.where(self.has_parent, self.parents, self.root).astype(np.int32)

    def has_control(self, controls: Controls) -> NDArray[np.bool_]:
        """The rows that own a control under the given convention."""
        require_controls(controls)
        return self.has_parent if controls == "edge" else ~self.is_leaf

    def _node_on_cycle(self) -> int:
        node = min(set(range(self.size)) - set(self.top_down))
        for _ in range(self.size):
            node = int(self.parents[node])
        return node


def require_controls(controls: str) -> None:
    if controls not in ("edge", "node"):
        raise ValueError(f"controls must be 'edge' or 'node', not {controls!r}")


def require_tree(tree: object) -> None:
    if not isinstance(tree, Tree):
        raise TypeError(f"expected a Tree, not {type(tree).__name__}: wrap it in Tree(parents)")


def _checked(parents: ArrayLike) -> Indices:
    array = np.asarray(parents)
    if array.ndim != 1 or array.size == 0:
        raise ValueError(f"parents must be a non-empty 1-D array, but has shape {array.shape}")
    if array.dtype.kind not in "iu":
        raise ValueError(f"parents must hold integers, not {array.dtype}")
    outside = np.flatnonzero((array < -1) | (array >= array.size))
    if outside.size:
        raise ValueError(
            f"parents[{outside[0]}] = {array[outside[0]]} is out of range: "
            f"use -1 for the root or a node from 0 to {array.size - 1}"
        )
    roots = np.flatnonzero(array == -1)
    if roots.size == 0:
        raise ValueError("parents has no root, so it holds a cycle: mark the root with -1")
    if roots.size > 1:
        raise ValueError(
            f"parents has {roots.size} roots (nodes {roots[0]} and {roots[1]} are both -1), "
            "but a tree has exactly one root"
        )
    checked = array.astype(np.int32)
    checked.flags.writeable = False
    return checked


FAMILIES = ("chain", "balanced", "comb", "star")


def family(name: str, size: int) -> Tree:
    """A tree from one of the paper's four benchmark families."""
    node = np.arange(size)
    parents = {
        "chain": node - 1,
        "balanced": (node - 1) // 2,
        "comb": np.where(node % 2 == 0, node - 1, np.maximum(node - 2, 0)),
        "star": 0 * node,
    }
    if name not in parents:
        raise ValueError(f"unknown tree family {name!r}: choose from {', '.join(FAMILIES)}")
    return Tree(np.where(node == 0, -1, parents[name]))
