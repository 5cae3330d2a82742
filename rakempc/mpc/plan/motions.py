"""The few ways along the road and across it, of which the coarse manoeuvres are made."""

from typing import Any, NamedTuple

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
# The ways across the road: the lane of each, and how far it dodges to a side. One dodge reaches the
# lane's edge, and three straddle it.
LANES = np.array([-1.0, 0.0, 0.0, 0.0, 1.0, 0.0, 0.0])
DODGES = np.array([0.0, -1.0, 0.0, 1.0, 0.0, -3.0, 3.0])
SIDES = np.array([0, 2, 4])  # the ways to the centres of the three lanes
# 1/s of a critically damped move of third order.
_RATES = np.array([2.1, 4.5, 2.1, 4.5, 2.1, 2.8, 2.8])
_STEEPEST = 0.6
_SPRINT = 1.5  # m/s by which the fastest profile exceeds the limit, to get by in time


class Start(NamedTuple):
    """Where manoeuvres begin, in the road's coordinates."""

    distance: Array
    speed: Array
    acceleration: Array
    offset: Array
    slope: Array
    curvature: Array  # beyond the road's

    @staticmethod
    def now(scene: Scene, context: Context) -> "Start":
        road, vehicle = context.road.beside_ego, scene.vehicle
        turning = jnp.tan(context.last_control[1]) / (2 * vehicle.half_wheelbase)
        return Start(
            jnp.zeros(()),
            jnp.maximum(scene.ego[3], 0),
            context.grip * context.last_control[0],
            road.local(scene.ego[0], scene.ego[1])[1],
            scene.ego[2] + turning * pivot_of(vehicle, jnp) - road.heading,
            turning - road.curvature,
        )


def lane_changes(start: Start, way: Any, target: Array, distance: Array) -> tuple[Array, Array]:
    """The offset and its slope, on that way to a `target` offset."""
    rate = jnp.asarray(_RATES)[way] / jnp.maximum(start.speed, 3.5)
    error, s = start.offset - target, distance - start.distance
    drift = jnp.clip(start.slope, -_STEEPEST, _STEEPEST) + rate * error
    bend = (start.curvature + 2 * rate * drift - rate**2 * error) / 2
    shape, decay = error + (drift + bend * s) * s, jnp.exp(-rate * s)
    return shape * decay + target, (drift + 2 * bend * s - rate * shape) * decay


def two_phases(steps: int, commit_stage: int) -> np.ndarray:
    """(steps, profiles) each first phase with each second."""
    first, second = (grid.ravel() for grid in np.meshgrid(FIRST_PHASE, SECOND_PHASE, indexing="ij"))
    return np.where(np.arange(steps)[:, None] < commit_stage, first, second)


def speed_profiles(
    scene: Scene, context: Context, start: Start, share: np.ndarray
) -> tuple[Array, Array]:
    """Distances and speeds as (steps + 1, profiles), for a `share` at each step of each."""
    dt, grip, model, vehicle = context.dt, context.grip, context.model, scene.vehicle
    hardest = grip * vehicle.max_braking
    braking = jnp.minimum(hardest, model.comfortable_braking)
    accelerating = jnp.minimum(grip * vehicle.max_acceleration, model.comfortable_acceleration)
    wanted = jnp.maximum(share * jnp.where(share < 0, braking, accelerating), -hardest)
    jerk = jnp.where(share == _EMERGENCY, grip * model.max_jerk / 2, model.comfortable_jerk)

    sprint = _SPRINT * (share == 1).all(0)

    def advance(state: tuple[Array, ...], stage: tuple[Array, ...]) -> tuple[Any, Any]:
        (distance, speed, acceleration), (wanted, jerk, dt) = state, stage
        distance = distance + dt * speed
        acceleration += jnp.clip(wanted - acceleration, -dt * jerk, dt * jerk)
        allowed = jnp.maximum(context.road.speed_at(distance) + sprint, speed - 0.9 * braking * dt)
        new = jnp.clip(speed + dt * acceleration, 0, allowed)
        acceleration = jnp.minimum(acceleration, jnp.maximum((new - speed) / dt, 0))
        return (distance, new, acceleration), (distance, new)

    first = tuple(jnp.full(share.shape[1], value) for value in start[:3])
    later: Any = lax.scan(advance, first, (wanted, jerk, dt))[1]
    return jnp.concatenate([first[0][None], later[0]]), jnp.concatenate([first[1][None], later[1]])
