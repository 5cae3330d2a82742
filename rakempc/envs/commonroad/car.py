"""The benchmark's car: model KS with vehicle 2, held within the limits that its checker applies."""

import math

import numpy as np

from rakempc.envs.motion import bicycle
from rakempc.envs.motion.delay import Delay
from rakempc.envs.scene import Array, Vehicle

_WHEELBASE = 2.5789128
VEHICLE_2 = Vehicle(
    length=4.508,
    width=1.61,
    half_wheelbase=_WHEELBASE / 2,
    max_braking=11.5,
    max_acceleration=11.5,
    max_steering=1.066,
    max_steering_rate=0.4,
    friction=11.5,
    rear_axle=1.4227170936,
)
_SWITCHING_SPEED = 7.319  # above it, the engine's power limits the acceleration
_TOP_SPEED = 50.8
# The checker searches for each step's input, and fails to find one on the friction circle's edge.
_USABLE_FRICTION = 0.99 * VEHICLE_2.friction
_LONGEST_SUBSTEP = 0.025


class Car:
    def __init__(self, state: Array, yaw_rate: float, dt: float, delay: float) -> None:
        self.state, self.dt = np.append(state[:3], max(state[3], 0)), dt
        speed = float(self.state[3])
        turning = math.atan(yaw_rate * _WHEELBASE / speed) if speed > 0 else 0.0
        self.steering = _within(turning, _most_steering(speed))
        self.fixed = VEHICLE_2._replace(dt=dt, delay=delay)
        self.delay = Delay(self.vehicle)

    @property
    def vehicle(self) -> Vehicle:
        """As it is now."""
        pull = _most_acceleration(float(self.state[3]))
        return self.fixed._replace(max_acceleration=pull, steering=self.steering)

    def drive(self, action: Array) -> None:
        """The wheels turn towards the angle at a constant rate. Brakes do not reverse the car."""
        (acceleration, angle), dt = self.delay.arriving(action).tolist(), self.dt
        state, reach = self.state.tolist(), VEHICLE_2.max_steering_rate * dt
        speed, lateral = state[3], state[3] ** 2 * math.tan(self.steering) / _WHEELBASE
        spare = math.sqrt(max(_USABLE_FRICTION**2 - lateral**2, 0))
        # Nor may it get so fast that the wheels cannot be straightened in time.
        straightest = max(abs(self.steering) - reach, 1e-9)
        fastest = min(math.sqrt(_USABLE_FRICTION * _WHEELBASE / math.tan(straightest)), _TOP_SPEED)
        pull = _most_acceleration(speed + dt * _most_acceleration(speed))
        acceleration = min(acceleration, pull, max(fastest - speed, 0) / dt)
        acceleration = max(_within(acceleration, spare), -speed / dt)
        angle = _within(angle, _most_steering(speed + dt * acceleration))
        turned = _within(angle - self.steering, reach)
        count = math.ceil(dt / _LONGEST_SUBSTEP)
        axles = _WHEELBASE, VEHICLE_2.rear_axle
        for k in range(count):
            midway = self.steering + turned * (k + 0.5) / count
            state = bicycle.roll(state, acceleration, midway, dt / count, *axles, math)
        self.state, self.steering = np.array([*state[:3], max(state[3], 0)]), self.steering + turned


def _most_acceleration(speed: float) -> float:
    return VEHICLE_2.max_acceleration * _SWITCHING_SPEED / max(speed, _SWITCHING_SPEED)


def _most_steering(speed: float) -> float:
    return min(math.atan2(_USABLE_FRICTION * _WHEELBASE, speed**2), VEHICLE_2.max_steering)


def _within(value: float, limit: float) -> float:
    return min(max(value, -limit), limit)
