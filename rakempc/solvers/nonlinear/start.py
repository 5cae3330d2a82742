"""The first iterate of the interior point method, and the scale of the cost.

A barrier needs a point strictly inside the bounds, so every start is pushed in by a margin, whether
it is a rollout, a guess or a point from which to recover. It need not obey the dynamics.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rakempc.solvers.backends.passes import each, largest, summed
from rakempc.solvers.lqr.methods import METHODS
from rakempc.solvers.nonlinear.barrier import Iterate, max_abs
from rakempc.solvers.nonlinear.derivatives import finite, gradient, hessian, jacobian
from rakempc.solvers.nonlinear.instance import Box, Instance, Node, Place, askew
from rakempc.solvers.nonlinear.solution import Multipliers, Solution

# A rollout that grows more than this is unstable, and a worse start than standing still.
_LARGEST_GROWTH = 1e3
_SMALLEST_WEIGHT = 1e-3  # hard constraints bind in full however unlikely their node is
# How far inside its bounds a start lies, as a share of their width or of one, whichever is less.
_COLD_MARGIN, MARGIN = 0.25, 1e-2


def standing_start(instance: Instance, margin: float = _COLD_MARGIN) -> Iterate:
    """x0 at every node and the controls nearest to zero, both inside their bounds."""
    return each(lambda node: _at_rest(instance, node, instance.x0, margin), instance.nodes)


def stepped_aside(
    instance: Instance, point: Iterate, distance: Array, scatters: Array, margin: float
) -> Iterate:
    """A little way off, and inside the bounds. If it `scatters`, each node goes its own way, so
    that no symmetry between nodes survives."""
    count = instance.tree.size
    spread = np.random.default_rng(0).uniform(0.5, 1, count) * np.resize([1, 1, -1, 1, -1], count)

    def at_node(node: Node, point: Iterate, share: Array) -> Iterate:
        length = distance * jnp.where(scatters, share, 1)
        x, u = (v + length * askew(len(v), v.dtype) for v in (point.x, point.u))
        moved = _point(instance, node, x, u, jnp.clip(distance, margin, MARGIN))
        return point._replace(x=moved.x, u=moved.u)

    return each(at_node, instance.nodes, point, spread.astype(point.x.dtype))


def cold_start(instance: Instance, method: str) -> Iterate:
    """Controls nearest to zero, and the states that the dynamics linearized at x0 then give.

    Unlike a nonlinear rollout this takes logarithmic depth.
    """
    x0, nodes, standing = instance.x0, instance.nodes, standing_start(instance)

    def reached(node: Node, x: Array, u: Array) -> Array:
        return jnp.where(node.has_parent, instance.dynamics(x, u, node.params), x0)

    def linearized(node: Node, place: Place) -> Any:
        A = jacobian(instance.dynamics, node, x0, place.applied)[:, : len(x0)]
        x = reached(node, x0, place.applied)
        b = x - jnp.where(node.has_parent, A @ x0, 0)
        return A, b, summed(abs(x - x0).sum()), largest(max_abs(x))

    def misfit(node: Node, place: Place) -> Any:
        defect = reached(node, place.above, place.applied) - place.x
        return summed(abs(defect).sum()), largest(max_abs(place.x))

    A, b, standing_defect, reach = each(linearized, nodes, instance.places(standing.x, standing.u))
    rolled = METHODS[method].propagate(instance.tree, A, b)
    defect, size = each(misfit, nodes, instance.places(rolled, standing.u))
    better = (defect <= standing_defect) & (size <= _LARGEST_GROWTH * (1 + reach))
    return each(lambda node, x: _at_rest(instance, node, jnp.where(better, x, x0)), nodes, rolled)


def warm_start(instance: Instance, guess: Solution, margin: Array) -> Iterate:
    def at_node(node: Node, x: Array, u: Array, multipliers: Multipliers) -> Iterate:
        # What a failed solve left behind must not fail this one.
        x = jnp.where(jnp.isfinite(x), x, instance.x0)
        u, multipliers = jax.tree.map(lambda a: jnp.where(jnp.isfinite(a), a, 0), (u, multipliers))
        groups = [
            jnp.maximum(instance.state_sides.of(multipliers.state_bounds), 0),
            multipliers.node_constraints,
            jnp.maximum(instance.control_sides.of(multipliers.control_bounds), 0),
            multipliers.edge_constraints,
        ]
        z = jnp.where(node.active, jnp.concatenate(groups), 0)
        return _point(instance, node, x, u, margin)._replace(y=multipliers.dynamics, z=z)

    given = jax.tree.map(
        lambda a: a.astype(instance.x0.dtype), (guess.x, guess.u, guess.multipliers)
    )
    return each(at_node, instance.nodes, *given)


def cost_scale(instance: Instance, point: Iterate) -> Array:
    """A typical slope or curvature of a stage's cost. It absorbs the time step and the units."""

    def at_node(node: Node, place: Place) -> Any:
        sizes = []
        for cost, vectors, used in (
            (instance.node_cost, (place.x,), node.has_parent),
            (instance.control_cost, (instance.decision_state(place), place.u), node.has_control),
        ):
            size = abs(gradient(cost, node, *vectors)) + abs(hessian(cost, node, *vectors)).sum(0)
            sizes.append(jnp.where(used, node.probability * finite(size), 0))
        return summed((jnp.concatenate(sizes), node.probability))

    size, mass = each(at_node, instance.nodes, instance.places(point.x, point.u))
    size = size / mass
    # A geometric mean, so that one variable in small units does not set the scale for all.
    counts = size > 1e-5 * size.max()
    mean = jnp.log(jnp.where(counts, size, 1)).sum() / jnp.maximum(counts.sum(), 1)
    return jnp.clip(jnp.exp(mean), 1e-8, 1e8)


def barrier_weight(instance: Instance, warm: bool) -> Array:
    """Each node's share of the barrier.

    Equal shares first draw the unlikely branches to the middle of their bounds, which finds better
    optima from a cold start. Shares by probability leave a good guess where it is.
    """
    probability = instance.nodes.probability
    if not warm:
        return jnp.ones_like(probability)
    likeliest = jnp.maximum(probability.max(), 1e-30)
    return jnp.maximum(probability / likeliest, _SMALLEST_WEIGHT)


def _at_rest(instance: Instance, node: Node, x: Array, margin: float = _COLD_MARGIN) -> Iterate:
    return _point(instance, node, x, jnp.zeros_like(node.control_box.lower), margin)


def _point(instance: Instance, node: Node, x: Array, u: Array, margin: Array | float) -> Iterate:
    """Inside the bounds, with zero multipliers."""
    x = jnp.where(node.has_parent, _inside(node.state_box, x, margin), instance.x0)
    u = jnp.where(node.has_control, _inside(node.control_box, u, margin), 0)
    ones = jnp.ones_like(node.penalty)
    return Iterate(x, u, ones, ones, jnp.zeros_like(x), jnp.zeros_like(ones), ones, ones)


def _inside(box: Box, values: Array, margin: Array | float) -> Array:
    room = margin * jnp.minimum(box.upper - box.lower, 1)
    return jnp.minimum(jnp.maximum(values, box.lower + room), box.upper - room)
