"""Our term for the ride: what the controls cost, and the soft bounds of comfort."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp

from rakempc.envs.giving_way import HURRIED, hurry_at
from rakempc.envs.scene import Array, Junction, Scene
from rakempc.mpc.plan.interface import Control, Nodes
from rakempc.mpc.settings import Model, Weights

_CALM_WHEEL = 10.0  # stands in for lateral acceleration at speeds where there is none

_TROUBLED = 100.0  # the `trouble` at which comfort counts for half
_LEAST_CARE = 0.1
_RAISED = [
    f"comfortable_{name}" for name in ("acceleration", "jerk", "lateral_acceleration", "yaw_rate")
]
_LOWERED = "acceleration", "lateral_acceleration"


def in_a_hurry(scene: Scene, weights: Weights, model: Model) -> tuple[Weights, Model]:
    """A driver who has to take a small gap pulls away and turns harder than is comfortable."""
    hurry = hurry_at(Junction(*scene.road.junction), jnp)
    bounds = {name: getattr(model, name) * (1 + HURRIED * hurry) for name in _RAISED}
    gentler = {name: getattr(weights, name) / (1 + 2 * hurry) for name in _LOWERED}
    return replace(weights, **gentler), replace(model, **bounds)


class Ride(NamedTuple):
    """The data of one node. Costs and penalties are already multiplied by the time step."""

    acceleration_weight: Any
    steering: Any  # that the road's bend asks for
    steering_weight: Any
    jerk_weight: Any
    rate_weight: Any
    # Each bound holds a share between -1 and 1. These are its factors and its middle.
    per_acceleration: Any
    middle: Any
    per_lateral: Any  # one of these two is zero
    per_yaw_rate: Any
    per_jerk: Any
    penalty: Any


class Comfort:
    xp: Any = jnp

    def prepare(self, scene: Scene, nodes: Nodes) -> Ride:
        weights, model, dt, speed = nodes.costs, nodes.model, nodes.dt, nodes.coarse[:, 3]
        wheelbase, ones = 2 * scene.vehicle.half_wheelbase, jnp.ones_like(dt)
        lateral_gain = speed**2 / wheelbase  # per radian of steering
        half_range = (model.comfortable_acceleration + model.comfortable_braking) / 2
        is_fast = speed * model.comfortable_yaw_rate > model.comfortable_lateral_acceleration
        # An unlikely branch may be rough: that it can be is what lets the likely one go on.
        # So may all of them, once the likely one is in trouble.
        odds = nodes.probability / nodes.probability[nodes.stage]
        care = jnp.clip(odds / (1 + (nodes.trouble / _TROUBLED) ** 2), _LEAST_CARE, 1)
        return Ride(
            acceleration_weight=weights.acceleration * dt,
            steering=jnp.arctan(nodes.road.curvature * wheelbase),
            steering_weight=(weights.lateral_acceleration * lateral_gain**2 + _CALM_WHEEL) * dt,
            jerk_weight=weights.jerk * nodes.dt_out,
            rate_weight=weights.jerk * (lateral_gain**2 + _CALM_WHEEL) * nodes.dt_out,
            per_acceleration=nodes.grip / half_range * ones,
            middle=(model.comfortable_acceleration / half_range - 1) * ones,
            per_lateral=is_fast / (wheelbase * model.comfortable_lateral_acceleration),
            per_yaw_rate=~is_fast / (wheelbase * model.comfortable_yaw_rate),
            per_jerk=nodes.grip / model.comfortable_jerk * ones,
            penalty=weights.discomfort * care * dt,
        )

    def cost(self, x: Array, p: Ride) -> Array:
        return p.acceleration_weight * x[-2] ** 2 + p.steering_weight * (x[-1] - p.steering) ** 2

    def control_cost(self, x: Array, u: Control, p: Ride) -> Array:
        return p.jerk_weight * u.jerk**2 + p.rate_weight * u.steering_rate**2

    def constraint(self, x: Array, p: Ride) -> list[Array]:
        turning = x[-1] * x[3] * (p.per_lateral * x[3] + p.per_yaw_rate)
        shares = p.per_acceleration * x[-2] - p.middle, turning
        # One smooth row for both signs, which unlike a square grows evenly and so yields to safety.
        return [self.xp.sqrt(2 + 2 * share**2) - 2 for share in shares]

    def control_constraint(self, x: Array, u: Control, p: Ride) -> list[Array]:
        return [p.per_jerk * u.jerk - 1, -p.per_jerk * u.jerk - 1]

    def penalty(self, p: Ride) -> Array:
        return p.penalty
