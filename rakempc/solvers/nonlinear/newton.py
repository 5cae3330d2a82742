"""The Newton system of the barrier problem, condensed to a tree LQR."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from rakempc.solvers.backends.passes import each, largest, repeat, summed
from rakempc.solvers.lqr.kkt import Matrices, Quadratic, Vectors, product
from rakempc.solvers.lqr.methods import METHODS
from rakempc.solvers.nonlinear.barrier import Barrier, Iterate, Level, Step, boundary_rates, max_abs
from rakempc.solvers.nonlinear.derivatives import Linearization, curvature, gathered
from rakempc.solvers.nonlinear.instance import Instance, Node, Place, Values

_FIRST_SHIFT = 1e-3
_LARGEST_SHIFT = 1e14
_REFINED_ENOUGH = 1e-10
# Nodes of probability zero have no cost, so their controls need some curvature of their own.
_COSTLESS_SHIFT = 1e-6


class Model(NamedTuple):
    """The barrier problem around an iterate, one row per node."""

    node: Node
    weight: Array  # of the barrier
    point: Iterate
    values: Values
    linear: Linearization
    gradient: tuple[Array, Array]  # of the Lagrangian, in x and u


class Direction(NamedTuple):
    step: Step
    rates: Array  # at which it nears the primal and the dual boundary
    slope: Array  # of the merit


class NewtonSystem:
    """Factored once, with the Hessian shifted until every Riccati pivot is positive."""

    def __init__(
        self,
        instance: Instance,
        method: str,
        level: Level,
        model: Model,
        shifts: tuple[Array, Array],
        hair: Array,
    ) -> None:
        """`shifts` are the least shift to apply and the last one that was needed. Second
        derivatives are taken by a `hair` beside the iterate."""
        self.instance, self.level, self.model, self.hair = instance, level, model, hair
        self.method = METHODS[method]
        self.layout = (instance.tree, instance.problem.controls)

        def condensed(at: Model, place: Place) -> Any:
            barrier, point, place = self.barrier(at), at.point, place.beside(hair)
            stiffness = barrier.stiffness(point)
            hessians = curvature(instance, at.node, place, at.linear, point.y, point.z, stiffness)
            targets = Values(at.values.defect, barrier.residual(at.values.rows, point))
            return stiffness, barrier.centring(point), *hessians, targets

        places = instance.places(model.point.x, model.point.u)
        self.stiffness, self.centring, self.own, self.edge, self.targets = each(
            condensed, model, places
        )
        least, last = shifts

        def factor(shift: Array) -> tuple[Array, Any]:
            factors = self.method.factor(*self.layout, self.matrices(shift), self.edge)
            return ~factors.convex & (shift < _LARGEST_SHIFT), factors

        def grown(shift: Array, _: Any) -> Array:
            first = jnp.where(last > 0, jnp.maximum(last / 3, 1e-12), _FIRST_SHIFT)
            return jnp.maximum(shift * jnp.where(last > 0, 5, 20), first)

        self.shift, self.factors = repeat(factor, grown, least)

    def barrier(self, at: Model) -> Barrier:
        return Barrier(self.instance, self.level, at.node, at.weight)

    def direction(self, targets: Values, refinement: int) -> Direction:
        """The step that removes the given defects of the dynamics and residuals of the rows."""
        instance, model = self.instance, self.model
        rows = self.stiffness, targets.rows, self.centring

        def pull(linear: Linearization, stiffness: Array, residual: Array, centring: Array) -> Any:
            return linear.rows_slope(instance, stiffness * (residual + centring))

        def complete(
            at: Model, step: Place, dy: Array, stiffness: Array, residual: Array, centring: Array
        ) -> Any:
            barrier = self.barrier(at)
            dz = stiffness * (at.linear.rows_times(instance, step) + (residual + centring))
            whole = Step(step.x, step.u, *barrier.slack_steps(at.point, dz), dy, dz)
            slope = at.linear.cost.times(step) + barrier.slope(at.point, whole)
            return (whole.s, whole.e, dz), largest(boundary_rates(at.point, whole)), summed(slope)

        pulls = each(pull, model.linear, *rows)
        q, r = map(
            jnp.add,
            model.gradient,
            gathered(instance, pulls, bool(instance.problem.edge_constraints)),
        )
        dx, du, dy = self._solve(Vectors(q, r, targets.defect), refinement)
        (ds, de, dz), rates, slope = each(complete, model, instance.places(dx, du), dy, *rows)
        return Direction(Step(dx, du, ds, de, dy, dz), rates, slope)

    def matrices(self, shift: Array) -> Matrices:
        own: Quadratic = self.own
        by_node = shift + jnp.where(self.model.node.probability == 0, _COSTLESS_SHIFT, 0)
        amount = (self.level.scale * self.model.weight * by_node)[:, None, None]
        Q, R = (H + amount * np.eye(H.shape[1], dtype=H.dtype)[None] for H in (own.xx, own.G))
        A, B = jnp.split(self.model.linear.dynamics, [Q.shape[1]], axis=2)
        return Matrices(Q, own.H.mT, R, A, B, None)

    def _solve(self, rhs: Vectors, refinement: int) -> Vectors:
        def sweep(rhs: Vectors) -> Vectors:
            return self.method.solve(*self.layout, self.matrices(self.shift), self.factors, rhs)

        if refinement == 0:
            return sweep(rhs)

        def sizes(rhs: Vectors, reached: Vectors) -> Any:
            residual = rhs.plus(reached)
            return residual, largest((max_abs(*rhs), max_abs(*residual)))

        def judge(state: tuple[Array, Vectors]) -> tuple[Array, Vectors]:
            count, solution = state
            reached = product(*self.layout, self.matrices(self.shift), solution, self.edge)
            residual, (size, error) = each(sizes, rhs, reached)
            return (count < refinement) & (error > _REFINED_ENOUGH * size), residual

        def improve(state: tuple[Array, Vectors], residual: Vectors) -> tuple[Array, Vectors]:
            return state[0] + 1, state[1].plus(sweep(residual))

        return repeat(judge, improve, (jnp.int32(0), sweep(rhs)))[0][1]
