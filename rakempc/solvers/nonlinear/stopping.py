"""When a run of the interior point method stops, and why.

A run never decides that it has succeeded. It stops as STATIONARY when its residuals are small in
its own units, and `success` then judges the point in the user's. Every other reason is a setback,
which `recovery` may know a way out of.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array

from rakempc.solvers.backends.passes import each, largest
from rakempc.solvers.nonlinear.instance import Instance, Node
from rakempc.solvers.nonlinear.solution import Residuals, Status

# A reason is one of these, or else the Status of a failure.
RUNNING, STATIONARY, JAMMED, REFUSED = -1, -2, -3, -4
# Rounding grows with the terms of a sum, so past this size the tolerance is relative to them.
LARGE_TERMS = 1e3


def vet(instance: Instance) -> Array:
    """The reason to stop that the data alone give."""

    def at_node(node: Node) -> Any:
        weights = jnp.append(node.penalty, node.probability)
        crossed, broken = jnp.array(False), ~((weights >= 0) & (weights < jnp.inf)).all()
        for box, used in ((node.state_box, node.has_parent), (node.control_box, node.has_control)):
            broken |= used & (jnp.isnan(box.lower) | jnp.isnan(box.upper)).any()
            empty = (box.lower > box.upper) | (box.lower == jnp.inf) | (box.upper == -jnp.inf)
            crossed |= used & empty.any()
        return largest((broken, crossed))

    broken, crossed = each(at_node, instance.nodes)
    return first_of({Status.NON_FINITE: broken, Status.INFEASIBLE: crossed})


def first_of(reasons: dict[int, Array], otherwise: Array | int = RUNNING) -> Array:
    """The first whose condition holds."""
    found = jnp.int32(otherwise)
    for reason, holds in reversed(reasons.items()):
        found = jnp.where(holds, jnp.int32(reason), found)
    return found


def is_stationary(
    tolerance: float,
    residuals: Residuals,
    cost_slope: Array,
    multiplier: Array,
    scale: Array,
    is_rescaled: bool,
) -> Array:
    """Given the steepest slope of the cost, the largest multiplier and the scale of the cost."""
    small, steep = jnp.minimum(scale, 1), cost_slope / LARGE_TERMS
    slope = jnp.maximum(jnp.maximum(steep, multiplier / LARGE_TERMS), small if is_rescaled else 1)
    rounding = 100 * jnp.finfo(scale.dtype).eps * multiplier
    return (
        (residuals.feasibility <= tolerance)
        & (residuals.stationarity <= tolerance * slope)
        & (residuals.complementarity <= tolerance * jnp.maximum(steep, 1) * small + rounding)
    )
