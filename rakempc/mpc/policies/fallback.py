"""The control to apply: the new plan's, or else the last good plan's, or else the brakes."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from rakempc.envs import bicycle
from rakempc.envs.scene import Scene
from rakempc.mpc.frames import RoadTable
from rakempc.mpc.policy import BRAKE, LAST_PLAN, NO_FALLBACK
from rakempc.solvers import Solution

_PLAN_LIFETIME = 1.0  # seconds for which the last good plan may stand in for failed solves
_FALLBACK_BRAKING = 0.7  # of the limit


class LastPlan(NamedTuple):
    controls: Array  # along the first scenario of the last converged plan
    age: Array

    def after(self, solution: Solution, dt: Array) -> "LastPlan":
        return LastPlan(
            jnp.where(solution.converged, solution.u[: len(dt), :2], self.controls),
            jnp.where(solution.converged, 0, self.age + dt[0]),
        )


def control_from(
    plan: LastPlan, solution: Solution, scene: Scene, dt: Array, grip: Array
) -> tuple[Array, Array]:
    """Acceleration and slip angle within the vehicle's limits, and the fallback that gave them."""
    vehicle = scene.vehicle
    planned = plan.controls[jnp.minimum((jnp.cumsum(dt) <= plan.age + 1e-9).sum(), len(dt) - 1)]
    stand_in = jnp.where(plan.age <= _PLAN_LIFETIME + 1e-9, LAST_PLAN, BRAKE)
    fallback = jnp.where(solution.converged, NO_FALLBACK, stand_in)
    control = jnp.where(fallback == BRAKE, _braking(scene), planned)
    most_slip = bicycle.slip_angle(vehicle.max_steering, jnp)
    to_rest = jnp.minimum(scene.ego[3] / (dt[0] * grip), vehicle.max_braking)
    acceleration = jnp.clip(control[0], -to_rest, vehicle.max_acceleration)
    return jnp.stack([acceleration, jnp.clip(control[1], -most_slip, most_slip)]), fallback


def _braking(scene: Scene) -> Array:
    """Slow down firmly and keep parallel to the road."""
    road = RoadTable(scene.road, scene.ego[2]).beside_ego
    turn = road.curvature + (road.heading - scene.ego[2]) / jnp.maximum(scene.ego[3], 3)
    slip = jnp.nan_to_num(turn * scene.vehicle.half_wheelbase)
    return jnp.stack([-_FALLBACK_BRAKING * scene.vehicle.max_braking, slip])
