"""A contraction and its expansion, as a loop over groups of like operations."""

from collections.abc import Callable

import numpy as np

from rakempc.solvers.backends import specs
from rakempc.solvers.backends.compiler.ir import Value
from rakempc.solvers.backends.compiler.translate import arrays
from rakempc.solvers.backends.compiler.translate.arrays import Array
from rakempc.solvers.backends.compiler.translate.rows import Rows, is_narrow, turns
from rakempc.solvers.backends.compiler.translate.translator import Translator
from rakempc.solvers.backends.tracing import split
from rakempc.solvers.trees.levels import levels_of
from rakempc.solvers.trees.plan import Kind


def contraction(translator: Translator, spec: specs.Contraction, *operands: Array) -> list[Array]:
    builder, tree, levels = translator.builder, spec.tree, levels_of(spec.tree)
    counts = (body.captured for body in spec.bodies)
    *captured, node_data, edge_data = split(operands, *counts, spec.node_arrays)
    captured = [list(map(arrays.settled, group)) for group in captured]
    blocks = (v for b in spec.bodies for v in (*b.inputs[b.captured :], *b.jaxpr.outvars))
    parallel = is_narrow(v.aval for v in blocks)
    at_root, undo = len(Kind), {Kind.RAKE: len(Kind) + 1, Kind.COMPRESS: len(Kind) + 2}

    def apply(body: int, *data: list[Array]) -> list[Array]:
        flat = [array for datum in data for array in datum]
        return translator.run(spec.bodies[body], [*captured[body], *flat])

    nodes, edges, messages, values = (
        Rows(translator, count, spec.bodies[body].results)
        for body, count in (
            (Kind.ABSORB, tree.size),
            (Kind.COMPRESS, levels.edges),
            (Kind.RAKE, levels.messages),
            (at_root, tree.size),
        )
    )
    with builder.counting(tree.size, parallel=parallel) as row, translator.at_one_node():
        for heap, data, order in (
            (nodes, node_data, levels.node_order),
            (edges, edge_data, levels.edge_order),
        ):
            node = arrays.table(builder, order).at((row,))
            heap.put(row, [translator.row(array, node) for array in data])
    inputs, (output,), places = (
        [arrays.table(builder, column) for column in columns]
        for columns in (levels.inputs.T, [levels.output], levels.places.T)
    )
    heaps = {
        Kind.RAKE: (edges, nodes),
        Kind.COMBINE: (messages, messages),
        Kind.ABSORB: (nodes, messages),
        Kind.COMPRESS: (edges, nodes, edges),
    }

    def operands_of(kind: Kind, k: Value) -> list[list[Array]]:
        return [heap.get(row.at((k,))) for heap, row in zip(heaps[kind], inputs, strict=False)]

    def eliminate(kind: Kind, k: Value) -> None:
        heap = messages if kind is Kind.RAKE else heaps[kind][0]
        heap.put(output.at((k,)), apply(kind, *operands_of(kind, k)))

    def restore(kind: Kind, k: Value) -> None:
        node, *neighbours = (column.at((k,)) for column in places[: len(heaps[kind])])
        values.put(node, apply(undo[kind], *operands_of(kind, k), *map(values.get, neighbours)))

    def run(groups: np.ndarray, action: Callable[[Kind, Value], None]) -> None:
        for which, start, stop in turns(translator, groups):
            for kind in map(Kind, np.unique(groups[:, 0])):
                with (
                    builder.when(which.apply("eq", kind)),
                    builder.counting(stop, start, parallel) as k,
                ):
                    action(kind, k)

    run(levels.groups, eliminate)
    with translator.at_one_node():
        values.put(tree.root, apply(at_root, nodes.get(levels.root)))
    run(levels.groups[np.isin(levels.groups[:, 0], list(undo))][::-1], restore)
    return values.arrays()
