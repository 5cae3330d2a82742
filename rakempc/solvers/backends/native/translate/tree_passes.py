"""The passes over a tree, as loops around the code of one node."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from rakempc.solvers.backends import specs
from rakempc.solvers.backends.native import ir
from rakempc.solvers.backends.native.ir import Index, Value
from rakempc.solvers.backends.native.translate import arrays
from rakempc.solvers.backends.native.translate.arrays import Array, Lazy, Stored, Unrolled
from rakempc.solvers.backends.native.translate.contraction import contraction
from rakempc.solvers.backends.native.translate.reductions import OPERATIONS, neutral
from rakempc.solvers.backends.native.translate.rows import Rows, is_narrow, turns
from rakempc.solvers.backends.native.translate.slots import Slots
from rakempc.solvers.backends.native.translate.translator import Translator, rule
from rakempc.solvers.backends.tracing import Body, split
from rakempc.solvers.trees.tree import Tree
from rakempc.solvers.trees.visits import visits_of

_MOSTLY = 0.75


@rule("tree_pass")
def _tree_pass(translator: Translator, equation: Any, *operands: Array) -> list[Array]:
    spec = equation.params["spec"]
    return _PASSES[type(spec)](translator, spec, *operands)


def _each(translator: Translator, spec: specs.Each, *operands: Array) -> list[Array]:
    builder = translator.builder
    captured, rows = _separated(spec.body, operands)
    results = Rows(translator, spec.count, spec.body.results)
    with builder.counting(spec.count, 0, is_narrow(spec.body)) as node, translator.at_one_node():
        given = [translator.row(array, node) for array in rows]
        results.put_every(node, translator.run(spec.body, [*captured, *given]))
    found = results.arrays()

    # All reductions share one loop, in which their chains of additions overlap.
    reduced = [k for k, name in enumerate(spec.reductions) if name]
    terms = [
        (found[k], place, str(spec.reductions[k]))
        for k in reduced
        for place in arrays.places(found[k].shape[1:])
    ]

    def step(node: Index, state: Sequence[Value]) -> list[Value]:
        return [
            OPERATIONS[name](total, array.at((node, *place)))
            for total, (array, place, name) in zip(state, terms, strict=True)
        ]

    start = [builder.constant(neutral(name, array.dtype), array.dtype) for array, _, name in terms]
    totals = iter(builder.fold(spec.count, start, step, unroll=False))
    for k in reduced:
        shape = found[k].shape[1:]
        scalars = [next(totals) for _ in arrays.places(shape)]
        found[k] = Unrolled.of(builder, scalars, shape, found[k].dtype)
    return found


def _at_parent(translator: Translator, spec: specs.AtParent, *operands: Array) -> list[Array]:
    parents = arrays.table(translator.builder, spec.tree.parent_or_self)

    def moved(array: Array) -> Array:
        def element(place: arrays.Place) -> Value:
            return array.at((parents.at(place[:1]), *place[1:]))

        return Lazy(translator.builder, array.shape, array.dtype, element, array.cost)

    return [moved(arrays.settled(array)) for array in operands]


def _sum_children(translator: Translator, spec: specs.SumChildren, *rows: Array) -> list[Array]:
    """Most nodes have one child, whose row is only copied. The sums keep a sweep's order."""
    like = [jax.ShapeDtypeStruct(array.shape[1:], array.dtype) for array in rows]
    visits, sums = visits_of(spec.tree), Rows(translator, spec.tree.size, like)
    children, is_first = visits.node[:-1], visits.adds_to[:-1] == 0
    edges = np.stack([children, spec.tree.parent_or_self[children]], axis=1)
    for (leaf,) in turns(translator, visits.node[visits.source == 0, None]):
        sums.put(leaf, _zeros(translator, like))
    for child, parent in turns(translator, edges[is_first]):
        sums.put_every(parent, [translator.row(array, child) for array in rows])
    sums.allow_sums()
    for child, parent in turns(translator, edges[~is_first]):
        own = [translator.row(array, child) for array in rows]
        sums.put(parent, _sums(translator, own, sums.get(parent)))
    return sums.arrays()


def _sweep(translator: Translator, spec: specs.Sweep, *operands: Array) -> list[Array]:
    captured, rows = _separated(spec.body, operands)
    passed, kept = split(spec.body.results, spec.passed)

    def step(incoming: list[Array], own: list[Array]) -> list[Array]:
        return translator.run(spec.body, [*captured, *incoming, *own])

    return (_upward if spec.upward else _downward)(translator, spec.tree, rows, passed, kept, step)


Step = Callable[[list[Array], list[Array]], list[Array]]


def _upward(
    translator: Translator,
    tree: Tree,
    rows: Sequence[Array],
    passed: Sequence[Any],
    kept: Sequence[Any],
    step: Step,
) -> list[Array]:
    visits = visits_of(tree)
    is_mostly_paths = np.mean(visits.adds_to == 0) > _MOSTLY
    stack, results = Rows(translator, visits.slots + 1, passed), Rows(translator, tree.size, kept)
    stack.put(0, _zeros(translator, passed))
    for node, target, adds_to, source in turns(translator, np.stack(visits, axis=1)):
        own = [translator.row(array, node) for array in rows]
        message, result = split(step(stack.get(source), own), len(passed))
        results.put_every(node, result)
        if is_mostly_paths:
            # A first child adds to nothing. The others pass through the free slot above the sum.
            has_siblings = adds_to > 0
            stack.put(target + has_siblings.astype(ir.INDEX), message)
            with translator.builder.when(has_siblings):
                stack.put(target, _sums(translator, stack.get(target + 1), stack.get(target)))
        else:
            stack.put(target, _sums(translator, message, stack.get(adds_to)))
    return results.arrays()


def _downward(
    translator: Translator,
    tree: Tree,
    rows: Sequence[Array],
    passed: Sequence[Any],
    kept: Sequence[Any],
    step: Step,
) -> list[Array]:
    order = visits_of(tree).node[::-1]
    values, results = Rows(translator, tree.size, passed), Rows(translator, tree.size, kept)
    values.put(tree.root, _zeros(translator, passed))
    for node, parent in turns(translator, np.stack([order, tree.parent_or_self[order]], axis=1)):
        own = [translator.row(array, node) for array in rows]
        value, result = split(step(values.get(parent), own), len(passed))
        results.put_every(node, result)
        values.put(node, value)
    return [*values.arrays(), *results.arrays()]


def _repeat(translator: Translator, spec: specs.Repeat, *operands: Array) -> list[Array]:
    builder = translator.builder
    *captured, start = split(operands, spec.look.captured, spec.move.captured)
    for_look, for_move = ([arrays.settled(array) for array in group] for group in captured)
    slots, outside = Slots.holding(start), builder.block.depth
    with builder.looping():
        state = slots.get()
        running, *findings = translator.run(spec.look, [*for_look, *state])
        findings = [arrays.settled(array) for array in findings]
        exports = [_exported(array, outside) for array in findings]
        builder.emit(ir.Exit(running.at(())))
        slots.put(translator.run(spec.move, [*for_move, *state, *findings]))
    return [*slots.get(), *(export() for export in exports)]


def _exported(array: Array, outside: int) -> Callable[[], Array]:
    """How to read after a loop what its last pass found. A buffer stays where it is."""
    if isinstance(array, Unrolled):
        slots = Slots.holding([array])
        return lambda: slots.get()[0]
    stored = array if isinstance(array, Stored) else arrays.store(array)
    known = {
        field: value
        for field, value in stored.known.items()
        if not isinstance(value, Value) or value.block.depth <= outside
    }
    return lambda: Stored(array.builder, array.shape, stored.buffer, known)


def _separated(body: Body, operands: Sequence[Array]) -> tuple[list[Array], list[Array]]:
    captured, rows = split(operands, body.captured)
    return [arrays.settled(array) for array in captured], rows


def _zeros(translator: Translator, like: Sequence[Any]) -> list[Array]:
    return [translator.constant(np.zeros(a.shape, a.dtype)) for a in like]


def _sums(translator: Translator, left: Sequence[Array], right: Sequence[Array]) -> list[Array]:
    return [_sum(translator, a, b) for a, b in zip(left, right, strict=True)]


def _sum(translator: Translator, a: Array, b: Array) -> Array:
    return translator.tabulate(a.shape, a.dtype, lambda p: a.at(p) + b.at(p), [a, b], 1)


_PASSES: dict[type, Callable[..., list[Array]]] = {
    specs.Each: _each,
    specs.AtParent: _at_parent,
    specs.SumChildren: _sum_children,
    specs.Sweep: _sweep,
    specs.Contraction: contraction,
    specs.Repeat: _repeat,
}
