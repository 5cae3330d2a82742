"""Judges the data and an iterate by the original problem's conditions, with no barrier in them."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from rakempc.solvers.backends.passes import each, largest
from rakempc.solvers.nonlinear.barrier import Iterate, max_abs, peak
from rakempc.solvers.nonlinear.instance import Instance, Node, Values
from rakempc.solvers.nonlinear.solution import Multipliers, Residuals, Status

RUNNING = -1
# Rounding grows with the cost's gradient, so past this size the tolerance is relative to it.
_LARGE_GRADIENT = 1e3


def vet(instance: Instance) -> Array:
    """The status that the data alone decide."""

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


def first_of(outcomes: dict[Status, Array]) -> Array:
    """The first status whose condition holds, or RUNNING."""
    status = jnp.int32(RUNNING)
    for outcome, holds in reversed(outcomes.items()):
        status = jnp.where(holds, jnp.int32(outcome), status)
    return status


def meets(
    tolerance: float, residuals: Residuals, cost_slopes: tuple[Array, Array], scale: Array
) -> Array:
    """Whether the residuals count as converged. NaN never does. The cost's slope is given in the
    units of the stationarity, and in those of the variables."""
    steep, large = (jnp.maximum(slope / _LARGE_GRADIENT, 1) for slope in cost_slopes)
    return (
        (residuals.feasibility <= tolerance)
        & (residuals.stationarity <= tolerance * steep)
        & (residuals.complementarity <= tolerance * large * jnp.minimum(scale, 1))
    )


def violations(instance: Instance, values: Values, weights: tuple[Any, ...]) -> Array:
    """Of the dynamics and the hard rows, and negative where a row has room. This and the next
    three are for one node."""
    rows = weights[1] * jnp.where(instance.equality, abs(values.rows), values.rows)
    return jnp.concatenate([weights[0] * abs(values.defect), rows[~instance.soft]])


def in_users_units(instance: Instance, values: Values, gradient: tuple[Array, Array]) -> Any:
    """The stationarity and the infeasibility."""
    units = instance.units
    slopes = gradient[0] * (units.cost / units.x), gradient[1] * (units.cost / units.u)
    return max_abs(*slopes), violations(instance, values, (units.x, units.of_rows(instance))).max()


def complementarity(instance: Instance, point: Iterate, values: Values) -> Array:
    is_rigid = instance.equality & ~instance.soft
    below, above = (values.rows * gap for gap in (point.z_s, point.z_e))
    return peak(jnp.append(-below[~is_rigid], above[instance.soft]))


def multipliers_of(instance: Instance, point: Iterate) -> Multipliers:
    state_bounds, node_rows, control_bounds, edge_rows = instance.split(point.z)
    return Multipliers(
        point.y,
        state_bounds @ instance.state_sides.matrix(point.x),
        control_bounds @ instance.control_sides.matrix(point.u),
        node_rows,
        edge_rows,
    )
