"""A contraction for an accelerator: straight-line code with one wide step for each wave.

Data have the operations along their last axis. Every wave's results stay where they are, and later
waves read them by indices that are known when compiling.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from rakempc.solvers.trees.algebra import Algebra, Expansion
from rakempc.solvers.trees.plan import Kind, Plan
from rakempc.solvers.trees.waves import waves_of

PyTree = Any
_ARITY = {Kind.RAKE: 2, Kind.COMBINE: 2, Kind.ABSORB: 2, Kind.COMPRESS: 3}
Operands = list[list[PyTree]]  # of each wave


class _Shelf:
    """Numbered data, which lie in several batches."""

    def __init__(self, count: int) -> None:
        self.batches: list[PyTree] = []
        self.sizes: list[int] = []
        self.batch, self.column = np.zeros((2, count), np.int32)

    def put(self, numbers: Any, batch: PyTree) -> None:
        self.batch[numbers], self.column[numbers] = len(self.batches), np.arange(len(numbers))
        self.batches.append(batch)
        self.sizes.append(len(numbers))

    def get(self, numbers: Any) -> PyTree:
        sources, source = np.unique(self.batch[numbers], return_inverse=True)
        sizes = np.array(self.sizes)[sources]
        columns = (np.cumsum(sizes) - sizes)[source] + self.column[numbers]
        return jax.tree.map(
            lambda *parts: _columns(jnp.concatenate(parts, axis=-1), columns),
            *(self.batches[k] for k in sources),
        )


def contract(plan: Plan, algebra: Algebra, nodes: PyTree, edges: PyTree) -> tuple[PyTree, Operands]:
    """The root's data, as a batch of one, and what `expand` needs."""
    size = plan.tree.size
    data, seen = _Shelf(2 * size + len(plan.operations)), []
    data.put(np.arange(size), nodes)
    data.put(size + np.arange(size), edges)
    for kind, operations in waves_of(plan):
        seen.append([data.get(column) for column in plan.inputs[operations].T[: _ARITY[kind]]])
        data.put(2 * size + operations, algebra[kind](*seen[-1]))
    return data.get([plan.root_datum]), seen


def expand(plan: Plan, expansion: Expansion, seen: Operands, root_value: PyTree) -> PyTree:
    """Every node's value, from the root's as a batch of one."""
    values = _Shelf(plan.tree.size)
    values.put([plan.tree.root], root_value)
    for (kind, operations), operands in zip(waves_of(plan)[::-1], seen[::-1], strict=True):
        node, parent, child = plan.places[operations].T
        if kind is Kind.RAKE:
            values.put(node, expansion.rake(*operands, values.get(parent)))
        elif kind is Kind.COMPRESS:
            values.put(node, expansion.compress(*operands, values.get(parent), values.get(child)))
    return values.get(np.arange(plan.tree.size))


def _columns(array: Any, columns: np.ndarray) -> Any:
    steps = np.unique(np.diff(columns)) if len(columns) > 1 else [1]
    if len(steps) == 1 and steps[0] > 0:
        return jax.lax.slice_in_dim(array, columns[0], columns[-1] + 1, int(steps[0]), axis=-1)
    where = array.at[..., columns.astype(np.int32)]
    return where.get(mode="promise_in_bounds", wrap_negative_indices=False)
