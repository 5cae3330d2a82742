"""What the car cannot do: the friction circle, and the bounds of its actuators and their rates."""

from typing import Any, NamedTuple

import jax.numpy as jnp

from rakempc.envs.scene import Array, Scene, Vehicle
from rakempc.mpc.plan.interface import Nodes
from rakempc.mpc.settings import Model

_USABLE = 0.97  # of the friction circle, which leaves room for the step between two nodes


class Reach(NamedTuple):
    """Each limit holds a sum of even powers to at most one. These are their factors."""

    along: Any
    across: Any
    per_acceleration: Any
    middle: Any
    per_steering: Any


class Limits:
    """Our hard term. `max_lateral_acceleration` may narrow the friction circle to an ellipse."""

    def prepare(self, scene: Scene, nodes: Nodes) -> Reach:
        vehicle, radius = scene.vehicle, _USABLE * scene.vehicle.friction
        across = jnp.minimum(nodes.grip * radius, nodes.model.max_lateral_acceleration)
        half_range = (vehicle.max_acceleration + vehicle.max_braking) / 2
        reach = Reach(
            1 / radius,  # the grip scales an acceleration that is asked for as it does the circle
            1 / (2 * vehicle.half_wheelbase * across),
            1 / half_range,
            vehicle.max_acceleration / half_range - 1,
            1 / vehicle.max_steering,
        )
        return Reach(*(jnp.full_like(nodes.dt, factor) for factor in reach))

    def constraint(self, x: Array, p: Reach) -> list[Array]:
        # The tangent's series is far quicker, and close wherever the car is fast enough to skid.
        lateral = x[3] ** 2 * x[-1] * (1 + x[-1] ** 2 * (1 / 3 + x[-1] ** 2 * (2 / 15)))
        return [
            # The wheels near their lock only at a crawl, so that can share the circle's row.
            (p.along * x[-2]) ** 2 + (p.across * lateral) ** 2 + (p.per_steering * x[-1]) ** 6 - 1,
            (p.per_acceleration * x[-2] - p.middle) ** 2 - 1,
        ]


def within(vehicle: Vehicle, model: Model) -> Vehicle:
    """The vehicle, with the limits that the plan keeps to."""
    return vehicle._replace(
        max_braking=jnp.minimum(vehicle.max_braking, -model.min_acceleration),
        max_acceleration=jnp.minimum(vehicle.max_acceleration, model.max_acceleration),
        max_steering_rate=jnp.minimum(vehicle.max_steering_rate, model.max_steering_rate),
    )


def rate_bounds(vehicle: Vehicle, model: Model) -> tuple[Array, Array]:
    most = jnp.stack([model.max_jerk, vehicle.max_steering_rate])
    return -most, most


def releasable(acceleration: Array, speed: Array, model: Model) -> Array:
    """Brakes that stop the car hold it, so no more of them counts than can be let go by then."""
    return jnp.maximum(acceleration, -jnp.sqrt(model.max_jerk * jnp.maximum(speed, 0)))
