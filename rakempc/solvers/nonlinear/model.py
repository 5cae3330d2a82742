"""Takes a step, and works out all that the next iteration needs of the point that it reaches.

Reading a node's data takes longer than computing with it. So one pass over the nodes moves the
iterate, evaluates and measures it, and takes its first and second derivatives. The barrier
parameter of the next step is not known by then, but the Newton system is linear in it.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from rakempc.solvers.backends.passes import each, largest, summed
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
from rakempc.solvers.nonlinear.derivatives import Linearization, curvature, gathered, linearize
from rakempc.solvers.nonlinear.instance import Instance, Node, Place, Values

Gradient = tuple[Array, Array]  # in x and u


class Move(NamedTuple):
    origin: Compact
    step: Step
    lengths: Array  # primal and dual

    @staticmethod
    def staying_at(point: Compact) -> "Move":
        step = Step(*map(jnp.zeros_like, (point.x, point.u, point.y, point.z)))
        return Move(point, step, jnp.zeros(2, point.x.dtype))


class Arrival(NamedTuple):
    """Where a move takes one node."""

    barrier: Barrier
    node: Node
    point: Iterate
    place: Place
    values: Values
    measures: Measures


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
    multiplier: Array
    hard_multiplier: Array


class Slopes(NamedTuple):
    """The steepest of the Lagrangian and of the cost, each also as the stopping test weighs it."""

    lagrangian: Array
    stationarity: Array
    cost: Array
    strict_cost: Array


def at_arrival(
    instance: Instance,
    level: Level,
    weight: Array,
    move: Move,
    function: Any,
    *rows: Any,
    offset: Array | None = None,
) -> Any:
    """`function` of every node's Arrival and rows. It may arrive at an `offset` from the end."""
    origin, step, lengths = move

    def at_node(node: Node, weight: Array, origin: Compact, step: Step, *rest: Any) -> Any:
        start, shift, *rows = rest
        barrier = Barrier(instance, level, node, weight)
        place = Place(*(a + lengths[0] * d for a, d in zip(start, shift, strict=True)))
        place = place if offset is None else place.beside(node, offset)
        cost, values = instance.evaluate(node, place)
        point = barrier.moved(barrier.whole(origin), step, *lengths)._replace(x=place.x, u=place.u)
        point = barrier.relaxed(point, values.rows)
        measures = barrier.measures(point, cost, values)
        return function(Arrival(barrier, node, point, place, values, measures), *rows)

    places = instance.places(origin.x, origin.u), instance.places(step.x, step.u)
    return each(at_node, instance.nodes, weight, origin, step, *places, *rows)


def model_after(
    instance: Instance, level: Level, weight: Array, move: Move, offset: Array
) -> tuple[Model, Measures, Extremes, Slopes]:
    def at_node(arrival: Arrival) -> Any:
        barrier, node, point, place, values, measures = arrival
        linear = linearize(instance, node, place)
        stiffness, centring = barrier.stiffness(point), barrier.centring(point)
        hessians = curvature(instance, node, place, linear, point.y, point.z, stiffness)
        slope = linear.lagrangian_slope(instance, node, point.y, point.z)
        fixed, per_mu = (
            linear.rows_slope(instance, z) for z in (stiffness * values.rows, centring)
        )
        kept = barrier.compact(point), values, linear, hessians
        slopes = slope, slope.plus(fixed), per_mu
        # Unless a control's cost has a slope in the parent's state, this node's own is all of it.
        of_cost = None if instance.on_edges else sizes(linear.cost[:2])
        return kept, slopes, of_cost, summed(measures), largest(_extremes(instance, arrival))

    def sizes(slopes: Gradient) -> Any:
        strict = map(jnp.multiply, slopes, instance.strictness[2:])
        return largest((max_abs(*slopes), max_abs(*strict)))

    found = at_arrival(instance, level, weight, move, at_node, offset=offset)
    (point, values, linear, hessians), (slope, pulled, per_mu), of_cost, measures, extremes = found
    gradient, pulled = gathered(instance, slope), gathered(instance, pulled)
    per_mu = gathered(instance, per_mu, instance.has_edge_rows)
    of_cost = of_cost or each(sizes, gathered(instance, linear.cost))
    model = Model(point, values, linear, hessians, gradient, (pulled, per_mu))
    return model, measures, extremes, Slopes(*each(sizes, gradient), *of_cost)


def _extremes(instance: Instance, arrival: Arrival) -> Extremes:
    barrier, _, point, _, values, _ = arrival
    violation = peak(abs(jnp.append(values.defect, barrier.residual(values.rows, point))))
    size = jnp.where(instance.equality, abs(point.z), point.z)
    return Extremes(
        peak(optimality.violations(instance, values, instance.strictness)),
        optimality.complementarity(instance, point, values),
        peak(violation[None], barrier.centrality_error(point)[None]),
        peak(size),
        peak((size * (1 / instance.firmness))[~instance.soft]),
    )
