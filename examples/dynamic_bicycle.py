"""A vehicle model whose tyres slip: a dynamic bicycle with linear cornering stiffness.

rakempc run policy.vehicle=dynamic_bicycle.DynamicBicycle policy.vehicle.stiffness=90
"""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from rakempc.mpc import Control, Step


@dataclass
class DynamicBicycle:
    stiffness: float = 120.0  # of each axle, in m/s^2 per radian of slip
    gyration: float = 1.3  # the radius of gyration, in metres

    own_states = ("lateral_speed", "yaw_rate")

    def step(self, state: Array, u: Control, step: Step) -> list[Array]:
        x, y, heading, speed, lateral, yaw_rate = state
        dt, arm, c = step.dt, step.half_wheelbase, step.grip * self.stiffness
        # The tyres' forces are taken at the step's end. They settle faster the slower the car
        # is, so an explicit step would blow up; this one holds down to a standstill.
        front = c * speed * jnp.tan(u.steering)
        lateral = (speed * lateral + dt * (front - speed**2 * yaw_rate)) / (speed + 2 * dt * c)
        inertia = self.gyration**2 * speed
        yaw_rate = (inertia * yaw_rate + dt * arm * front) / (inertia + 2 * dt * c * arm**2)
        cos, sin = jnp.cos(heading), jnp.sin(heading)
        new = [
            x + dt * (speed * cos - lateral * sin),
            y + dt * (speed * sin + lateral * cos),
            heading + dt * yaw_rate,
            speed + dt * step.grip * u.acceleration,
            lateral,
            yaw_rate,
        ]
        return step.without_weaving(state, u, new)
