"""The slacks and multipliers of the constraint rows.

Every row is c + s - e = 0 with a slack s > 0 and an excess e > 0, and its multiplier z lies in
(0, price) for an inequality and in (-price, price) for an equality. A soft row's price is its
penalty. A hard row's price is large and rises until the excess vanishes, so Newton steps exist
even where the linearized constraints conflict, and no separate restoration phase is needed.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from rakempc.solvers.fusion import max_abs, max_all, sum_all
from rakempc.solvers.instance import Instance

# Caps the stiffness of active rows, beyond which the Riccati recursion loses all its digits.
_DUAL_REGULARIZATION = 1e-10
# The price of a hard row, relative to the scale.
HARD_PRICE = 1e4


class Iterate(NamedTuple):
    """A primal-dual iterate or a step. z's distances to its limits are kept apart from z, which
    could not resolve them next to a large price."""

    x: Array
    u: Array
    s: Array
    e: Array
    y: Array
    z: Array
    z_s: Array
    z_e: Array

    def moved(self, step: "Iterate", primal: Array, dual: Array) -> "Iterate":
        lengths = [primal] * 4 + [dual] * 4
        return Iterate(*(a + t * d for a, t, d in zip(self, lengths, step, strict=True)))


class Barrier:
    """The barrier problem for one parameter mu and one price of the hard rows."""

    def __init__(self, instance: Instance, scale: Array, weight: Array, mu: Array) -> None:
        """`mu` is relative to the `scale` of the cost, and to each node's `weight`."""
        self.instance = instance
        self.active = instance.active
        self.scale = scale
        self.unit = scale * weight[None]
        self.mu = mu * self.unit
        self.price = jnp.where(
            instance.soft & instance.active, instance.penalty, HARD_PRICE * scale
        )
        self.lowest = jnp.where(instance.equality, -self.price, 0)

    def residual(self, rows: Array, point: Iterate) -> Array:
        return jnp.where(self.active, rows + point.s - point.e, 0)

    def value(self, point: Iterate) -> Array:
        """What the rows add to the cost."""
        paid = sum_all(jnp.where(self.active, self.price * point.e - self.lowest * point.s, 0))
        return paid - sum_all(self.mu * _grouped_logs(jnp.where(self.active, point.s * point.e, 1)))

    def slope(self, point: Iterate, step: Iterate) -> Array:
        of_s = -self.lowest - self.mu / point.s
        of_e = self.price - self.mu / point.e
        return sum_all(of_s * step.s + of_e * step.e)

    def stiffness(self, point: Iterate) -> Array:
        """dz / dc once the slacks are eliminated."""
        give = point.s / point.z_s + point.e / point.z_e + _DUAL_REGULARIZATION / self.unit
        return jnp.where(self.active, 1 / give, 0)

    def offset(self, point: Iterate, residual: Array) -> Array:
        """The term that makes dz = stiffness * (J d + offset)."""
        return residual + (self.mu / point.z_s - point.s) - (self.mu / point.z_e - point.e)

    def slack_steps(self, point: Iterate, dz: Array) -> tuple[Array, Array]:
        ds = (self.mu - point.s * dz) / point.z_s - point.s
        de = (self.mu + point.e * dz) / point.z_e - point.e
        return jnp.where(self.active, ds, 0), jnp.where(self.active, de, 0)

    def centrality_error(self, point: Iterate) -> Array:
        off = jnp.maximum(abs(point.s * point.z_s - self.mu), abs(point.e * point.z_e - self.mu))
        return max_abs(jnp.where(self.active, off / self.unit, 0))

    def centred(self, point: Iterate, rows: Array, least_slack: Array) -> Iterate:
        """Slacks and multipliers near the central path that keep what `point.z` knows."""
        equality, soft = self.instance.equality, self.instance.soft
        floor = jnp.where(equality, -0.9 * self.price, self.mu / jnp.maximum(-rows, least_slack))
        z = jnp.where(self.active, jnp.minimum(jnp.maximum(point.z, floor), 0.9 * self.price), 0)
        z_s = jnp.where(self.active, z - self.lowest, 1)
        z_e = self.price - z
        s, e = self.mu / z_s, self.mu / z_e
        s = jnp.where(equality & ~soft, s, jnp.maximum(s, e - rows))
        e = jnp.where(soft, jnp.maximum(e, rows + s), e)
        return point._replace(s=s, e=e, z=z, z_s=z_s, z_e=z_e)


def longest_steps(point: Iterate, step: Iterate, fraction: Array) -> tuple[Array, Array]:
    """The primal and dual step lengths that use at most `fraction` of the way to the boundary."""
    primal = jnp.maximum(-step.s / point.s, -step.e / point.e)
    dual = jnp.maximum(-step.z_s / point.z_s, -step.z_e / point.z_e)
    lengths = [fraction / jnp.maximum(max_all(ratio), fraction) for ratio in (primal, dual)]
    return lengths[0], lengths[1]


def _grouped_logs(values: Array) -> Array:
    """Logarithms are slow, so take them of products of as many rows as cannot underflow."""
    group = 7 if values.dtype == jnp.float64 else 1
    padded = jnp.pad(values, ((0, -len(values) % group), (0, 0)), constant_values=1)
    return jnp.log(math.prod(padded[k::group] for k in range(group)))
