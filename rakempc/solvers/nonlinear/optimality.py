"""The errors of the original problem's conditions at one node, with no barrier in them."""

import jax.numpy as jnp
from jax import Array

from rakempc.solvers.nonlinear.barrier import Iterate, peak
from rakempc.solvers.nonlinear.instance import Instance, Values
from rakempc.solvers.nonlinear.solution import Multipliers


def violations(instance: Instance, values: Values) -> Array:
    """Of the dynamics and the hard rows, and negative where a row has room."""
    rows = jnp.where(instance.equality, abs(values.rows), values.rows)
    return jnp.concatenate([abs(values.defect), rows[~instance.soft]])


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
