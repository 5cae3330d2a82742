"""Steps that read and write numbered data, by indices that are known when compiling.

Data have the operations along their last axis.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rakempc.solvers.backends.xla.bundles import bundled

PyTree = Any


class Store:
    """Data of one type. Each batch of them stays where the step that made it left it."""

    def __init__(self, count: int, like: PyTree) -> None:
        self.like = like  # one datum
        self.batches: list[PyTree] = []
        self.sizes: list[int] = []
        self.batch, self.column = np.zeros((2, count), np.int32)

    def put(self, numbers: Any, batch: PyTree) -> None:
        self.batch[numbers], self.column[numbers] = len(self.batches), np.arange(len(numbers))
        self.batches.append(batch)
        self.sizes.append(len(numbers))

    def get(self, numbers: Any) -> PyTree:
        if not len(numbers):
            return jax.tree.map(lambda a: jnp.zeros((*a.shape, 0), a.dtype), self.like)
        sources, source = np.unique(self.batch[numbers], return_inverse=True)
        sizes = np.array(self.sizes)[sources]
        columns = (np.cumsum(sizes) - sizes)[source] + self.column[numbers]
        return jax.tree.map(
            lambda *parts: _columns(jnp.concatenate(parts, axis=-1), columns),
            *(self.batches[k] for k in sources),
        )


class Step(NamedTuple):
    function: Callable[..., PyTree]
    inputs: list[tuple[Store, np.ndarray]]
    store: Store
    outputs: np.ndarray

    def run(self) -> None:
        operands = (store.get(numbers) for store, numbers in self.inputs)
        self.store.put(self.outputs, self.function(*operands))


def run_as_loop(rounds: Sequence[dict[Any, Step]], order: Sequence[Any]) -> None:
    """One pass for each round, whose steps under one key share their code and are padded to one
    width. The loop carries a table for each store: what it reads of it, then room for results."""
    by_key = [[steps.get(key) for steps in rounds] for key in order]
    steps = [step for same in by_key for step in same if step]
    stores = list(dict.fromkeys(s for step in steps for s, _ in (*step.inputs, step[2:])))
    widths = [max(len(step.outputs) for step in same if step) for same in by_key]
    models = [next(filter(None, same)) for same in by_key]
    tables, ways_back, places, starts, written = {}, {}, {}, {}, {}
    for k, store in enumerate(stores):
        none = [np.zeros(0, int)]
        read = [numbers for step in steps for s, numbers in step.inputs if s is store]
        written[k] = np.concatenate(none + [step.outputs for step in steps if step.store is store])
        given = np.setdiff1d(np.concatenate(none + read), written[k])
        places[k], end = np.zeros(len(store.batch), np.int32), len(given)
        places[k][given] = np.arange(end)
        for j in (j for j, model in enumerate(models) if model.store is store):
            starts[j] = end + widths[j] * np.arange(len(rounds), dtype=np.int32)
            for step, start in zip(by_key[j], starts[j], strict=True):
                if step:
                    places[k][step.outputs] = start + np.arange(len(step.outputs))
            end += widths[j] * len(rounds)
        bundles, ways_back[k] = bundled(jax.tree.leaves(store.get(given)), 1)
        tables[k] = [jnp.pad(bundle, ((0, 0), (0, end - len(given)))) for bundle in bundles]

    def data_in(k: int, table: list[Array], columns: Any) -> PyTree:
        leaves = ways_back[k]([_taken(bundle, columns) for bundle in table])
        return jax.tree.unflatten(jax.tree.structure(stores[k].like), leaves)

    # Padding reads the table's first column, and nothing reads what comes of that.
    indices = [
        np.zeros((len(rounds), len(m.inputs), w), np.int32)
        for m, w in zip(models, widths, strict=True)
    ]
    for same, index in zip(by_key, indices, strict=True):
        for number, step in enumerate(same):
            for operand, (store, numbers) in enumerate(step.inputs if step else ()):
                index[number, operand, : len(numbers)] = places[stores.index(store)][numbers]

    def one_round(tables: dict[int, list[Array]], row: Any) -> tuple[Any, None]:
        for j, model in enumerate(models):
            sources = (stores.index(store) for store, _ in model.inputs)
            operands = (data_in(k, tables[k], row[0][j][i]) for i, k in enumerate(sources))
            results = bundled(jax.tree.leaves(model.function(*operands)), 1)[0]
            k = stores.index(model.store)
            tables[k] = [
                lax.dynamic_update_slice_in_dim(bundle, result, row[1][j], 1)
                for bundle, result in zip(tables[k], results, strict=True)
            ]
        return tables, None

    tables = lax.scan(one_round, tables, (indices, starts))[0]
    for k, store in enumerate(stores):
        if len(written[k]):
            store.put(written[k], data_in(k, tables[k], places[k][written[k]]))


def _columns(array: Array, columns: np.ndarray) -> Array:
    steps = np.unique(np.diff(columns)) if len(columns) > 1 else [1]
    if len(steps) == 1 and steps[0] > 0:
        return lax.slice_in_dim(array, columns[0], columns[-1] + 1, int(steps[0]), axis=-1)
    return _taken(array, columns.astype(np.int32))


def _taken(array: Array, columns: Any) -> Array:
    return array.at[..., columns].get(mode="promise_in_bounds", wrap_negative_indices=False)
