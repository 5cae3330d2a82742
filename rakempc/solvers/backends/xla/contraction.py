"""A contraction for a CPU: a few loops over tiles that stay in the cache. See `callbacks`."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from rakempc.solvers.backends.xla import heap
from rakempc.solvers.backends.xla.columns import nodes_first, nodes_last
from rakempc.solvers.backends.xla.heap import Address, Heap, PyTree
from rakempc.solvers.backends.xla.tiling import Loop, tile_plan
from rakempc.solvers.trees.algebra import Algebra, Expansion
from rakempc.solvers.trees.plan import Kind, Plan


@dataclass(frozen=True)
class Tape:
    """Every datum that the contraction saw. Use it in the function that called `contract`."""

    data: Heap
    address: Address  # of each datum, as the plan numbers them
    operand_types: dict[Kind, tuple[PyTree, ...]]

    def operands(self, data: Heap, kind: Kind, inputs: Address) -> list[PyTree]:
        return [heap.read(data, like, inputs(k)) for k, like in enumerate(self.operand_types[kind])]


def contract(plan: Plan, algebra: Algebra, nodes: PyTree, edges: PyTree) -> tuple[PyTree, Tape]:
    """Return the root's data once all else is eliminated, and the tape that `expand` needs."""
    size = plan.tree.size
    for leaf in jax.tree.leaves((nodes, edges)):
        if np.shape(leaf)[:1] != (size,):
            raise ValueError(
                f"node and edge data need {size} rows, one per node, "
                f"but an array has shape {np.shape(leaf)}"
            )
    nodes, edges = nodes_last((nodes, edges))
    node, edge = heap.datum_like(nodes), heap.datum_like(edges)
    message = heap.datum_like(jax.eval_shape(algebra.rake, edges, nodes))
    operand_types = dict(
        zip(
            Kind,
            [(edge, node), (message, message), (node, message), (edge, node, edge)],
            strict=True,
        )
    )
    result_size = np.array([heap.footprint(like) for like in (message, message, node, edge)])
    dtypes = heap.dtypes_of((node, edge, message))

    loops = tile_plan(plan)
    node_end, edge_end = np.cumsum(size * result_size[[Kind.ABSORB, Kind.COMPRESS]])
    starts, results, length = _allocate(plan, loops, result_size, edge_end)
    address = Address(
        np.r_[np.arange(size), node_end + np.arange(size), results.start].astype(np.int32),
        np.r_[np.full(2 * size, size), results.stride].astype(np.int32),
    )
    data = heap.holding({0: nodes, node_end: edges}, dtypes, length)
    tape = Tape(data, address, operand_types)

    def run(kind: Kind, data: Heap, inputs: Address) -> PyTree:
        return algebra[kind](*tape.operands(data, kind, inputs))

    for loop, start in zip(loops, starts, strict=True):
        inputs = address(plan.inputs[loop.operations].swapaxes(1, 2))
        data = _run_loop(loop, run, data, inputs, start, result_size)
    root = heap.read(data, node, address([plan.root_datum]))
    return jax.tree.map(lambda leaf: leaf[..., 0], root), Tape(data, address, operand_types)


def expand(plan: Plan, expansion: Expansion, tape: Tape, root_value: PyTree) -> PyTree:
    """Undo the eliminations in reverse and return a value for every node."""
    root = jax.tree.map(lambda leaf: jnp.asarray(leaf)[..., None], root_value)
    value = heap.datum_like(root)
    result_size = np.full(len(Kind), heap.footprint(value))
    loops = [loop.undoing() for loop in reversed(tile_plan(plan))]
    loops = [loop for loop in loops if len(loop.kinds)]
    starts, results, length = _allocate(plan, loops, result_size, result_size[0])
    removes = plan.places[:, 0] >= 0
    address = Address(np.zeros(plan.tree.size, np.int32), np.ones(plan.tree.size, np.int32))
    for field, of_results in zip(address, results, strict=True):
        field[plan.places[removes, 0]] = of_results[removes]

    def undo(kind: Kind, values: Heap, at: tuple[Address, Address]) -> PyTree:
        known = [*tape.operands(tape.data, kind, at[0]), heap.read(values, value, at[1](1))]
        if kind is Kind.RAKE:
            return expansion.rake(*known)
        return expansion.compress(*known, heap.read(values, value, at[1](2)))

    values = heap.holding({0: root}, heap.dtypes_of(value), length)
    for loop, start in zip(loops, starts, strict=True):
        inputs = tape.address(plan.inputs[loop.operations].swapaxes(1, 2))
        neighbours = address(plan.places[loop.operations].swapaxes(1, 2))
        values = _run_loop(loop, undo, values, (inputs, neighbours), start, result_size)
    return nodes_first(heap.read(values, value, address))


def _allocate(
    plan: Plan, loops: list[Loop], result_size: np.ndarray, used: int
) -> tuple[list[np.ndarray], Address, int]:
    """Where each tile writes, where each operation's result lands, and the heap's length."""
    results = Address(*np.zeros((2, len(plan.operations)), np.int32))
    starts, length = [], used
    for loop in loops:
        width = loop.operations.shape[1]
        sizes = width * result_size[loop.kinds]
        start = used + np.cumsum(sizes) - sizes
        real = np.arange(width) < loop.filled[:, None]
        results.start[loop.operations[real]] = (start[:, None] + np.arange(width))[real]
        results.stride[loop.operations[real]] = width
        starts.append(start.astype(np.int32))
        used += sizes.sum()
        length = max(length, used + sizes.max())
    if length > np.iinfo(np.int32).max:
        raise ValueError(f"the contraction needs {length} scalars, more than 32-bit indices reach")
    return starts, results, int(length)


def _run_loop(
    loop: Loop,
    compute: Callable[[Kind, Heap, Any], PyTree],
    data: Heap,
    inputs: Any,
    starts: np.ndarray,
    result_size: np.ndarray,
) -> Heap:
    kinds, branch = np.unique(loop.kinds, return_inverse=True)
    length = loop.operations.shape[1] * result_size[kinds].max()

    def packed(kind: Kind, data: Heap, at: Any) -> Heap:
        return heap.holding({0: compute(kind, data, at)}, sorted(data), length)

    branches: list[Callable[..., Heap]] = [partial(packed, Kind(kind)) for kind in kinds]
    # A lone branch would be inlined, its reads fused into the write, and the heap copied for it.
    branches += [lambda data, at: heap.holding({}, sorted(data), length)] * (len(kinds) == 1)

    def run_tile(data: Heap, tile: Any) -> tuple[Heap, None]:
        index, at, start = tile
        return heap.write(data, start, lax.switch(index, branches, data, at)), None

    return lax.scan(run_tile, data, (branch.astype(np.int32), inputs, starts))[0]
