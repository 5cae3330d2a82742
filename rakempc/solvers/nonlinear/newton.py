"""The Newton system of the barrier problem, condensed to a tree LQR.

The step of a row's slacks and multiplier follows from the step in x and u. Eliminating it adds
J' diag(stiffness) J to the node's Hessian and a pull to its gradient, and what is left is the KKT
system of a tree LQR. Its inertia is right just if every Riccati pivot G is positive definite. So,
as in IPOPT's inertia correction, the Hessian is shifted by ever larger multiples of I until they
are.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from rakempc.solvers.backends.passes import each, largest, repeat, summed
from rakempc.solvers.lqr.kkt import Matrices, Quadratic, Vectors, product
from rakempc.solvers.lqr.methods import METHODS, with_shortest_code
from rakempc.solvers.nonlinear.barrier import Barrier, Compact, Iterate, Level, Step, max_abs
from rakempc.solvers.nonlinear.derivatives import Linearization, gathered
from rakempc.solvers.nonlinear.instance import Instance, Node, Values
from rakempc.solvers.nonlinear.model import Gradient, Model

_FIRST_SHIFT = 1e-3
_LARGEST_SHIFT = 1e14
_REFINED_ENOUGH = 1e-10
# Nodes of probability zero have no cost, so their controls need some curvature of their own.
_COSTLESS_SHIFT = 1e-6


class Targets(NamedTuple):
    """What a step is to remove."""

    values: Values
    slope: Gradient  # of the Lagrangian, with the pull of rows that have those values
    eliminated: Any  # the first half of the solve for that


class Direction(NamedTuple):
    step: Step
    rates: Array  # at which it nears the primal and the dual boundary
    slope: Array  # of the merit


def is_convex(instance: Instance, method: str, model: Model, unit: Array, shift: float) -> Array:
    """Whether every Riccati pivot is positive with that shift, in each node's `unit`."""
    own, edge = model.hessians
    matrices = _shifted(instance, own, model.linear.dynamics, unit, shift)
    system = instance.tree, instance.problem.controls, matrices, edge
    return with_shortest_code(method, instance.tree, lambda lqr: lqr.factor(*system).convex)


def _shifted(
    instance: Instance, own: Quadratic, dynamics: Array, unit: Array, shift: Array | float
) -> Matrices:
    is_costless = instance.nodes.probability == 0
    amount = (unit * (shift + jnp.where(is_costless, _COSTLESS_SHIFT, 0)))[:, None, None]
    Q, R = (H + amount * np.eye(H.shape[1], dtype=H.dtype)[None] for H in (own.xx, own.G))
    A, B = jnp.split(dynamics, [Q.shape[1]], axis=2)
    return Matrices(Q, own.H.mT, R, A, B, None)


class Factored:
    """The Newton matrix, with the Hessian shifted until every Riccati pivot is positive."""

    def __init__(
        self,
        instance: Instance,
        method: str,
        unit: Array,
        hessians: tuple[Quadratic, Quadratic],
        dynamics: Array,
        shifts: tuple[Array, Array],
        rhs: Vectors,
    ) -> None:
        """`shifts` are the least shift to apply and the last one that was needed. They count in
        each node's `unit`. The first right-hand side is `eliminated` on the way."""
        self.instance, self.method, self.unit = instance, METHODS[method], unit
        (self.own, self.edge), self.dynamics = hessians, dynamics
        self.layout = (instance.tree, instance.problem.controls)
        least, last = shifts

        def factor(shift: Array) -> tuple[Array, Any]:
            matrices = self.matrices(shift)
            found = self.method.factor_and_eliminate(*self.layout, matrices, self.edge, rhs)
            return ~found[0].convex & (shift < _LARGEST_SHIFT), found

        def grown(shift: Array, _: Any) -> Array:
            first = jnp.where(last > 0, jnp.maximum(last / 3, 1e-12), _FIRST_SHIFT)
            return jnp.maximum(shift * jnp.where(last > 0, 5, 20), first)

        self.shift, (self.factors, self.eliminated) = repeat(factor, grown, least)

    def matrices(self, shift: Array) -> Matrices:
        return _shifted(self.instance, self.own, self.dynamics, self.unit, shift)

    def eliminate(self, rhs: Vectors) -> Any:
        return self.method.eliminate(*self.layout, self.matrices(self.shift), self.factors, rhs)

    def solve(self, rhs: Vectors, eliminated: Any, refinement: int) -> Vectors:
        system = *self.layout, self.matrices(self.shift), self.factors
        first = self.method.substitute(*system, rhs.dynamics, eliminated)
        if refinement == 0:
            return first

        def sizes(rhs: Vectors, reached: Vectors) -> Any:
            residual = rhs.plus(reached)
            return residual, largest((max_abs(*rhs), max_abs(*residual)))

        def judge(state: tuple[Array, Vectors]) -> tuple[Array, Vectors]:
            count, solution = state
            reached = product(*self.layout, self.matrices(self.shift), solution, self.edge)
            residual, (size, error) = each(sizes, rhs, reached)
            return (count < refinement) & (error > _REFINED_ENOUGH * size), residual

        def improve(state: tuple[Array, Vectors], residual: Vectors) -> tuple[Array, Vectors]:
            return state[0] + 1, state[1].plus(self.method.solve(*system, residual))

        return repeat(judge, improve, (jnp.int32(0), first))[0][1]


class NewtonSystem:
    """Factored once, and solved for the Newton step and for its corrections."""

    def __init__(
        self,
        instance: Instance,
        method: str,
        level: Level,
        weight: Array,
        model: Model,
        shifts: tuple[Array, Array],
    ) -> None:
        self.instance, self.level, self.weight, self.model = instance, level, weight, model
        q, r = (fixed + level.mu * per_mu for fixed, per_mu in zip(*model.pulled, strict=True))
        blocks, rhs = (model.hessians, model.linear.dynamics), Vectors(q, r, model.values.defect)
        self.matrix = Factored(instance, method, level.scale * weight, *blocks, shifts, rhs)
        self.targets = Targets(model.values, (q, r), self.matrix.eliminated)

    def targets_for(self, values: Values) -> Targets:
        def pull(
            node: Node, weight: Array, point: Compact, linear: Linearization, rows: Array
        ) -> Any:
            barrier = Barrier(self.instance, self.level, node, weight)
            return linear.rows_slope(self.instance, self._dz(barrier, barrier.whole(point), rows))

        pulls = self._each(pull, values.rows)
        pulled = gathered(self.instance, pulls, self.instance.has_edge_rows)
        q, r = map(jnp.add, self.model.gradient, pulled)
        return Targets(values, (q, r), self.matrix.eliminate(Vectors(q, r, values.defect)))

    def solve(self, targets: Targets, refinement: int) -> Vectors:
        rhs = Vectors(*targets.slope, targets.values.defect)
        return self.matrix.solve(rhs, targets.eliminated, refinement)

    def direction(self, targets: Targets, solved: Vectors) -> Direction:
        def complete(
            node: Node, weight: Array, kept: Compact, linear: Linearization, *given: Any
        ) -> Any:
            (rows, step), barrier = given, Barrier(self.instance, self.level, node, weight)
            point = barrier.whole(kept)
            dz = self._dz(barrier, point, rows + linear.rows_times(self.instance, step))
            slope = linear.cost.times(step) + barrier.slope(point, dz)
            return dz, largest(barrier.boundary_rates(point, dz)), summed(slope)

        places = self.instance.places(solved.state, solved.control)
        dz, rates, slope = self._each(complete, targets.values.rows, places)
        return Direction(Step(*solved, dz), rates, slope)

    def _dz(self, barrier: Barrier, point: Iterate, rows: Array) -> Array:
        return barrier.stiffness(point) * rows + self.level.mu * barrier.centring(point)

    def _each(self, function: Any, *rows: Any) -> Any:
        model = self.model
        return each(function, self.instance.nodes, self.weight, model.point, model.linear, *rows)
