"""Contract any pytree data on a tree to its root, and expand a result back to every node.

Arguments and results have one row per node; row j of the edge data is the edge into j. Callbacks
get many operations at once, along the *last* axis of every leaf, which is what vectorizes.
"""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from rakempc.solvers.backends.xla import contraction as tiled
from rakempc.solvers.backends.xla import wide_contraction as wide
from rakempc.solvers.backends.xla.columns import nodes_first, nodes_last
from rakempc.solvers.trees.algebra import Algebra, Expansion
from rakempc.solvers.trees.plan import Plan

PyTree = Any


@dataclass(frozen=True)
class _Tape(tiled.Tape):
    """An accelerator's `expand` contracts again from these, and XLA merges that with the first."""

    algebra: Algebra
    data_by_row: tuple[PyTree, PyTree]


def contract(
    plan: Plan, algebra: Algebra, nodes: PyTree, edges: PyTree
) -> tuple[PyTree, tiled.Tape]:
    """Return the root's data once all else is eliminated, and the tape that `expand` needs."""
    root, tape = tiled.contract(plan, algebra, nodes, edges)

    def in_waves() -> PyTree:
        found = wide.contract(plan, algebra, *nodes_last((nodes, edges)))[0]
        return jax.tree.map(lambda leaf: leaf[..., 0], found)

    tape = _Tape(**vars(tape), algebra=algebra, data_by_row=(nodes, edges))
    return lax.platform_dependent(cpu=lambda: root, default=in_waves), tape


def expand(plan: Plan, expansion: Expansion, tape: tiled.Tape, root_value: PyTree) -> PyTree:
    """Undo the eliminations in reverse and return a value for every node."""
    values = tiled.expand(plan, expansion, tape, root_value)
    if not isinstance(tape, _Tape):
        return values

    def in_waves() -> PyTree:
        seen = wide.contract(plan, tape.algebra, *nodes_last(tape.data_by_row))[1]
        root = jax.tree.map(lambda leaf: jnp.asarray(leaf)[..., None], root_value)
        return nodes_first(wide.expand(plan, expansion, seen, root))

    return lax.platform_dependent(cpu=lambda: values, default=in_waves)
