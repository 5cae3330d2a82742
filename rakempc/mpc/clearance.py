"""How the ego and a predicted track stand to each other, in the frame of the road."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from rakempc.envs.scene import USER_SLOTS, Scene
from rakempc.mpc.frames import Frame
from rakempc.mpc.prediction import Tracks
from rakempc.mpc.settings import INTENTS, Model
from rakempc.solvers.columns import pick

# This many metres along the road are as easy to gain as one metre across it.
ALONG_SCALE = 3.0
_REACTION_HORIZON = 1.8
_FINAL_BRAKING = 4.0


class Context(NamedTuple):
    """What the controller knows beyond the Scene."""

    dt: Array  # (steps,)
    grip: Array
    last_control: Array
    last_lane: Array
    tracks: Tracks  # (steps, INTENTS * USER_SLOTS)
    intent_probability: Array  # (INTENTS, USER_SLOTS)

    @property
    def soon(self) -> Array:
        """The steps within which a surprise would leave no time to replan."""
        return jnp.cumsum(self.dt) <= _REACTION_HORIZON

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
    length, width = (
        pick(size, np.arange(INTENTS * USER_SLOTS) % USER_SLOTS) for size in scene.users.size.T
    )
    return length, width


def encounter(
    scene: Scene,
    sizes: tuple[Array, Array],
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
    frame = Frame(*(field[:, None] for field in frame))
    speed = speed[:, None]
    track = Tracks(*(field[None] for field in track))
    length, width = (size[None] for size in sizes)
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
