"""The paper's exact rewriting of a node-control LQR as an edge-control LQR."""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from rakempc.solvers.lqr.api import checked_matrices
from rakempc.solvers.lqr.kkt import Vectors
from rakempc.solvers.trees.tree import Tree


@dataclass(frozen=True)
class Lifted:
    """Node i keeps its number, and each non-leaf gains a decision node whose state is (x, u).

    Pass `tree` and `matrices` to `lqr.factor`, and `vectors(q, r, c)` to `lqr.solve`.
    """

    tree: Tree
    matrices: dict[str, Any]
    deciders: np.ndarray  # the original node of each decision node

    def vectors(self, q: ArrayLike, r: ArrayLike, c: ArrayLike) -> dict[str, Array]:
        q, r, c = jnp.asarray(q), jnp.asarray(r), jnp.asarray(c)
        padding = ((0, len(self.deciders)), (0, r.shape[1]))
        decided = jnp.concatenate([jnp.zeros_like(r), r[self.deciders]])
        return {"q": jnp.pad(q, padding), "r": decided, "c": jnp.pad(c, padding)}

    def project(self, x: Array, u: Array, y: Array) -> Vectors:
        """The solution of the original problem."""
        size = self.tree.size - len(self.deciders)
        n = x.shape[1] - u.shape[1]
        controls = jnp.zeros_like(u[:size]).at[self.deciders].set(u[size:])
        return Vectors(x[:size, :n], controls, y[:size, :n])


def lift_node_controls(
    tree: Tree,
    *,
    Q: ArrayLike,
    M: ArrayLike | None = None,
    R: ArrayLike,
    A: ArrayLike,
    B: ArrayLike,
    delta: ArrayLike | None = None,
) -> Lifted:
    data = checked_matrices(tree, Q, M, R, A, B, delta)
    size, n, m = data.B.shape
    deciders = np.flatnonzero(~tree.is_leaf)
    decision_of = size + np.cumsum(~tree.is_leaf) - 1
    parents = np.r_[np.where(tree.has_parent, decision_of[tree.parents], -1), deciders]

    def stack(original: Any, decision: Any, shape: tuple[int, int]) -> Array:
        """Blocks for both kinds of node, each in the top left corner of `shape`."""
        parts = []
        for block, rows in ((original, size), (decision, len(deciders))):
            blank = jnp.zeros((rows, *shape), data.Q.dtype)
            if block is not None:
                blank = blank.at[:, : block.shape[-2], : block.shape[-1]].set(
                    jnp.broadcast_to(block, (rows, *block.shape[-2:])).astype(blank.dtype)
                )
            parts.append(blank)
        return jnp.concatenate(parts)

    square, tall = (n + m, n + m), (n + m, m)
    matrices = {
        "Q": stack(data.Q, None, square),
        "M": stack(None, data.M[deciders], tall),
        "R": stack(np.eye(m), data.R[deciders], (m, m)),
        "A": stack(jnp.concatenate([data.A, data.B], axis=2), np.eye(n), square),
        "B": stack(None, np.eye(n + m, m, -n), tall),
        "delta": None if delta is None else stack(data.delta, None, square),
    }
    return Lifted(Tree(parents), matrices, deciders)
