"""The slacks and multipliers of one node's constraint rows.

Every row is c + s - e = 0 with a slack s > 0 and an excess e > 0, and its multiplier z lies in
(0, price) for an inequality and in (-price, price) for an equality. A soft row's price is its
penalty. A hard row's price is large and rises until the excess vanishes, so Newton steps exist
even where the linearized constraints conflict, and restoration is seldom needed.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rakempc.solvers.backends.passes import larger
from rakempc.solvers.nonlinear.instance import Instance, Node, Values

# It caps the stiffness of active rows, beyond which the Riccati recursion loses all its digits.
DUAL_REGULARIZATION = 1e-10
_RIGID = 2e-9  # the same for a derivative, where it balances bias against a contraction's rounding
# The price of a hard row, relative to the scale.
HARD_PRICE = 1e4
# The slack of a row this far from its limit is set, not stepped, which would leave rounding error.
_FAR = 1e3
# The share that is left of a slack, and of a multiplier's gap, that a step would have used up.
_SLACK_LEFT, _GAP_LEFT = 0.05, 0.005


class Iterate(NamedTuple):
    """A primal-dual iterate. z's distances to its limits are kept apart from z, which could not
    resolve them next to a large price."""

    x: Array
    u: Array
    s: Array
    e: Array
    y: Array
    z: Array
    z_s: Array
    z_e: Array


class Compact(NamedTuple):
    """An iterate as it is kept between passes. Only an equality's z is ever read from here."""

    x: Array
    u: Array
    s: Array
    e: Array
    y: Array
    z: Array
    gap: Array  # z_s, or -z_e if that is the smaller. The other follows from the price


class Step(NamedTuple):
    """The slacks' steps follow from z's."""

    x: Array
    u: Array
    y: Array
    z: Array


class Level(NamedTuple):
    """Which barrier problem is being solved. `mu` is relative to the `scale` of the cost."""

    mu: Array
    scale: Array
    regularization: Array


class Measures(NamedTuple):
    """What the line search knows of a point, added over the nodes. They hold at every level."""

    cost: Array
    violation: Array
    size: Array  # of the states
    penalties: Array  # that the soft rows pay
    excess: Array  # of the hard rows, by their firmness
    logs: Array  # of the slacks, by the barrier's weights

    def merit(self, level: Level) -> Array:
        hard = HARD_PRICE * self.excess - level.mu * self.logs
        return self.cost + self.penalties + level.scale * hard


def max_abs(*values: Array) -> Array:
    """NaN if there is one."""
    return abs(jnp.concatenate(values)).max(initial=0)


def peak(*values: Array) -> Array:
    """The largest entry of equally long vectors, or zero.

    It skips NaN, which makes it three times as fast as `max`.
    """
    stacked = jnp.stack(values, axis=1)
    return lax.reduce(stacked, np.zeros((), stacked.dtype), larger, (0, 1))


class Barrier:
    """The barrier problem at one node, whose share of mu is `weight`."""

    def __init__(self, instance: Instance, level: Level, node: Node, weight: Array) -> None:
        self.equality, self.soft, self.active = instance.equality, instance.soft, node.active
        self.weight, self.unit = weight, level.scale * weight
        self.mu, self.regularization = level.mu * self.unit, level.regularization
        self.firmness = instance.firmness
        hard = self.firmness * (HARD_PRICE * level.scale)
        self.price = jnp.where(self.soft & self.active, node.penalty, hard)
        self.lowest = jnp.where(self.equality, -self.price, 0)

    def compact(self, point: Iterate) -> Compact:
        gap = jnp.where(point.z_s <= point.z_e, point.z_s, -point.z_e)
        return Compact(*point[:6], gap)

    def whole(self, point: Compact) -> Iterate:
        is_low, near = point.gap > 0, abs(point.gap)
        far = (self.price - self.lowest) - near
        z_s, z_e = jnp.where(is_low, near, far), jnp.where(is_low, far, near)
        return Iterate(*point[:5], jnp.where(self.equality, point.z, self.if_active(z_s)), z_s, z_e)

    def moved(self, point: Iterate, step: Step, primal: Array, dual: Array) -> Iterate:
        """A slack or a multiplier that the step would take past its limit stops short of it."""
        length = self.if_active(primal)
        per_z_s, per_z_e = _reciprocals(point.z_s, point.z_e, length)
        s = (1 - length) * point.s + (self.mu - step.z * point.s) * per_z_s
        e = (1 - length) * point.e + (self.mu + step.z * point.e) * per_z_e
        s, e = (
            jnp.where(s > 0, s, _SLACK_LEFT * point.s),
            jnp.where(e > 0, e, _SLACK_LEFT * point.e),
        )
        dz = dual * step.z
        dz = jnp.where(dz < point.z_e, dz, (1 - _GAP_LEFT) * point.z_e)
        dz = jnp.where(point.z_s + dz > 0, dz, (_GAP_LEFT - 1) * point.z_s)
        x, u, y = point.x + primal * step.x, point.u + primal * step.u, point.y + dual * step.y
        return Iterate(x, u, s, e, y, point.z + dz, point.z_s + dz, point.z_e - dz)

    def residual(self, rows: Array, point: Iterate) -> Array:
        """Zero for a row that is off, whose slack and excess start equal and never move."""
        return point.s - (point.e - rows)

    def size_of(self, rows: Array) -> Array:
        """Their share in the rounding error of the violation."""
        return abs(jnp.where(self._is_far(rows), 0, rows)).sum()

    def measures(self, point: Iterate, cost: Array, values: Values) -> Measures:
        excess = point.e + jnp.where(self.equality, point.s, 0)  # a row that is off adds a constant
        return Measures(
            cost,
            abs(values.defect).sum() + abs(self.residual(values.rows, point)).sum(),
            abs(point.x).sum(),
            jnp.where(self.soft, self.price * excess, 0).sum(),
            jnp.where(self.soft, 0, self.firmness * excess).sum(),
            self.weight * _sum_of_logs(point.s * point.e),
        )

    def slope(self, point: Iterate, dz: Array) -> Array:
        """Of the merit's terms in the slacks."""
        of_s, of_e = self._shrinking(point, dz)[:2]
        paid = self.lowest * point.s * of_s - self.price * point.e * of_e
        return paid.sum() + self.mu * (of_s + of_e).sum()

    def boundary_rates(self, point: Iterate, dz: Array) -> Array:
        """The largest shares of the way to the boundary that a full step uses, primal and dual."""
        of_s, of_e, of_z_s, of_z_e = self._shrinking(point, dz)
        return jnp.stack([peak(of_s, of_e), peak(of_z_s, of_z_e)])

    def _shrinking(self, point: Iterate, dz: Array) -> tuple[Array, ...]:
        """The shares of s, e, z_s and z_e that a full step takes away."""
        per_s_z, per_e_z = _reciprocals(point.s * point.z_s, point.e * point.z_e)
        of_z_s, of_z_e = -dz * point.s * per_s_z, dz * point.e * per_e_z
        of_s, of_e = 1 - self.mu * per_s_z - of_z_s, 1 - self.mu * per_e_z - of_z_e
        return self.if_active(of_s), self.if_active(of_e), of_z_s, of_z_e

    def stiffness(self, point: Iterate) -> Array:
        """Once the slacks are eliminated, dz = stiffness * (c + dc) + level.mu * centring."""
        return point.z_s * point.z_e * self._per_give(point)

    def centring(self, point: Iterate) -> Array:
        return self.unit * (point.z_e - point.z_s) * self._per_give(point)

    def _per_give(self, point: Iterate) -> Array:
        """The reciprocal of s / z_s + e / z_e, over z_s z_e."""
        floor = self.regularization / self.unit * (point.z_s * point.z_e)
        return self.if_active(1 / (point.s * point.z_e + point.e * point.z_s + floor))

    def give_to_price(self, point: Iterate) -> Array:
        """The change of a row that moves its multiplier as much as a rise of its price by one."""
        return point.e / point.z_e - jnp.where(self.equality, point.s / point.z_s, 0)

    def centrality_error(self, point: Iterate) -> Array:
        products = point.s * point.z_s, point.e * point.z_e
        errors = [abs(product - self.mu) for product in products]
        return peak(self.if_active(larger(*errors))) / self.unit

    def centred(
        self, point: Iterate, rows: Array, least_slack: Array, yielding: Array | bool
    ) -> Iterate:
        """Slacks and multipliers near the central path that keep what `point.z` knows. If hard rows
        are `yielding`, their excess takes up their violation, as a soft row's always does."""
        equality, soft = self.equality, self.soft | yielding
        floor = jnp.where(equality, -0.9 * self.price, self.mu / jnp.maximum(-rows, least_slack))
        z = self.if_active(jnp.minimum(jnp.maximum(point.z, floor), 0.9 * self.price))
        idle = (self.price - self.lowest) / 2
        z_s, z_e = (jnp.where(self.active, gap, idle) for gap in (z - self.lowest, self.price - z))
        s, e = self.mu / z_s, self.mu / z_e
        s = jnp.where(equality & ~soft, s, jnp.maximum(s, e - rows))
        e = jnp.where(soft, jnp.maximum(e, rows + s), e)
        return point._replace(s=s, e=e, z=z, z_s=z_s, z_e=z_e)

    def relaxed(self, point: Iterate, rows: Array) -> Iterate:
        """A slack that may grow to meet its row lowers violation and merit, so it always should."""
        grown = larger(jnp.where(self._is_far(rows), 0, point.s), point.e - rows)
        return point._replace(s=jnp.where(self.equality, point.s, grown))

    def sharpened(self, point: Iterate, rows: Array) -> Iterate:
        """Slacks with which a solution's rows are as they would be with no barrier: rigid if they
        are at their limit, and else without stiffness."""
        s = jnp.where(self.equality & ~self.soft, 0, jnp.maximum(-rows, 0))
        e = jnp.where(self.soft, jnp.maximum(rows, 0), 0)
        give = (s / point.z_s + e / point.z_e) * self.unit  # against the cost's own
        factor = jnp.minimum(give, 1e4) ** 4
        return point._replace(s=factor * s + _RIGID * point.z_s / self.unit, e=factor * e)

    def _is_far(self, rows: Array) -> Array:
        return ~self.equality & (rows < -_FAR)

    def if_active(self, values: Array) -> Array:
        return jnp.where(self.active, values, 0)


def _reciprocals(a: Array, b: Array, times: Array | int = 1) -> tuple[Array, Array]:
    """With one division, which costs as much as thirty products."""
    both = times / (a * b)
    return b * both, a * both


def _sum_of_logs(values: Array) -> Array:
    """Logarithms are slow, so take them of products of as many rows as cannot underflow."""
    group = 7 if values.dtype == jnp.float64 else 1
    padded = jnp.pad(values, (0, -len(values) % group), constant_values=1)
    return jnp.log(padded.reshape(len(padded) // group, group).prod(1)).sum()
