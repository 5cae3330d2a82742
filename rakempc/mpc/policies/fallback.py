"""The control to apply: the new plan's, even unfinished, or else the last one's, or the brakes."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from rakempc.envs.scene import Scene
from rakempc.mpc.plan.clearance import Context
from rakempc.mpc.plan.limits import rate_bounds
from rakempc.mpc.policy import BRAKE, LAST_PLAN, NO_FALLBACK
from rakempc.solvers import Status

PLAN_LIFETIME = 1.0  # seconds after the last converged solve for which any plan is followed
FALLBACK_BRAKING = 0.7  # of the limit


class LastPlan(NamedTuple):
    controls: Array  # acceleration and steering along the first scenario of the last converged plan
    age: Array

    def after(self, converged: Array, controls: Array, dt: Array) -> "LastPlan":
        return LastPlan(
            jnp.where(converged, controls, self.controls), jnp.where(converged, 0, self.age + dt[0])
        )


def control_from(
    plan: LastPlan, first: Array, status: Array, scene: Scene, context: Context
) -> tuple[Array, Array]:
    """Acceleration and steering angle within the car's limits, and the fallback that gave them.
    `first` is the first control of the solve that ended with `status`."""
    vehicle, dt = scene.vehicle, context.dt
    planned = plan.controls[jnp.minimum((jnp.cumsum(dt) <= plan.age + 1e-9).sum(), len(dt) - 1)]
    # A solve runs out of iterations when the traffic has changed, which only its own plan has seen.
    planned = jnp.where(status == Status.ITERATION_LIMIT, first, planned)
    stand_in = jnp.where(plan.age <= PLAN_LIFETIME + 1e-9, LAST_PLAN, BRAKE)
    fallback = jnp.where(status == Status.CONVERGED, NO_FALLBACK, stand_in)
    control = jnp.where(fallback == BRAKE, _braking(scene, context), planned)
    least, most = (context.last_control + dt[0] * r for r in rate_bounds(vehicle, context.model))
    acceleration, steering = jnp.clip(control, least, most)
    to_rest = jnp.minimum(scene.ego[3] / (dt[0] * context.grip), vehicle.max_braking)
    acceleration = jnp.clip(acceleration, -to_rest, vehicle.max_acceleration)
    steering = jnp.clip(steering, -vehicle.max_steering, vehicle.max_steering)
    return jnp.stack([acceleration, steering]), fallback


def _braking(scene: Scene, context: Context) -> Array:
    """Slow down firmly and keep parallel to the road."""
    road, vehicle = context.road.beside_ego, scene.vehicle
    turn = road.curvature + (road.heading - scene.ego[2]) / jnp.maximum(scene.ego[3], 3)
    steering = jnp.nan_to_num(jnp.arctan(2 * turn * vehicle.half_wheelbase))
    return jnp.stack([-FALLBACK_BRAKING * vehicle.max_braking, steering])
