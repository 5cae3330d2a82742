"""The sequential sweeps over a tree, as one loop around the code of a node.

Where most nodes have one child, the sweep goes path by path. A small message then stays in
registers between forks, and on a card each thread takes a path.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from rakempc.solvers.backends import specs
from rakempc.solvers.backends.compiler import ir
from rakempc.solvers.backends.compiler.translate import arrays
from rakempc.solvers.backends.compiler.translate.arrays import Array
from rakempc.solvers.backends.compiler.translate.rows import Rows, turns
from rakempc.solvers.backends.compiler.translate.translator import Translator
from rakempc.solvers.backends.compiler.translate.variables import Variables
from rakempc.solvers.backends.tracing import split
from rakempc.solvers.trees.paths import is_mostly_paths, paths_of
from rakempc.solvers.trees.tree import Indices, Tree
from rakempc.solvers.trees.visits import visits_of

_SMALL_MESSAGE = 160  # scalars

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

    by_paths = is_mostly_paths(tree) and sum(aval.size for aval in passed) <= _SMALL_MESSAGE
    if not spec.upward:
        values = Rows(translator, tree.size, passed)
        values.put(tree.root, translator.zeros(passed))
        (_down_by_paths if by_paths else _down)(translator, tree, values, visit)
        return [*values.arrays(), *results.arrays()]
    if by_paths:
        _up_by_paths(translator, tree, passed, visit)
    else:
        _up_on_a_stack(translator, tree, passed, visit)
    return results.arrays()


def _each_path(translator: Translator, rounds: Indices) -> Iterator[ir.Value]:
    """Yields once, inside the loops over the rounds and over their paths."""
    for first, last in turns(translator, rounds):
        with translator.builder.counting(last, first, parallel=True, for_lanes=False) as path:
            yield path


def _up_by_paths(translator: Translator, tree: Tree, passed: Sequence[Any], visit: Visit) -> None:
    builder, paths = translator.builder, paths_of(tree)
    nodes, children, spans = (arrays.table(builder, table) for table in paths[1:])
    messages = Rows(translator, len(paths.spans), passed)
    for path in _each_path(translator, paths.rounds):
        carried = Variables.holding(translator.zeros(passed))
        if len(paths.children):
            with builder.counting(spans.at((path, 3)), spans.at((path, 2))) as k:
                carried.put(translator.sums(carried.get(), messages.get(children.at((k,)))))
        with builder.counting(spans.at((path, 1)), spans.at((path, 0))) as k:
            carried.put(visit(nodes.at((k,)), carried.get()))
        messages.put(path, carried.get())


def _down_by_paths(translator: Translator, tree: Tree, values: Rows, visit: Visit) -> None:
    builder, paths = translator.builder, paths_of(tree)
    order, (last, first) = paths.nodes[::-1], (tree.size - paths.spans[:, :2]).T
    entries = np.stack([first, last, tree.parent_or_self[order[first]]], axis=1, dtype=np.int32)
    nodes, entry = arrays.table(builder, order), arrays.table(builder, entries)
    for path in _each_path(translator, paths.rounds[::-1]):
        carried = Variables.holding(values.get(entry.at((path, 2))))
        with builder.counting(entry.at((path, 1)), entry.at((path, 0))) as k:
            value = visit(nodes.at((k,)), carried.get())
            values.put(nodes.at((k,)), value)
            carried.put(value)


def _up_on_a_stack(translator: Translator, tree: Tree, passed: Sequence[Any], visit: Visit) -> None:
    visits = visits_of(tree)
    stack = Rows(translator, visits.height + 1, passed)
    stack.put(0, translator.zeros(passed))
    for node, target, adds_to, source in turns(translator, np.stack(visits, axis=1)):
        message = visit(node, stack.get(source))
        if is_mostly_paths(tree):
            # A first child adds to nothing. The others pass through the free level above the sum.
            has_siblings = adds_to > 0
            stack.put(target + has_siblings.astype(ir.INDEX), message)
            with translator.builder.when(has_siblings):
                stack.put(target, translator.sums(stack.get(target + 1), stack.get(target)))
        else:
            stack.put(target, translator.sums(message, stack.get(adds_to)))


def _down(translator: Translator, tree: Tree, values: Rows, visit: Visit) -> None:
    order = visits_of(tree).node[::-1]
    for node, parent in turns(translator, np.stack([order, tree.parent_or_self[order]], axis=1)):
        values.put(node, visit(node, values.get(parent)))
