"""What a contraction does to the data of a tree, and how it is undone."""

from collections.abc import Callable
from typing import Any, NamedTuple

PyTree = Any


class Algebra(NamedTuple):
    """The four primitives. `combine` must be associative and need not commute: siblings raked
    in the same round are combined in node order."""

    rake: Callable[[PyTree, PyTree], PyTree]  # (edge, leaf) -> message
    combine: Callable[[PyTree, PyTree], PyTree]  # (earlier, later) -> message
    absorb: Callable[[PyTree, PyTree], PyTree]  # (node, message) -> node
    compress: Callable[[PyTree, PyTree, PyTree], PyTree]  # (upper, node, lower) -> edge


class Expansion(NamedTuple):
    """How to restore a node's value from the inputs of its elimination and its neighbours."""

    rake: Callable[..., PyTree]  # (edge, leaf, parent's value)
    compress: Callable[..., PyTree]  # (upper, node, lower, parent's value, child's value)
