"""What stands in a lane for good, such as a parked car or the end of a ramp.

Within a few seconds, waiting behind it may cost less than a slower lane. So a lane that it blocks
has a cost beyond the horizon, an oncoming lane may be used to pass it, and the ego stops far
enough from it to pull out.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from rakempc.envs.scene import Kind, Scene
from rakempc.mpc.frames import RoadTable
from rakempc.mpc.settings import Model
from rakempc.mpc.slots import joint_sizes, ramp

_FAR, _NEAR = 9.0, 5.0  # seconds away at the speed limit, from which it counts and counts in full
_REACTION = 0.5


class Blockers(NamedTuple):
    """By slot."""

    offset: Array
    reach: Array  # the ego's centre must pass it by this much
    nearness: Array  # from 0 to 1
    room: Array  # to leave in front of the ego, as far as that takes no hard braking

    @staticmethod
    def of(scene: Scene, road: RoadTable, model: Model) -> "Blockers":
        distance, offset, _ = road.locate(*scene.users.state.T[:2])
        (lengths, widths), speed, limit = joint_sizes(scene), scene.ego[3], road.beside_ego.speed
        blocks = (scene.users.kind == Kind.STATIC) & (distance > 0)
        nearness = blocks * ramp(distance / jnp.maximum(limit, 1), _FAR, _NEAR)
        stopping = speed * (_REACTION + speed / (2 * model.comfortable_braking))
        spare = distance - lengths / 2 - model.margin_along - stopping
        return Blockers(
            offset, widths / 2, nearness, blocks * jnp.clip(spare, 0, model.pull_out_room)
        )

    def blocking(self, offset: Array) -> Array:
        """The nearness of what stands at each of those offsets."""
        return (self.in_line_with(offset) * self.nearness[None]).max(1)

    def in_line_with(self, offset: Array) -> Array:
        """(offsets, slots)"""
        return abs(offset[:, None] - self.offset[None]) < self.reach[None]
