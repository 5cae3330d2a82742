"""Swing up gymnasium's own Pendulum-v1, and keep it up. Run it with: python pendulum.py"""

from collections.abc import Mapping

import jax.numpy as jnp
import numpy as np
from jax import Array

import rakempc
from rakempc.mpc import RecedingHorizon
from rakempc.solvers import Problem, family


def step(x: Array, torque: Array, _: None) -> Array:
    """The state is the observation: the cosine and sine of the angle from the top, and its rate."""
    rate = x[2] + 0.05 * (15 * x[1] + 3 * torque[0])
    cos, sin = jnp.cos(0.05 * rate), jnp.sin(0.05 * rate)
    return jnp.array([cos * x[0] - sin * x[1], cos * x[1] + sin * x[0], rate])


def swing(horizon: int = 30, pump: float = 0.02) -> RecedingHorizon:
    def cost(x: Array, _: None) -> Array:
        # Hanging still is a local optimum of the height alone, so the missing energy costs too.
        energy = x[2] ** 2 / 2 + 15 * (x[0] - 1)
        return 4 * (1 - x[0]) + 0.1 * x[2] ** 2 + pump * energy**2

    problem = Problem(
        family("chain", horizon + 1),
        control_size=1,
        dynamics=step,
        node_cost=cost,
        control_cost=lambda x, torque, _: 0.01 * torque[0] ** 2,
        control_bounds=(-2.0, 2.0),
    )
    return RecedingHorizon(problem, lambda observation: (observation, None, None))


def stays_up(steps: Mapping[str, np.ndarray]) -> bool:
    """Within 5 degrees of the top, for the last 2.5 seconds."""
    return (steps["observation"][-50:, 0] > np.cos(np.radians(5))).all()


if __name__ == "__main__":
    experiment = {"env": "Pendulum-v1", "policy": swing, "metrics.stays_up": stays_up}
    experiment |= {"sweep": {"policy.pump": [0.02, 0.0]}, "episodes": 100}
    rakempc.print_summary(rakempc.run(experiment | {"output": "runs/pendulum", "report": True}))
