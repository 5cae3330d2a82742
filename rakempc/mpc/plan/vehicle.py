"""Our vehicle model: the kinematic bicycle that the simulators integrate."""

from typing import Any

import jax.numpy as jnp

from rakempc.envs import bicycle
from rakempc.envs.scene import Array
from rakempc.mpc.plan.interface import Control, Step


class KinematicBicycle:
    xp: Any = jnp  # or CasADi, for which the same statement holds

    def step(self, x: Array, u: Control, step: Step) -> list[Array]:
        state, felt = [x[k] for k in range(4)], step.grip * u.acceleration
        new = bicycle.advance(
            state, felt, u.slip, step.dt, step.half_wheelbase, step.substeps, self.xp
        )
        return step.without_weaving(x, u, new)
