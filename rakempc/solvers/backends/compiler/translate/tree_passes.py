"""The passes over a tree, as loops around the code of one node."""

from collections.abc import Callable
from typing import Any

from rakempc.solvers.backends import specs
from rakempc.solvers.backends.compiler import ir
from rakempc.solvers.backends.compiler.ir import Value
from rakempc.solvers.backends.compiler.translate import arrays
from rakempc.solvers.backends.compiler.translate.arrays import Array, AtHand, Stored, Unrolled
from rakempc.solvers.backends.compiler.translate.children import sum_children
from rakempc.solvers.backends.compiler.translate.contraction import contraction
from rakempc.solvers.backends.compiler.translate.reductions import over_rows
from rakempc.solvers.backends.compiler.translate.rows import Rows, is_narrow, picked
from rakempc.solvers.backends.compiler.translate.sweeps import sweep
from rakempc.solvers.backends.compiler.translate.translator import Translator, rule
from rakempc.solvers.backends.compiler.translate.variables import Variables
from rakempc.solvers.backends.tracing import split


@rule("tree_pass")
def _tree_pass(translator: Translator, equation: Any, *operands: Array) -> list[Array]:
    spec = equation.params["spec"]
    return _PASSES[type(spec)](translator, spec, *operands)


def _each(translator: Translator, spec: specs.Each, *operands: Array) -> list[Array]:
    builder = translator.builder
    given, rows = split(operands, spec.body.captured)
    captured = [arrays.settled(array) for array in given]
    results = Rows(translator, spec.count, spec.body.results)
    with builder.counting(spec.count) as node, translator.at_one_node(side_by_side=True):
        own = [translator.row(array, node) for array in rows]
        values = translator.run(spec.body, [*captured, *own])
        results.put_every(node, values)
    loop: Any = builder.block.statements[-1]
    loop.parallel = is_narrow([*own, *values])
    # What a pass only hands on stays where it is.
    given_as = {
        _identity(row): whole
        for row, whole in zip(own, rows, strict=True)
        if isinstance(whole, Stored)
    }
    found = [given_as.get(_identity(v), a) for v, a in zip(values, results.arrays(), strict=True)]
    reduced = {k: name for k, name in enumerate(spec.reductions) if name}
    for k, total in zip(
        reduced, over_rows(translator, [(found[k], reduced[k]) for k in reduced]), strict=True
    ):
        found[k] = total
    return found


def _identity(array: Array) -> object:
    return (array.shape, array.dtype, *array.scalars()) if isinstance(array, AtHand) else array


def _at_parent(translator: Translator, spec: specs.AtParent, *operands: Array) -> list[Array]:
    return picked(translator, operands, spec.tree.parent_or_self)


def _repeat(translator: Translator, spec: specs.Repeat, *operands: Array) -> list[Array]:
    builder = translator.builder
    *captured, start = split(operands, spec.look.captured, spec.move.captured)
    for_look, for_move = ([arrays.settled(array) for array in group] for group in captured)
    variables, outside = Variables.holding(start), builder.block.depth
    with builder.looping():
        state = variables.get()
        running, *findings = translator.run(spec.look, [*for_look, *state])
        findings = [arrays.settled(array) for array in findings]
        exports = [_exported(array, outside) for array in findings]
        builder.emit(ir.Exit(running.at(())))
        variables.put(translator.run(spec.move, [*for_move, *state, *findings]))
    return [*variables.get(), *(export() for export in exports)]


def _rounds(translator: Translator, spec: specs.Rounds, *operands: Array) -> list[Array]:
    captured, _, state = split(operands, spec.flat.captured, spec.nested.captured)
    return translator.run(spec.flat, [*captured, *state])


def _exported(array: Array, outside: int) -> Callable[[], Array]:
    """How to read after a loop what its last pass found. A buffer stays where it is."""
    if isinstance(array, Unrolled):
        variables = Variables.holding([array])
        return lambda: variables.get()[0]
    stored = array if isinstance(array, Stored) else arrays.store(array)
    known = {
        field: value
        for field, value in stored.known.items()
        if not isinstance(value, Value) or value.block.depth <= outside
    }
    return lambda: Stored(array.builder, array.shape, stored.buffer, known)


_PASSES: dict[type, Callable[..., list[Array]]] = {
    specs.Each: _each,
    specs.AtParent: _at_parent,
    specs.SumChildren: sum_children,
    specs.Sweep: sweep,
    specs.Contraction: contraction,
    specs.Repeat: _repeat,
    specs.Rounds: _rounds,
}
