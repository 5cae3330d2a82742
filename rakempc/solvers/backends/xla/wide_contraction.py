"""A contraction for an accelerator: one wide step for each wave, and no wait for the host.

Data have the operations along their last axis.
"""

from itertools import groupby
from typing import Any, NamedTuple

import jax
import numpy as np

from rakempc.solvers.backends.xla.dataflow import Step, Store, run_as_loop
from rakempc.solvers.backends.xla.heap import datum_like
from rakempc.solvers.trees.algebra import Algebra, Expansion
from rakempc.solvers.trees.plan import Kind, Plan
from rakempc.solvers.trees.waves import rounds_of

PyTree = Any
_NARROW = 64  # operations in a wave that cost a GPU about as much as one


class Stores(NamedTuple):
    nodes: Store
    edges: Store
    messages: Store

    def operands(self, plan: Plan, kind: Kind, operations: np.ndarray) -> list[tuple[Store, Any]]:
        nodes, edges, messages = self
        read = [(edges, nodes), (messages, messages), (nodes, messages), (edges, nodes, edges)]
        return list(zip(read[kind], plan.inputs[operations].T, strict=False))


def contract(
    plan: Plan, algebra: Algebra, nodes: PyTree, edges: PyTree, is_long: bool = False
) -> tuple[PyTree, Stores]:
    """The root's data, as a batch of one, and what `expand` needs. If the algebra's code `is_long`,
    narrow rounds share one copy of it in a loop, which compiles far sooner."""
    size, messages = plan.tree.size, jax.eval_shape(algebra.rake, edges, nodes)
    count = 2 * size + len(plan.operations)
    data = Stores(*(Store(count, datum_like(batch)) for batch in (nodes, edges, messages)))
    data.nodes.put(np.arange(size), nodes)
    data.edges.put(size + np.arange(size), edges)
    written = data.messages, data.messages, data.nodes, data.edges

    def step(kind: Kind, operations: np.ndarray) -> Step:
        operands = data.operands(plan, kind, operations)
        return Step(algebra[kind], operands, written[kind], 2 * size + operations)

    rounds = [{key: step(key[0], ops) for key, ops in r.items()} for r in rounds_of(plan)]
    _run(rounds, is_long, backwards=False)
    return data.nodes.get([plan.root_datum]), data


def expand(
    plan: Plan, expansion: Expansion, data: Stores, root_value: PyTree, is_long: bool = False
) -> PyTree:
    """Every node's value, from the root's as a batch of one."""
    values = Store(plan.tree.size, datum_like(root_value))
    values.put([plan.tree.root], root_value)
    undo = {Kind.RAKE: expansion.rake, Kind.COMPRESS: expansion.compress}

    def step(kind: Kind, operations: np.ndarray) -> Step:
        operands, (node, *around) = data.operands(plan, kind, operations), plan.places[operations].T
        known = [(values, neighbour) for neighbour in around[: len(operands) - 1]]
        return Step(undo[kind], [*operands, *known], values, node)

    rounds = [
        {key: step(key[0], ops) for key, ops in r.items() if key[0] in undo}
        for r in reversed(rounds_of(plan))
    ]
    _run(rounds, is_long, backwards=True)
    return values.get(np.arange(plan.tree.size))


def _run(rounds: list[dict[tuple[Kind, int], Step]], is_long: bool, backwards: bool) -> None:
    def likeness(steps: dict[tuple[Kind, int], Step]) -> tuple[bool, bool]:
        is_narrow = all(len(step.outputs) <= _NARROW for step in steps.values())
        return is_long and is_narrow, (Kind.COMPRESS, 0) in steps

    for (rolls, _), found in groupby(rounds, likeness):
        alike = list(found)
        if rolls and len(alike) > 1:
            run_as_loop(alike, sorted(set().union(*alike), reverse=backwards))
            continue
        for steps in alike:
            for key in sorted(steps, reverse=backwards):
                steps[key].run()
