"""Sequential sweeps as scans.

Each step writes its buffers and only then reads what the next step needs: a buffer that is read
before it is written gets copied at every step.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rakempc.solvers.backends.tracing import PyTree
from rakempc.solvers.trees.tree import Indices, Tree
from rakempc.solvers.trees.visits import Visits, visits_of

Step = Callable[[PyTree, PyTree], tuple[PyTree, PyTree]]


def sweep_up(tree: Tree, step: Step, passed: PyTree, kept: PyTree, rows: PyTree) -> PyTree:
    visits = visits_of(tree)

    def visit(carry: PyTree, at: Visits) -> tuple[PyTree, None]:
        stack, below, results = carry
        message, result = step(below, _row(rows, at.node))
        stack = _put(stack, at.target, jax.tree.map(jnp.add, message, _row(stack, at.adds_to)))
        return (stack, _row(stack, at.source), _put(results, at.node, result)), None

    start = _zeros(passed, visits.height), _zeros(passed), _zeros(kept, tree.size)
    return lax.scan(visit, start, visits._replace(source=np.roll(visits.source, -1)))[0][2]


def sweep_down(tree: Tree, step: Step, passed: PyTree, kept: PyTree, rows: PyTree) -> PyTree:
    order = visits_of(tree).node[::-1]

    def visit(carry: PyTree, at: PyTree) -> tuple[PyTree, None]:
        outputs = _put(carry[0], at[0], step(carry[1], _row(rows, at[0])))
        return (outputs, _row(outputs[0], at[1])), None

    next_parent = tree.parent_or_self[np.roll(order, -1)]
    start = _zeros((passed, kept), tree.size), _zeros(passed)
    return lax.scan(visit, start, (order, next_parent))[0][0]


def _zeros(like: PyTree, *rows: int) -> PyTree:
    return jax.tree.map(lambda leaf: jnp.zeros((*rows, *leaf.shape), leaf.dtype), like)


def _row(arrays: PyTree, index: Array | Indices) -> PyTree:
    def entry(leaf: Array) -> Array:
        return lax.dynamic_index_in_dim(leaf, index, keepdims=False, allow_negative_indices=False)

    return jax.tree.map(entry, arrays)


def _put(arrays: PyTree, index: Array | Indices, values: PyTree) -> PyTree:
    def put(leaf: Array, value: Array) -> Array:
        return lax.dynamic_update_index_in_dim(leaf, value, index, 0, allow_negative_indices=False)

    return jax.tree.map(put, arrays, values)
