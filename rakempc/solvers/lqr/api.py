"""Checks the arguments of a tree LQR, and makes its solution differentiable."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from rakempc.solvers.backends.choice import Choice, require_backend
from rakempc.solvers.backends.passes import sparse
from rakempc.solvers.lqr.kkt import Matrices, Vectors, kkt_product, product, symmetrized
from rakempc.solvers.lqr.methods import METHODS, resolve_method
from rakempc.solvers.trees.tree import Controls, Tree, require_controls, require_tree


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Factors:
    """A factored KKT matrix. It is a pytree, so it passes through jit, vmap and grad."""

    matrices: Matrices
    gains: Any
    tree: Tree = field(metadata={"static": True})
    controls: Controls = field(metadata={"static": True})
    method: str = field(metadata={"static": True})
    backend: str = field(default="auto", metadata={"static": True})

    @property
    def convex(self) -> Array:
        """Whether every G was positive definite; with delta = 0, whether x, u is a minimum."""
        return self.gains.convex


def factor(
    tree: Tree,
    *,
    Q: ArrayLike,
    M: ArrayLike | None = None,
    R: ArrayLike,
    A: ArrayLike,
    B: ArrayLike,
    delta: ArrayLike | None = None,
    controls: Controls = "edge",
    method: str = "auto",
    backend: str = "auto",
) -> Factors:
    """Factor the KKT matrix. Q, A and delta are (N, n, n), M and B (N, n, m), and R (N, m, m)."""
    matrices = checked_matrices(tree, Q, M, R, A, B, delta)
    require_controls(controls)
    require_backend(backend)
    method = resolve_method(method, tree, backend)
    gains = _factor(tree, controls, method, backend, lax.stop_gradient(matrices))
    return Factors(matrices, gains, tree, controls, method, backend)


def solve(
    factors: Factors, *, q: ArrayLike, r: ArrayLike, c: ArrayLike, refine: int = 0
) -> Vectors:
    """Return x, u and y, after `refine` steps of iterative refinement on the same factors."""
    size, n, m = factors.matrices.B.shape
    dtype = factors.matrices.B.dtype
    rhs = Vectors(
        _shaped("q", q, (size, n), dtype),
        _shaped("r", r, (size, m), dtype),
        _shaped("c", c, (size, n), dtype),
    )
    return _solve(factors, rhs, refine)


def checked_matrices(tree: Tree, Q: Any, M: Any, R: Any, A: Any, B: Any, delta: Any) -> Matrices:
    """The blocks in one floating type, or a ValueError that names the misshapen one."""
    require_tree(tree)
    B = jnp.asarray(B)
    if B.ndim != 3:
        raise ValueError(f"B has shape {B.shape}, expected ({tree.size}, states, controls)")
    Q, R, A = jnp.asarray(Q), jnp.asarray(R), jnp.asarray(A)
    size = tree.size
    n = Q.shape[-1] if Q.ndim == 3 else B.shape[1]
    m = B.shape[2]
    dtype = jnp.result_type(float, Q, R, A, B)
    if delta is not None:
        delta = _shaped("delta", delta, (size, n, n), dtype)
    return Matrices(
        _shaped("Q", Q, (size, n, n), dtype),
        jnp.zeros((size, n, m), dtype) if M is None else _shaped("M", M, (size, n, m), dtype),
        _shaped("R", R, (size, m, m), dtype),
        _shaped("A", A, (size, n, n), dtype),
        _shaped("B", B, (size, n, m), dtype),
        delta,
    )


@partial(jax.jit, static_argnums=(0, 1, 2, 3))
def _factor(tree: Tree, controls: Controls, method: str, backend: str, matrices: Matrices) -> Any:
    def gains(matrices: Matrices) -> Any:
        return METHODS[method].factor(tree, controls, symmetrized(matrices))

    return Choice(backend).run(sparse(gains), matrices)


@partial(jax.jit, static_argnums=2)
def _solve(factors: Factors, rhs: Vectors, refine: int) -> Vectors:
    tree, controls = factors.tree, factors.controls
    fixed = lax.stop_gradient((factors.matrices, factors.gains))

    def refined(given: Matrices, gains: Any, rhs: Vectors) -> Vectors:
        matrices = symmetrized(given)
        sweep = partial(METHODS[factors.method].solve, tree, controls, matrices, gains)

        def improve(_: Array, point: Vectors) -> Vectors:
            return point.plus(sweep(rhs.plus(product(tree, controls, matrices, point))))

        if refine == 0:
            return sweep(rhs)
        return lax.fori_loop(0, refine + 1, improve, jax.tree.map(jnp.zeros_like, rhs))

    def invert(rhs: Vectors) -> Vectors:
        return Choice(factors.backend).run(sparse(refined), *fixed, rhs)

    def negated_kkt(point: Vectors) -> Vectors:
        return jax.tree.map(jnp.negative, kkt_product(tree, controls, factors.matrices, point))

    # The KKT matrix is symmetric, so a gradient costs one more solve with the same factors.
    rhs = rhs._replace(control=jnp.where(tree.has_control(controls)[:, None], rhs.control, 0))
    # As one array, because JAX cannot transpose the solve when only some of its outputs are used.
    ends = np.cumsum([part.shape[1] for part in rhs[:2]])

    def joined(function: Callable[[Vectors], Vectors], array: Array) -> Array:
        return jnp.concatenate(function(Vectors(*jnp.split(array, ends, axis=1))), axis=1)

    solution = lax.custom_linear_solve(
        partial(joined, negated_kkt),
        jnp.concatenate(rhs, axis=1),
        lambda _, array: joined(invert, array),
        symmetric=True,
    )
    return Vectors(*jnp.split(solution, ends, axis=1))


def _shaped(name: str, value: ArrayLike, shape: tuple[int, ...], dtype: Any) -> Array:
    array = jnp.asarray(value, dtype)
    if array.shape != shape:
        raise ValueError(f"{name} has shape {array.shape}, expected {shape}: one row per node")
    return array
