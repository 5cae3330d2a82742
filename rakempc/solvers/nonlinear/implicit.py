"""Derivatives of a solution, from its optimality conditions and not from the iterations.

The conditions say that the Lagrangian's gradient and the defects vanish. Their derivative in the
solution is the Newton system at the optimum, so one more solve with it gives the answer to any
change in the data, and its transpose any gradient.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from rakempc.solvers import lqr
from rakempc.solvers.backends.passes import each, summed
from rakempc.solvers.lqr.kkt import Matrices, Vectors, with_edge_cost
from rakempc.solvers.nonlinear.barrier import Barrier, Iterate, Level
from rakempc.solvers.nonlinear.derivatives import (
    Linearization,
    Slope,
    curvature,
    gathered,
    stiffened,
)
from rakempc.solvers.nonlinear.instance import Instance, Node, Place
from rakempc.solvers.nonlinear.model import Model
from rakempc.solvers.nonlinear.newton import Factored
from rakempc.solvers.nonlinear.solution import Solution
from rakempc.solvers.nonlinear.start import barrier_weight
from rakempc.solvers.nonlinear.units import Units, rescaled

Data = Any  # a pytree of all that a solution may be differentiated by
_LEAST_SHIFT = 1e-9  # that makes a derivative unique where the optimum is not
_REFINEMENT = 2  # rigid rows cost a contraction most of its digits


class Prices(NamedTuple):
    """The multipliers, and dz = stiffness * dc + paid * dpenalty."""

    y: Array
    z: Array
    stiffness: Array
    paid: Array


class Optimum(NamedTuple):
    """What a derivative needs of the last iterate, in the solver's own units."""

    units: Units | None
    x: Array
    u: Array
    prices: Prices
    matrices: Matrices
    gains: Any


def optimum_of(
    instance: Instance, method: str, level: Level, point: Iterate, model: Model
) -> Optimum:
    """From the last iterate and its model."""
    weight = barrier_weight(instance, warm=True)

    def at_node(
        node: Node, weight: Array, point: Iterate, place: Place, rows: Array, linear: Linearization
    ) -> Any:
        barrier = Barrier(instance, level, node, weight)
        point = barrier.sharpened(point, rows)
        stiffness = barrier.stiffness(point)
        hessians = curvature(instance, node, place, point.y, point.z)
        hessians = stiffened(instance, hessians, linear, stiffness)
        paid = stiffness * barrier.give_to_price(point)
        return Prices(point.y, point.z, stiffness, paid), hessians

    places, linear, zero = instance.places(point.x, point.u), model.linear, jnp.zeros_like(level.mu)
    prices, hessians = each(
        at_node, instance.nodes, weight, point, places, model.values.rows, linear
    )
    shifts, rhs = (zero, zero + _LEAST_SHIFT), Vectors(*model.gradient, model.values.defect)
    unit = level.scale * weight
    matrix = Factored(instance, method, unit, hessians, linear.dynamics, shifts, rhs)
    matrices = with_edge_cost(*matrix.layout, matrix.matrices(matrix.shift), matrix.edge)
    return Optimum(instance.units, point.x, point.u, prices, matrices, matrix.factors)


def differentiable(
    solve: Callable[[Data, Any], Solution],
    solve_and_factor: Callable[[Data, Any], tuple[Solution, Optimum]],
    instance_of: Callable[[Data], Instance],
    factors_of: Callable[[Optimum], lqr.Factors],
) -> Callable[[Data, Any], Solution]:
    """`solve(data, guess)`, with derivatives of x, u and the objective by the data."""
    once = jax.custom_jvp(solve_and_factor)

    @once.defjvp
    def refuse(*_: Any) -> Any:
        raise NotImplementedError("a solution has first derivatives only")

    def jvp(arguments: tuple[Data, Any], tangents: tuple[Data, Any]) -> tuple[Solution, Solution]:
        solution, optimum = once(*arguments)
        leaves, structure = jax.tree.flatten(arguments[0])
        changes = dict(enumerate(jax.tree.leaves(tangents[0])))
        changes = {k: change for k, change in changes.items() if type(change) is not SymbolicZero}
        still = jax.tree.map(lambda a: SymbolicZero(jax.typeof(a).to_tangent_aval()), solution)
        if not changes:
            return solution, still

        def conditions(moving: dict[int, Array]) -> Any:
            data = jax.tree.unflatten(structure, [moving.get(k, a) for k, a in enumerate(leaves)])
            return _conditions(instance_of(data), optimum)

        rhs, objective = jax.jvp(conditions, ({k: leaves[k] for k in changes},), (changes,))[1]
        x, u, _ = lqr.solve(factors_of(optimum), **rhs, refine=_REFINEMENT)
        if units := optimum.units:
            x, u, objective = x * units.x[None], u * units.u[None], objective * units.cost
        valid = jnp.where(solution.converged, 1, jnp.nan).astype(x.dtype)
        return solution, still._replace(x=valid * x, u=valid * u, objective=valid * objective)

    function = jax.custom_jvp(solve)
    function.defjvp(jvp, symbolic_zeros=True)
    return function


def _conditions(instance: Instance, optimum: Optimum) -> tuple[dict[str, Array], Array]:
    """As functions of the data alone: the Newton system's right-hand side, and the Lagrangian,
    whose derivative is the objective's."""
    instance = rescaled(instance, optimum.units) if optimum.units else instance

    def at_node(node: Node, place: Place, prices: Prices) -> Any:
        def lagrangian(node: Node, place: Place, z: Array) -> tuple[Array, Any]:
            cost, values = instance.evaluate(node, place, _only_if)
            return cost + prices.y @ values.defect + z @ values.rows, values

        value, values = lagrangian(node, place, prices.z)
        excess = instance.excess(values.rows)
        pull = prices.stiffness * values.rows + prices.paid * node.penalty
        z = prices.z + (pull - lax.stop_gradient(pull))

        def slope(name: str, is_free: Any) -> Array:
            """The root's state is not free, and its slope need not be finite."""
            own, own_z = _only_if(is_free, node, z)
            found = jax.grad(lambda v: lagrangian(own, place._replace(**{name: v}), own_z)[0])
            return jnp.where(is_free, found(getattr(place, name)), 0)

        slopes = Slope(*map(slope, Place._fields, node.is_free))
        return slopes, values.defect, summed(value + node.penalty @ lax.stop_gradient(excess))

    places = instance.places(optimum.x, optimum.u)
    slopes, defect, value = each(at_node, instance.nodes, places, optimum.prices)
    return dict(zip("qrc", (*gathered(instance, slopes), defect), strict=True)), value


def _only_if(used: Array, *arguments: Any) -> tuple[Any, ...]:
    """The same values, but a NaN in the derivative of a term that is not used cannot reach them."""
    return jax.tree.map(lambda a: jnp.where(used, a, lax.stop_gradient(a)), arguments)
