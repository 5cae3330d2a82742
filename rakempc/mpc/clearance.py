"""How the ego and a predicted track stand to each other, in the frame of the road."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from rakempc.envs.scene import Scene
from rakempc.mpc.frames import Frame
from rakempc.mpc.prediction import Tracks
from rakempc.mpc.settings import INTENTS, Model

# This many metres along the road are as easy to gain as one metre across it.
ALONG_SCALE = 3.0
_FINAL_BRAKING = 4.0


class Context(NamedTuple):
    """What the controller knows beyond the Scene."""

    dt: Array  # (steps,)
    grip: Array
    last_control: Array
    last_lane: Array
    tracks: Tracks
    intent_probability: Array  # (INTENTS, USER_SLOTS)

    @property
    def caution(self) -> Array:
        """An unlikely track must not be hit, but gets less of the margin kept for comfort."""
        return jnp.sqrt(self.intent_probability).ravel()


class Encounter(NamedTuple):
    """(ego places, tracks). The boxes, margins included, overlap when both reaches are undercut."""

    along: Array
    across: Array  # from the centre line
    reach_along: Array
    reach_across: Array
    cos: Array  # of the track's heading relative to the road
    sin: Array
    stopping: Array  # the share of `reach_along` that is there to brake in


def track_sizes(scene: Scene) -> tuple[Array, Array]:
    length, width = jnp.tile(scene.users.size.T, (1, INTENTS))
    return length, width


def encounter(
    scene: Scene,
    frame: Frame,
    speed: Array,
    track: Tracks,
    last: Array,
    caution: Array,
    model: Model,
) -> Encounter:
    """At the `last` stage the ego must also be able to slow down to the track's speed.
    `caution` scales the margins along the road, for each track.
    """
    frame, speed = Frame(*(field[:, None] for field in frame)), speed[:, None]
    track = Tracks(*(field.reshape(1, -1) for field in track))
    length, width = (size[None] for size in track_sizes(scene))
    along, across = frame.local(track.x, track.y)
    cos = frame.cos * track.cos + frame.sin * track.sin
    sin = frame.cos * track.sin - frame.sin * track.cos
    closing = jnp.maximum(speed - jnp.maximum(track.speed * cos, 0), 0)
    stopping = last * closing**2 / (2 * _FINAL_BRAKING)
    margin = caution[None] * (model.margin_along + (along > 0) * model.headway * speed)
    return Encounter(
        along,
        across,
        (scene.vehicle.length + length * abs(cos) + width * abs(sin)) / 2
        + margin
        + (along > 0) * stopping,
        (scene.vehicle.width + length * abs(sin) + width * abs(cos)) / 2 + model.margin_across,
        cos,
        sin,
        stopping,
    )
