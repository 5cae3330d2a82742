"""Compensates an actuation delay: the plan starts where the controls under way will have led."""

import jax.numpy as jnp
import numpy as np

from rakempc.envs.motion import bicycle
from rakempc.envs.scene import MAX_DELAY_STEPS, Array, Goal, Road, Scene


def acted(sent: Array, scene: Scene) -> Array:
    """Of the controls that were `sent`, newest first, the one that acted in the last step."""
    return (np.arange(len(sent)) == _steps(scene)).astype(float) @ sent


def when_it_acts(scene: Scene, sent: Array, grip: Array) -> Scene:
    """The ego and the others, at their present velocity, once the delay is over."""
    vehicle, (x, y, heading, speed) = scene.vehicle, scene.ego
    dt = vehicle.dt * (np.arange(MAX_DELAY_STEPS)[::-1] < _steps(scene))
    acceleration, steering = sent[:MAX_DELAY_STEPS][::-1].T
    gained = dt * grip * acceleration
    speeds = jnp.maximum(speed + _running_sums(gained), jnp.minimum(speed, 0))
    # Euler steps use the speed and the heading of a share of the step ago.
    lag = jnp.where(vehicle.rear_axle > 0, 0.5, (1 + 1 / vehicle.substeps) / 2)
    distance = dt * (speeds - lag * (speeds - jnp.append(speed, speeds[:-1])))
    slip = bicycle.slip_angle(steering, jnp)
    turn = distance * jnp.sin(slip) / vehicle.half_wheelbase
    course = heading + _running_sums(turn) - lag * turn + slip
    ego = x + distance @ jnp.cos(course), y + distance @ jnp.sin(course), heading + turn.sum()
    x, y, heading, speed = scene.users.state.T
    moved = vehicle.delay * speed
    users = x + moved * jnp.cos(heading), y + moved * jnp.sin(heading), heading, speed
    return scene._replace(
        ego=jnp.stack([*ego, speeds[-1]]),
        vehicle=vehicle._replace(delay=0.0),
        road=_later(scene.road, distance.sum(), vehicle.delay),
        users=scene.users._replace(state=jnp.stack(users, 1)),
    )


def _later(road: Road, distance: Array, time: Array) -> Road:
    """The samples stay where they are."""
    goal = Goal(*road.goal)
    goal = goal._replace(near=goal.near - distance, far=goal.far - distance)
    goal = goal._replace(opens=goal.opens - time, closes=goal.closes - time)
    stop_lines = road.stop_lines - distance * np.array([[1.0, 0.0]])
    return road._replace(goal=jnp.stack(goal), stop_lines=stop_lines)


def _running_sums(values: Array) -> Array:
    """As a matrix product, this would get a kernel of its own on a GPU."""
    return (np.tri(len(values)) * values[None]).sum(1)


def _steps(scene: Scene) -> Array:
    return jnp.round(scene.vehicle.delay / scene.vehicle.dt)
