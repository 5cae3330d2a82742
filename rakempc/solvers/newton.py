"""The Newton system of the barrier problem, condensed to a tree LQR."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from rakempc.solvers import blocks
from rakempc.solvers.barrier import Barrier, Iterate
from rakempc.solvers.columns import copy_nodes_last, nodes_first, nodes_last
from rakempc.solvers.derivatives import Linearization
from rakempc.solvers.fusion import materialized, max_abs
from rakempc.solvers.lqr import kkt_product
from rakempc.solvers.methods import METHODS
from rakempc.solvers.riccati import Matrices, Vectors

_FIRST_SHIFT = 1e-3
_LARGEST_SHIFT = 1e14
_REFINED_ENOUGH = 1e-10
# Nodes of probability zero have no cost, so their controls need some curvature of their own.
_COSTLESS_SHIFT = 1e-6


class NewtonSystem:
    """Factored once, with the Hessian shifted until every Riccati pivot is positive."""

    def __init__(
        self,
        method: str,
        linear: Linearization,
        barrier: Barrier,
        point: Iterate,
        shifts: tuple[Array, Array],
    ) -> None:
        """`shifts` are the least shift to apply and the last one that was needed."""
        instance, n = linear.instance, len(point.x)
        self.linear, self.barrier, self.point = linear, barrier, point
        self.method = METHODS[method]
        self.layout = (instance.tree, instance.problem.controls)
        self.stiffness = barrier.stiffness(point)
        hessian = linear.hessian(point.x, point.u, point.y, point.z, self.stiffness)
        A, B, M = nodes_first(
            (linear.dynamics[:, :n], linear.dynamics[:, n:], blocks.transpose(hessian.H))
        )
        least, last = shifts

        def shifted(shift: Array) -> Matrices:
            by_node = shift + _COSTLESS_SHIFT * (instance.probability == 0)
            amount = (barrier.unit * by_node[None])[None]
            Q, R = (
                nodes_first(H + amount * blocks.identity_like(H)) for H in (hessian.xx, hessian.G)
            )
            return Matrices(Q, M, R, A, B, None)

        def wrong_inertia(state: tuple[Array, Any]) -> Array:
            return ~state[1].convex & (state[0] < _LARGEST_SHIFT)

        def refactor(state: tuple[Array, Any]) -> tuple[Array, Any]:
            tried = state[0]
            first = jnp.where(last > 0, jnp.maximum(last / 3, 1e-12), _FIRST_SHIFT)
            grown = jnp.maximum(tried * jnp.where(last > 0, 5, 20), first)
            shift = jnp.where(tried < 0, least, grown)
            return shift, self.method.factor(*self.layout, shifted(shift))

        blank = jax.eval_shape(lambda: jax.tree.map(jnp.asarray, refactor((least, None))[1]))
        start = (-jnp.ones_like(least), jax.tree.map(jnp.zeros_like, blank))
        self.shift, self.factors = lax.while_loop(wrong_inertia, refactor, start)
        self.matrices = shifted(self.shift)

    def step(self, defect: Array, residual: Array, refinement: int) -> Iterate:
        """The step that removes the given defects of the dynamics and residuals of the rows."""
        point = self.point
        offset = self.barrier.offset(self.point, residual)
        q, r = self.linear.lagrangian_gradient(point.y, point.z + self.stiffness * offset)
        rhs = nodes_first(Vectors(q, r, defect))
        dx, du, dy = map(copy_nodes_last, self._solve(rhs, refinement))
        dz = materialized(self.stiffness * (self.linear.rows_times(dx, du) + offset))
        return Iterate(dx, du, *self.barrier.slack_steps(point, dz), dy, dz, dz, -dz)

    def _solve(self, rhs: Vectors, refinement: int) -> Vectors:
        def sweep(rhs: Vectors) -> Vectors:
            return self.method.solve(*self.layout, self.matrices, self.factors, rhs)

        if refinement == 0:
            return sweep(rhs)

        def size(vectors: Vectors) -> Array:
            return max_abs(jnp.concatenate(nodes_last(vectors)))

        def improve(state: tuple[Any, ...]) -> tuple[Any, ...]:
            count, solution, residual = state
            solution = jax.tree.map(jnp.add, solution, sweep(residual))
            product = kkt_product(*self.layout, self.matrices, solution)
            return count + 1, solution, jax.tree.map(jnp.add, rhs, product)

        goal = _REFINED_ENOUGH * size(rhs)

        def too_rough(state: tuple[Any, ...]) -> Array:
            count, _, residual = state
            return (count <= refinement) & (size(residual) > goal)

        return lax.while_loop(too_rough, improve, (0, jax.tree.map(jnp.zeros_like, rhs), rhs))[1]
