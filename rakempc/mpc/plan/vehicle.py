"""Our vehicle model: the kinematic bicycle, as the Scene says that the simulator integrates it."""

from typing import Any

import jax.numpy as jnp

from rakempc.envs import bicycle
from rakempc.envs.scene import Array
from rakempc.mpc.plan.interface import Control, Step


class KinematicBicycle:
    xp: Any = jnp  # or CasADi, for which the same statement holds

    def step(self, x: Array, u: Control, step: Step) -> list[Array]:
        state, felt = [x[k] for k in range(4)], step.grip * u.acceleration
        if step.rear_axle is None:
            geometry = step.half_wheelbase, step.substeps
            new = bicycle.advance(state, felt, u.slip, step.dt, *geometry, self.xp)
        else:
            midway = u.steering - u.steering_rate * step.dt / 2
            geometry = 2 * step.half_wheelbase, step.rear_axle
            new = bicycle.roll(state, felt, midway, step.dt, *geometry, self.xp)
        return step.without_weaving(x, u, new)
