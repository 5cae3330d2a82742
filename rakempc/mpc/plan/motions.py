"""The few ways along the road and across it, of which the coarse manoeuvres are made."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rakempc.envs.motion.bicycle import pivot_of
from rakempc.envs.scene import Scene
from rakempc.mpc.plan.clearance import Context

# Shares of the comfortable acceleration or braking. An emergency takes all that the car has.
_EMERGENCY = -np.inf
FIRST_PHASE = np.array([_EMERGENCY, -0.7, 0.0, 1.0])
SECOND_PHASE = np.array([_EMERGENCY, -0.8, -0.3, 0.0, 1.0])
# The ways across the road: the lane of each, and the side of that lane to which it dodges.
LANES = np.array([-1.0, 0.0, 0.0, 0.0, 1.0])
DODGES = np.array([0.0, -1.0, 0.0, 1.0, 0.0])
_RATES = np.where(DODGES, 4.5, 2.1)  # 1/s of a critically damped move of third order


def lane_changes(
    scene: Scene, context: Context, way: Any, error: Array, s: Array
) -> tuple[Array, Array]:
    """The offset from a target that is `error` away, and its slope, `s` metres on."""
    road, vehicle = context.road.beside_ego, scene.vehicle
    rate = jnp.asarray(_RATES)[way] / jnp.maximum(scene.ego[3], 3.5)
    turning = jnp.tan(context.last_control[1]) / (2 * vehicle.half_wheelbase)
    course = scene.ego[2] + turning * pivot_of(vehicle, jnp)
    drift = jnp.clip(course - road.heading, -0.6, 0.6) + rate * error
    bend = (turning - road.curvature + 2 * rate * drift - rate**2 * error) / 2
    shape, decay = error + (drift + bend * s) * s, jnp.exp(-rate * s)
    return shape * decay, (drift + 2 * bend * s - rate * shape) * decay


def speed_profiles(scene: Scene, context: Context, commit_stage: int) -> tuple[Array, Array]:
    dt, grip, model, vehicle = context.dt, context.grip, context.model, scene.vehicle
    first, second = (grid.ravel() for grid in np.meshgrid(FIRST_PHASE, SECOND_PHASE, indexing="ij"))
    share = np.where(np.arange(len(dt))[:, None] < commit_stage, first, second)
    hardest = grip * vehicle.max_braking
    braking = jnp.minimum(hardest, model.comfortable_braking)
    accelerating = jnp.minimum(grip * vehicle.max_acceleration, model.comfortable_acceleration)
    wanted = jnp.maximum(share * jnp.where(share < 0, braking, accelerating), -hardest)
    jerk = jnp.where(share == _EMERGENCY, grip * model.max_jerk / 2, model.comfortable_jerk)

    def advance(state: tuple[Array, ...], stage: tuple[Array, ...]) -> tuple[Any, Any]:
        (distance, speed, acceleration), (wanted, jerk, dt) = state, stage
        distance = distance + dt * speed
        acceleration += jnp.clip(wanted - acceleration, -dt * jerk, dt * jerk)
        allowed = jnp.maximum(context.road.speed_at(distance), speed - 0.9 * braking * dt)
        new = jnp.clip(speed + dt * acceleration, 0, allowed)
        acceleration = jnp.minimum(acceleration, jnp.maximum((new - speed) / dt, 0))
        return (distance, new, acceleration), (distance, new)

    now = 0.0, jnp.maximum(scene.ego[3], 0), grip * context.last_control[0]
    start = tuple(jnp.full(len(first), value) for value in now)
    later: Any = lax.scan(advance, start, (wanted, jerk, dt))[1]
    return jnp.concatenate([start[0][None], later[0]]), jnp.concatenate([start[1][None], later[1]])
