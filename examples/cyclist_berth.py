"""A constraint that keeps further from cyclists. Its numbers sweep without a recompile.

rakempc run -m policy.terms.berth=cyclist_berth.Berth policy.terms.berth.gap=1,1.5,2
"""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from rakempc.envs import Kind, Scene
from rakempc.mpc import Nodes


@dataclass
class Berth:
    gap: float = 2.0  # metres between the ego's side and the cyclist's
    penalty: float | None = 10.0  # for each metre short of it, at each node. None makes it hard

    def prepare(self, scene: Scene, nodes: Nodes) -> dict[str, Array]:
        """At each node, how far left the cyclists near it are expected to push the ego."""
        length, width = scene.users.size.T[:, None, :, None]
        is_cyclist = (scene.users.kind[None, :, None] == Kind.VEHICLE) & (width < 1)
        x, y, cos, sin = (field[:, None, None] for field in nodes.road[:4])
        dx, dy = nodes.users.x - x, nodes.users.y - y  # (nodes, slots, futures)
        along, offset = cos * dx + sin * dy, cos * dy - sin * dx
        is_near = is_cyclist & (abs(along) < (length + scene.vehicle.length) / 2 + 3)
        weight = nodes.weights * (is_near & (offset < nodes.lane[:, None, None]))
        needed = offset + (width + scene.vehicle.width) / 2 + self.gap
        chance = weight.sum(2)
        least = jnp.where(chance > 0.3, (weight * needed).sum(2) / (chance + 1e-9), -100)
        return {"road": nodes.road, "least": least.max(1)}

    def constraint(self, x: Array, data: dict) -> Array:
        _, offset = data["road"].local(x[0], x[1])
        return data["least"] - offset
