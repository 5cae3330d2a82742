"""Takes a step, and works out all that the next iteration needs of the point that it reaches.

That is three passes over the nodes: move, differentiate the problem's functions, and add the
barrier. None waits for a sum over the nodes, so a back end may run them as one. For that the
Newton system is left linear in the barrier parameter, which such sums decide.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from rakempc.solvers.backends.passes import each, larger, largest, summed
from rakempc.solvers.lqr.kkt import Quadratic
from rakempc.solvers.nonlinear import optimality
from rakempc.solvers.nonlinear.barrier import (
    Barrier,
    Compact,
    Iterate,
    Level,
    Measures,
    Step,
    max_abs,
    peak,
)
from rakempc.solvers.nonlinear.derivatives import (
    Linearization,
    Slope,
    curvature,
    gathered,
    linearize,
    stiffened,
)
from rakempc.solvers.nonlinear.instance import Instance, Node, Place, Values, askew

Gradient = tuple[Array, Array]  # in x and u


class Move(NamedTuple):
    origin: Compact
    step: Step
    lengths: Array  # primal and dual

    @staticmethod
    def staying_at(point: Compact) -> "Move":
        step = Step(*map(jnp.zeros_like, (point.x, point.u, point.y, point.z)))
        return Move(point, step, jnp.zeros(2, point.x.dtype))


class Model(NamedTuple):
    """The barrier problem around an iterate, with a row for each node."""

    point: Compact
    values: Values
    linear: Linearization
    hessians: tuple[Quadratic, Quadratic]  # of the node and of its edge, with the rows' stiffness
    gradient: Gradient  # of the Lagrangian
    # The same in the Newton system, where the rows pull: the first, plus mu times the second.
    pulled: tuple[Gradient, Gradient]


class Extremes(NamedTuple):
    """The largest of each over the nodes. They skip NaN, which shows in the Measures."""

    infeasibility: Array
    complementarity: Array
    barrier_error: Array
    multiplier: Array  # of a row
    costate: Array
    hard_multiplier: Array


class Slopes(NamedTuple):
    """The steepest of each."""

    lagrangian: Array
    cost: Array


class _Expansion(NamedTuple):
    """The problem's functions at one node, with the Lagrangian's derivatives."""

    cost: Array
    values: Values
    linear: Linearization
    slope: Slope
    hessians: tuple[Quadratic, Quadratic]


def model_after(
    instance: Instance, level: Level, weight: Array, move: Move, offset: Array
) -> tuple[Model, Measures, Extremes, Slopes]:
    """The point lies at an `offset` from the move's end."""
    (origin, step, lengths), nodes = move, instance.nodes

    def ahead(start: Array, direction: Array, is_free: Array) -> Array:
        aside = jnp.where(is_free, offset, 0) * askew(len(start), start.dtype)
        return start + lengths[0] * direction + aside

    def moved(node: Node, weight: Array, origin: Compact, step: Step) -> Compact:
        barrier = Barrier(instance, level, node, weight)
        return barrier.compact(barrier.moved(barrier.whole(origin), step, *lengths))

    def expanded(node: Node, weight: Array, kept: Compact, place: Place) -> Any:
        point, linear = (
            Barrier(instance, level, node, weight).whole(kept),
            linearize(instance, node, place),
        )
        slope = linear.lagrangian_slope(instance, node, point.y, point.z)
        hessians = curvature(instance, node, place, point.y, point.z)
        # Unless a control's cost has a slope in the parent's state, this node's own is all of it.
        of_cost = None if instance.on_edges else sizes(linear.cost[:2])
        return _Expansion(*instance.evaluate(node, place), linear, slope, hessians), of_cost

    def with_barrier(node: Node, weight: Array, kept: Compact, near: _Expansion) -> Any:
        barrier, values = Barrier(instance, level, node, weight), near.values
        point = barrier.relaxed(barrier.whole(kept), values.rows)
        stiffness = barrier.stiffness(point)
        pulls = stiffness * values.rows, barrier.centring(point)
        fixed, per_mu = (near.linear.rows_slope(instance, pull) for pull in pulls)
        hessians = stiffened(instance, near.hessians, near.linear, stiffness)
        measures = summed(barrier.measures(point, near.cost, values))
        extremes = largest(_extremes(instance, barrier, point, values))
        return point.s, hessians, near.slope.plus(fixed), per_mu, measures, extremes

    def sizes(slopes: Gradient) -> Any:
        return largest(max_abs(*slopes))

    x = each(ahead, origin.x, step.x, nodes.has_parent)
    u = each(ahead, origin.u, step.u, nodes.has_control)
    point = each(moved, nodes, weight, origin, step)._replace(x=x, u=u)
    near, of_cost = each(expanded, nodes, weight, point, instance.places(x, u))
    s, hessians, pulled, per_mu, measures, extremes = each(with_barrier, nodes, weight, point, near)
    gradient = gathered(instance, near.slope)
    pulled = gathered(instance, pulled), gathered(instance, per_mu, instance.has_edge_rows)
    of_cost = each(sizes, gathered(instance, near.linear.cost)) if of_cost is None else of_cost
    model = Model(point._replace(s=s), near.values, near.linear, hessians, gradient, pulled)
    return model, measures, extremes, Slopes(each(sizes, gradient), of_cost)


def _extremes(instance: Instance, barrier: Barrier, point: Iterate, values: Values) -> Extremes:
    violation = peak(abs(jnp.append(values.defect, barrier.residual(values.rows, point))))
    size = jnp.where(instance.equality, abs(point.z), point.z)
    return Extremes(
        peak(optimality.violations(instance, values)),
        optimality.complementarity(instance, point, values),
        larger(violation, barrier.centrality_error(point)),
        peak(size),
        peak(abs(point.y)),
        peak((size * (1 / instance.firmness))[~instance.soft]),
    )
