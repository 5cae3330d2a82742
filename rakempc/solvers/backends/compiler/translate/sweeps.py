"""The sequential sweeps over a tree, as one loop around the code of a node.

Most nodes pass their message to the next one visited, so a small message stays in registers, and
goes through memory only where the tree forks.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from rakempc.solvers.backends import specs
from rakempc.solvers.backends.compiler import ir
from rakempc.solvers.backends.compiler.translate import arrays
from rakempc.solvers.backends.compiler.translate.arrays import Array
from rakempc.solvers.backends.compiler.translate.rows import Rows, turns
from rakempc.solvers.backends.compiler.translate.slots import Slots
from rakempc.solvers.backends.compiler.translate.translator import Translator
from rakempc.solvers.backends.tracing import split
from rakempc.solvers.trees.tree import Tree
from rakempc.solvers.trees.visits import visits_of

_MOSTLY = 0.75  # of the nodes
_SMALL_MESSAGE = 64  # scalars

# From a node and what it is passed, to what it passes on. It keeps the node's results.
Visit = Callable[[ir.Value, list[Array]], list[Array]]


def sweep(translator: Translator, spec: specs.Sweep, *operands: Array) -> list[Array]:
    given, rows = split(operands, spec.body.captured)
    captured, tree = [arrays.settled(array) for array in given], spec.tree
    passed, kept = split(spec.body.results, spec.passed)
    results = Rows(translator, tree.size, kept)

    def visit(node: ir.Value, incoming: list[Array]) -> list[Array]:
        own = [translator.row(array, node) for array in rows]
        message, result = split(
            translator.run(spec.body, [*captured, *incoming, *own]), len(passed)
        )
        results.put_every(node, result)
        return message

    is_mostly_paths = np.mean(visits_of(tree).adds_to == 0) > _MOSTLY
    carried = None
    if is_mostly_paths and sum(aval.size for aval in passed) <= _SMALL_MESSAGE:
        with translator.at_one_node():
            carried = Slots.holding(translator.zeros(passed))
    if not spec.upward:
        return [*_down(translator, tree, passed, visit, carried), *results.arrays()]
    if carried:
        _up_in_registers(translator, tree, passed, visit, carried)
    else:
        _up_on_a_stack(translator, tree, passed, visit, bool(is_mostly_paths))
    return results.arrays()


def _up_in_registers(
    translator: Translator, tree: Tree, passed: Sequence[Any], visit: Visit, carried: Slots
) -> None:
    builder, visits = translator.builder, visits_of(tree)
    stack = Rows(translator, visits.slots, passed)
    leaf_is_next = np.append(visits.source[1:] == 0, False)
    schedule = np.stack([*visits[:3], leaf_is_next], axis=1, dtype=np.int32)
    for node, target, adds_to, must_wait in turns(translator, schedule):
        carried.put(visit(node, carried.get()))
        with builder.when(adds_to > 0):
            carried.put(translator.sums(carried.get(), stack.get(target)))
        with builder.when(must_wait > 0):
            stack.put(target, carried.get())
            carried.put(translator.zeros(passed))


def _up_on_a_stack(
    translator: Translator, tree: Tree, passed: Sequence[Any], visit: Visit, is_mostly_paths: bool
) -> None:
    visits = visits_of(tree)
    stack = Rows(translator, visits.slots + 1, passed)
    stack.put(0, translator.zeros(passed))
    for node, target, adds_to, source in turns(translator, np.stack(visits, axis=1)):
        message = visit(node, stack.get(source))
        if is_mostly_paths:
            # A first child adds to nothing. The others pass through the free slot above the sum.
            has_siblings = adds_to > 0
            stack.put(target + has_siblings.astype(ir.INDEX), message)
            with translator.builder.when(has_siblings):
                stack.put(target, translator.sums(stack.get(target + 1), stack.get(target)))
        else:
            stack.put(target, translator.sums(message, stack.get(adds_to)))


def _down(
    translator: Translator, tree: Tree, passed: Sequence[Any], visit: Visit, carried: Slots | None
) -> list[Array]:
    order, values = visits_of(tree).node[::-1], Rows(translator, tree.size, passed)
    parents = tree.parent_or_self[order]
    jumps = np.append(False, parents[1:] != order[:-1])
    if not carried:
        values.put(tree.root, translator.zeros(passed))
    for node, parent, jump in turns(
        translator, np.stack([order, parents, jumps], 1, dtype=np.int32)
    ):
        if carried:
            with translator.builder.when(jump > 0):
                carried.put(values.get(parent))
        value = visit(node, carried.get() if carried else values.get(parent))
        values.put(node, value)
        if carried:
            carried.put(value)
    return values.arrays()
