"""The first iterate of the interior point method, and the scale of the cost."""

import jax
import jax.numpy as jnp
from jax import Array

from rakempc.solvers.barrier import Iterate
from rakempc.solvers.blocks import mv
from rakempc.solvers.columns import masked, nodes_first, nodes_last
from rakempc.solvers.derivatives import gradient, hessian, jacobian
from rakempc.solvers.fusion import max_abs, sum_all, total
from rakempc.solvers.instance import Box, Instance
from rakempc.solvers.methods import METHODS
from rakempc.solvers.solution import Solution

# A rollout that grows more than this is unstable, and a worse start than standing still.
_LARGEST_GROWTH = 1e3
_SMALLEST_WEIGHT = 1e-3  # hard constraints bind in full however unlikely their node is
MARGIN = 1e-2  # how far inside its bounds a cold start lies


def standing_start(instance: Instance) -> Iterate:
    """x0 at every node and the controls nearest to zero, both inside their bounds."""
    u = _inside(instance.control_box, jnp.zeros_like(instance.control_box.lower), MARGIN)
    still = jnp.broadcast_to(instance.x0[:, None], instance.state_box.lower.shape)
    x = masked(instance.tree.has_parent, _inside(instance.state_box, still, MARGIN), still)
    return _point(
        x, masked(instance.has_control, u), jnp.zeros_like(x), jnp.zeros_like(instance.penalty)
    )


def cold_start(instance: Instance, method: str) -> Iterate:
    """Controls nearest to zero, and the states that the dynamics linearized at x0 then give.

    Unlike a nonlinear rollout this takes logarithmic depth.
    """
    inner, n = instance.tree.has_parent, len(instance.x0)
    standing = standing_start(instance)
    u = standing.u
    still = jnp.broadcast_to(instance.x0[:, None], instance.state_box.lower.shape)
    edge = instance.edge_inputs(still, u)
    A = masked(inner, jacobian(instance.dynamics, *edge)[:, :n])
    reached = masked(inner, instance.dynamics(*edge), still)
    rolled = METHODS[method].propagate(instance.tree, nodes_first(A), (reached - mv(A, still)).T).T
    defect = masked(inner, instance.dynamics(*instance.edge_inputs(rolled, u)) - rolled)
    better = (sum_all(abs(defect)) <= sum_all(abs(reached - still))) & (
        max_abs(rolled) <= _LARGEST_GROWTH * (1 + max_abs(reached))
    )
    x = masked(inner, _inside(instance.state_box, jnp.where(better, rolled, still), MARGIN), still)
    return standing._replace(x=x)


def warm_start(instance: Instance, guess: Solution, margin: Array) -> Iterate:
    inner = instance.tree.has_parent
    x, u, multipliers = nodes_last((guess.x, guess.u, guess.multipliers))
    # What a failed solve left behind must not fail this one.
    x = jnp.where(jnp.isfinite(x), x, instance.x0[:, None])
    u, multipliers = jax.tree.map(lambda a: jnp.where(jnp.isfinite(a), a, 0), (u, multipliers))
    z = [
        _per_side(instance.state_box, multipliers.state_bounds),
        multipliers.node_constraints,
        _per_side(instance.control_box, multipliers.control_bounds),
        multipliers.edge_constraints,
    ]
    return _point(
        masked(inner, _inside(instance.state_box, x, margin), instance.x0[:, None]),
        masked(instance.has_control, _inside(instance.control_box, u, margin)),
        multipliers.dynamics,
        jnp.where(instance.active, jnp.concatenate(z), 0),
    )


def cost_scale(instance: Instance, point: Iterate) -> Array:
    """A typical slope or curvature of a stage's cost. It absorbs the time step and the units."""
    sizes = []
    for cost, columns, used in (
        (instance.node_cost, (point.x,), instance.tree.has_parent),
        (instance.control_cost, (instance.decision_state(point.x), point.u), instance.has_control),
    ):
        slope = gradient(cost, *columns)
        curvature = hessian(cost, *columns)
        sizes.append(total(masked(used, abs(slope) + total(abs(curvature), 0)), 1))
    size = jnp.concatenate(sizes) / total(instance.probability, 0)
    # A geometric mean, so that one variable in small units does not set the scale for all.
    counts = size > 1e-5 * size.max()
    mean = jnp.log(jnp.where(counts, size, 1)).sum() / jnp.maximum(counts.sum(), 1)
    return jnp.clip(jnp.exp(mean), 1e-8, 1e8)


def barrier_weight(instance: Instance, warm: bool) -> Array:
    """Each node's share of the barrier.

    Equal shares first draw the unlikely branches to the middle of their bounds, which finds better
    optima from a cold start. Shares by probability leave a good guess where it is.
    """
    if not warm:
        return jnp.ones_like(instance.probability)
    likeliest = jnp.maximum(instance.probability.max(), 1e-30)
    return jnp.maximum(instance.probability / likeliest, _SMALLEST_WEIGHT)


def _inside(box: Box, values: Array, margin: Array | float) -> Array:
    room = margin * jnp.minimum(box.upper - box.lower, 1)
    return jnp.minimum(jnp.maximum(values, box.lower + room), box.upper - room)


def _per_side(box: Box, signed: Array) -> Array:
    return jnp.maximum(mv(jnp.asarray(box.selector, signed.dtype)[..., None], signed), 0)


def _point(x: Array, u: Array, y: Array, z: Array) -> Iterate:
    ones = jnp.ones_like(z)
    return Iterate(x, u, ones, ones, y, z, ones, ones)
