"""Judges the data and an iterate by the original problem's conditions, with no barrier in them."""

import jax.numpy as jnp
from jax import Array

from rakempc.solvers.barrier import Iterate
from rakempc.solvers.blocks import tmv
from rakempc.solvers.columns import nodes_first
from rakempc.solvers.derivatives import Linearization
from rakempc.solvers.fusion import max_abs
from rakempc.solvers.instance import Instance, Values
from rakempc.solvers.solution import Multipliers, Residuals, Status

RUNNING = -1
# Rounding grows with the cost's gradient, so past this size the tolerance is relative to it.
_LARGE_GRADIENT = 1e3


def vet(instance: Instance) -> Array:
    """The status that the data alone decide."""
    crossed, broken = jnp.array(False), jnp.array(False)
    for box, used in (
        (instance.state_box, instance.tree.has_parent),
        (instance.control_box, instance.has_control),
    ):
        broken |= (used[None] & (jnp.isnan(box.lower) | jnp.isnan(box.upper))).any()
        empty = (box.lower > box.upper) | (box.lower == jnp.inf) | (box.upper == -jnp.inf)
        crossed |= (used[None] & empty).any()
    for weights in (instance.probability, instance.penalty):
        broken |= ~((weights >= 0) & (weights < jnp.inf)).all()
    return first_of({Status.NON_FINITE: broken, Status.INFEASIBLE: crossed})


def first_of(outcomes: dict[Status, Array]) -> Array:
    """The first status whose condition holds, or RUNNING."""
    return jnp.select(list(outcomes.values()), [jnp.int32(s) for s in outcomes], RUNNING)


def meets(tolerance: float, residuals: Residuals, size: Array, scale: Array) -> Array:
    """Whether the residuals count as converged. NaN never does."""
    return (
        (residuals.feasibility <= tolerance)
        & (residuals.stationarity <= tolerance * size)
        & (residuals.complementarity <= tolerance * size * jnp.minimum(scale, 1))
    )


def kkt_residuals(linear: Linearization, point: Iterate, values: Values) -> tuple[Residuals, Array]:
    """The original problem's KKT residuals, and the size that the dual ones are relative to."""
    instance, c = linear.instance, values.rows
    above, below = jnp.maximum(c, 0), jnp.maximum(-c, 0)
    broken = jnp.where(instance.soft, 0, jnp.where(instance.equality, c, above))
    loose = jnp.where(instance.equality & ~instance.soft, 0, below * point.z_s)
    residuals = Residuals(
        max_abs(jnp.concatenate(linear.lagrangian_gradient(point.y, point.z))),
        max_abs(jnp.concatenate([values.defect, broken])),
        max_abs(loose + jnp.where(instance.soft, above * point.z_e, 0)),
    )
    slope = max_abs(jnp.concatenate([linear.cost_x, linear.cost_u]))
    return residuals, jnp.maximum(slope / _LARGE_GRADIENT, 1)


def multipliers_of(instance: Instance, point: Iterate) -> Multipliers:
    state_bounds, node_rows, control_bounds, edge_rows = instance.split(point.z)
    signed = [
        tmv(jnp.asarray(box.selector, z.dtype)[..., None], z)
        for box, z in ((instance.state_box, state_bounds), (instance.control_box, control_bounds))
    ]
    return nodes_first(Multipliers(point.y, signed[0], signed[1], node_rows, edge_rows))
