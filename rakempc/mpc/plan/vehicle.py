"""Our vehicle model: the kinematic bicycle, as the Scene says that the simulator integrates it."""

from typing import Any

import jax.numpy as jnp

from rakempc.envs.motion import bicycle
from rakempc.envs.scene import Array
from rakempc.mpc.plan.interface import Control, Step


class KinematicBicycle:
    xp: Any = jnp  # or CasADi, for which the same statement holds

    def step(self, x: Array, u: Control, step: Step) -> list[Array]:
        state, felt = [x[k] for k in range(4)], step.grip * u.acceleration
        if step.rear_axle is not None:
            midway = u.steering - u.steering_rate * step.dt / 2
            geometry = 2 * step.half_wheelbase, step.rear_axle
            new = bicycle.roll(state, felt, midway, step.dt, *geometry, self.xp)
            return step.without_weaving(x, u._replace(slip=u.steering / 2), new)
        # `bicycle.advance`, by the slip angle's cosine and sine, which take no arctangent.
        ahead, aside = 2 * self.xp.cos(u.steering), self.xp.sin(u.steering)
        scale = 1 / self.xp.sqrt(ahead**2 + aside**2)
        ahead, aside, dt = scale * ahead, scale * aside, step.dt / step.substeps
        for _ in range(step.substeps):
            distance, cos, sin = dt * state[3], self.xp.cos(state[2]), self.xp.sin(state[2])
            state = [
                state[0] + distance * (cos * ahead - sin * aside),
                state[1] + distance * (sin * ahead + cos * aside),
                state[2] + distance * aside * (1 / step.half_wheelbase),
                state[3] + dt * felt,
            ]
        return step.without_weaving(x, u._replace(slip=aside), state)
