"""The kinematic bicycle that the simulators integrate and the controller plans with.

`xp` is NumPy or a namespace with the same sine and cosine.
"""

from typing import Any

import numpy as np

from rakempc.envs.scene import Array, Vehicle


def slip_angle(steering: Array, xp: Any = np) -> Array:
    """The angle between the heading and the centre's velocity."""
    return xp.arctan(0.5 * xp.tan(steering))


def steering_angle(slip: Array, xp: Any = np) -> Array:
    return xp.arctan(2 * xp.tan(slip))


def pivot_of(vehicle: Vehicle, xp: Any = np) -> Array:
    """How far behind the centre the point lies that moves along the heading."""
    return xp.where(vehicle.rear_axle > 0, vehicle.rear_axle, vehicle.half_wheelbase)


def advance(
    state: Any,
    acceleration: Array,
    slip: Array,
    dt: Array,
    half_wheelbase: Array,
    substeps: int,
    xp: Any = np,
) -> list[Array]:
    x, y, heading, speed = state
    step, curvature = dt / substeps, xp.sin(slip) / half_wheelbase
    for _ in range(substeps):
        distance, course = speed * step, heading + slip
        x = x + distance * xp.cos(course)
        y = y + distance * xp.sin(course)
        heading = heading + distance * curvature
        speed = speed + acceleration * step
    return [x, y, heading, speed]


def roll(
    state: Any,
    acceleration: Array,
    steering: Array,
    dt: Array,
    wheelbase: Array,
    rear_axle: Array,
    xp: Any = np,
) -> list[Array]:
    """The single-track model, by the midpoint rule. `steering` is the angle at mid-step."""
    x, y, heading, speed = state
    distance = dt * (speed + acceleration * dt / 2)
    turn = distance * xp.tan(steering) / wheelbase
    cos, sin, swing = xp.cos(heading + turn / 2), xp.sin(heading + turn / 2), rear_axle * turn
    return [
        x + distance * cos - swing * sin,
        y + distance * sin + swing * cos,
        heading + turn,
        speed + acceleration * dt,
    ]


def drive(ego: Array, action: Array, vehicle: Vehicle, grip: Array = 1.0) -> Array:
    """One step under the actuator limits. Brakes stop the car and do not reverse it."""
    asked = np.minimum(np.maximum(action[..., 0], -vehicle.max_braking), vehicle.max_acceleration)
    acceleration = np.maximum(grip * asked, -ego[..., 3] / vehicle.dt)
    most = vehicle.max_steering
    slip = slip_angle(np.minimum(np.maximum(action[..., 1], -most), most))
    *pose, speed = advance(
        ego.T, acceleration, slip, vehicle.dt, vehicle.half_wheelbase, int(vehicle.substeps)
    )
    return np.stack([*pose, np.maximum(speed, 0)], axis=-1)
