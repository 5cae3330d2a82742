"""The sequential tree Riccati sweep: the least work, and depth equal to the number of nodes.

Nodes are visited children first, the largest subtree first, so that at most log2 N + 1 partial
sums are alive. Each step writes its buffers and only then reads what the next step needs: a
buffer that is read before it is written gets copied at every step.
"""

from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rakempc.solvers import blocks, riccati
from rakempc.solvers.blocks import mv, tmv
from rakempc.solvers.fusion import entry
from rakempc.solvers.heap import PyTree
from rakempc.solvers.riccati import Gains, Matrices, Quadratic, Vectors
from rakempc.solvers.tree import Controls, Indices, Tree


class _Visits(NamedTuple):
    node: Indices
    target: Indices  # the stack slot that collects the siblings' sum
    adds_to: Indices  # the same slot, or the slot of zeros for the first sibling
    next_source: Indices  # the slot with the children's sum of the next node


def factor(tree: Tree, controls: Controls, matrices: Matrices) -> Gains:
    n, m = matrices.B.shape[1:]
    dtype = matrices.Q.dtype
    has_control = tree.has_control(controls)

    def control_cost(row: Matrices, used: Array, xx: Array) -> Quadratic:
        eye = jnp.eye(m, dtype=dtype)
        return Quadratic(xx, jnp.where(used, row.M.T, 0), jnp.where(used, row.R, eye))

    def with_node_control(node: Array, below: Quadratic) -> tuple[Quadratic, Gains]:
        row, used = _row((matrices, has_control), node)
        P, K, G = riccati.eliminate_control(control_cost(row, used, row.Q).plus(below))
        P = blocks.symmetric(P)
        W, F_inverse = riccati.regularize(P, row.delta)
        return riccati.pull_back(W, row.A, row.B), Gains(P, K, G, F_inverse)

    def with_edge_control(node: Array, below: Array) -> tuple[Array, Gains]:
        row, used = _row((matrices, has_control), node)
        P = blocks.symmetric(row.Q + below)
        W, F_inverse = riccati.regularize(P, row.delta)
        ahead = riccati.pull_back(W, jnp.where(used, row.A, 0), jnp.where(used, row.B, 0))
        message, K, G = riccati.eliminate_control(
            control_cost(row, used, jnp.zeros_like(P)).plus(ahead)
        )
        return message, Gains(P, K, G, F_inverse)

    zero = Quadratic(*(jnp.zeros(shape, dtype) for shape in ((n, n), (m, n), (m, m))))
    if controls == "node":
        return _sweep_up(tree, with_node_control, zero)
    return _sweep_up(tree, with_edge_control, zero.xx)


def solve(
    tree: Tree, controls: Controls, matrices: Matrices, gains: Gains, rhs: Vectors
) -> Vectors:
    """Unused rows of the control in `rhs` must be zero."""
    data = (matrices, gains, rhs, tree.has_parent)

    def up_with_node_control(node: Array, below: tuple[Array, Array]) -> tuple[PyTree, PyTree]:
        row, gain, (q, r, c), _ = _row(data, node)
        slope = r + below[1]
        p = q + below[0] + tmv(gain.K, slope)
        g = riccati.value_slope(gain.P, gain.F_inverse, p, c)
        return (tmv(row.A, g), tmv(row.B, g)), (p, -gain.G.solve(slope))

    def up_with_edge_control(node: Array, below: Array) -> tuple[Array, PyTree]:
        row, gain, (q, r, c), inner = _row(data, node)
        p = q + below
        g = riccati.value_slope(gain.P, gain.F_inverse, p, c)
        slope = jnp.where(inner, r + tmv(row.B, g), 0)
        return tmv(row.A, g) + tmv(gain.K, slope), (p, -gain.G.solve(slope))

    zero = (jnp.zeros_like(rhs.state[0]), jnp.zeros_like(rhs.control[0]))
    if controls == "node":
        offsets = _sweep_up(tree, up_with_node_control, zero)
    else:
        offsets = _sweep_up(tree, up_with_edge_control, zero[0])

    def down(node: Array, above: tuple[Array, Array]) -> tuple[PyTree, Array]:
        (row, gain, (_, _, c), inner), (p, k) = _row((data, offsets), node)
        x, u = above
        if controls == "edge":
            u = mv(gain.K, x) + k
        aim = c + jnp.where(inner, mv(row.A, x) + mv(row.B, u), 0)
        x = riccati.arrive(gain.F_inverse, row.delta, p, aim)
        if controls == "node":
            u = mv(gain.K, x) + k
        return (x, u), tmv(gain.P, x) + p

    (x, u), y = _sweep_down(tree, down, zero)
    return Vectors(x, u, y)


def propagate(tree: Tree, T: Array, b: Array) -> Array:
    """x_j = T_j x_parent + b_j, starting from the root's b."""

    def step(node: Array, above: Array) -> tuple[Array, None]:
        T_j, b_j, inner = _row((T, b, tree.has_parent), node)
        return b_j + jnp.where(inner, mv(T_j, above), 0), None

    return _sweep_down(tree, step, jnp.zeros_like(b[0]))[0]


def _sweep_up(tree: Tree, step: Callable[..., tuple[PyTree, PyTree]], zero: PyTree) -> PyTree:
    """Collect the results of step(node, sum of its children's messages) -> (message, result)."""
    visits, slots = _visits(tree)

    def visit(carry: PyTree, at: _Visits) -> tuple[PyTree, None]:
        stack, below, results = carry
        message, result = step(at.node, below)
        stack = _put(stack, at.target, jax.tree.map(jnp.add, message, _row(stack, at.adds_to)))
        return (stack, _row(stack, at.next_source), _put(results, at.node, result)), None

    results = _buffers(jax.eval_shape(step, visits.node[0], zero)[1], tree.size)
    return lax.scan(visit, (_buffers(zero, slots), zero, results), visits)[0][2]


def _sweep_down(tree: Tree, step: Callable[..., tuple[PyTree, PyTree]], zero: PyTree) -> PyTree:
    """Collect both outputs of step(node, its parent's value) -> (value, result)."""
    order = _visits(tree)[0].node[::-1]

    def visit(carry: PyTree, at: PyTree) -> tuple[PyTree, None]:
        outputs = _put(carry[0], at[0], step(at[0], carry[1]))
        return (outputs, _row(outputs[0], at[1])), None

    outputs = _buffers(jax.eval_shape(step, order[0], zero), tree.size)
    next_parent = tree.parent_or_self[np.roll(order, -1)]
    return lax.scan(visit, (outputs, zero), (order, next_parent))[0][0]


@lru_cache(maxsize=64)
def _visits(tree: Tree) -> tuple[_Visits, int]:
    """The visiting order, and the height of the stack. Slot 0 holds zeros throughout."""
    weight = [1] * tree.size
    for node in reversed(tree.top_down):
        weight[node] += sum(weight[child] for child in tree.children[node])
    rows, pending = [], [(tree.root, 1, 1, 0)]
    while pending:
        node, slot, target, adds_to = pending.pop()
        children = sorted(tree.children[node], key=weight.__getitem__, reverse=True)
        rows.append((node, target, adds_to, slot if children else 0))
        pending += [(child, slot, slot, 0) for child in children[:1]]
        pending += [(child, slot + 1, slot, slot) for child in children[1:]]
    nodes, targets, sums, sources = np.array(rows[::-1], np.int32).T
    return _Visits(nodes, targets, sums, np.roll(sources, -1)), int(targets.max()) + 1


def _buffers(like: PyTree, rows: int) -> PyTree:
    return jax.tree.map(lambda leaf: jnp.zeros((rows, *leaf.shape), leaf.dtype), like)


def _row(arrays: PyTree, index: Array | Indices) -> PyTree:
    return jax.tree.map(lambda leaf: entry(leaf, index), arrays)


def _put(arrays: PyTree, index: Array | Indices, values: PyTree) -> PyTree:
    def put(leaf: Array, value: Array) -> Array:
        return lax.dynamic_update_index_in_dim(leaf, value, index, 0, allow_negative_indices=False)

    return jax.tree.map(put, arrays, values)
