"""How the ego and a predicted track stand to each other, in the frame of the road."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from rakempc.envs.scene import Scene
from rakempc.mpc.frames import Frame, RoadTable
from rakempc.mpc.plan.blockers import Blockers
from rakempc.mpc.predict.interface import Futures, Tracks
from rakempc.mpc.predict.modes import Modes
from rakempc.mpc.settings import Model, Weights
from rakempc.mpc.slots import by_track, faded

# This many metres along the road are as easy to gain as one metre across it.
ALONG_SCALE = 3.0
_FINAL_BRAKING = 4.0
# A car that crosses ahead may yet turn. It gets this much room per metre beyond a bicycle's length.
_TURNING_ROOM, _BICYCLE = 1.4, 2.5


class Context(NamedTuple):
    """What the controller knows beyond the Scene."""

    dt: Array  # (steps,)
    grip: Array
    last_control: Array
    last_lane: Array
    road: RoadTable
    futures: Futures
    modes: Modes
    weights: Weights
    model: Model
    blockers: Blockers

    @property
    def tracks(self) -> Tracks:
        """All futures as (tracks, steps). Those of a slot are consecutive."""
        return Tracks(*(field.reshape(-1, len(self.dt)) for field in self.futures.tracks))

    @property
    def soon(self) -> Array:
        """The steps within which a surprise would leave no time to replan."""
        return jnp.cumsum(self.dt) <= self.model.guard_time

    @property
    def guard(self) -> Array:
        """At each step, the share of its penalty that a track keeps if it does not last."""
        return faded(jnp.cumsum(self.dt) - self.model.guard_time, self.model)

    @property
    def is_last(self) -> Array:
        return jnp.arange(len(self.dt)) == len(self.dt) - 1


class Obstacle(NamedTuple):
    """What is to be kept clear of along one track."""

    length: Array
    width: Array
    # An unlikely track must not be hit, but gets less of the margin kept for comfort.
    caution: Array


def obstacles(scene: Scene, context: Context) -> Obstacle:
    caution = context.modes.spread(jnp.sqrt(context.modes.probability)).ravel()
    length, width = by_track(scene.users.size, len(caution)).T
    return Obstacle(length, width, caution)


class Encounter(NamedTuple):
    """The boxes, margins included, overlap when both reaches are undercut."""

    along: Array
    across: Array  # from the centre line
    reach_along: Array
    reach_across: Array
    cos: Array  # of the track's heading relative to the road
    sin: Array
    stopping: Array  # the share of `reach_along` that is there to brake or to turn in
    margin: Array  # the share that is there to keep a distance
    impact: Array  # how fast they would meet


def encounter(
    scene: Scene,
    obstacle: Obstacle,
    frame: Frame,
    speed: Array,
    track: Tracks,
    dt: Array,
    last: Array,
    model: Model,
) -> Encounter:
    """One track at one stage. At the `last`, the ego must also be able to slow to its speed."""
    length, width, caution = obstacle
    along, across = frame.local(track.x, track.y)
    cos = frame.cos * track.cos + frame.sin * track.sin
    sin = frame.cos * track.sin - frame.sin * track.cos
    closing = jnp.maximum(speed - jnp.maximum(track.speed * cos, 0), 0)
    stopping = jnp.where(last, closing**2 / (2 * _FINAL_BRAKING), 0)
    stopping += _TURNING_ROOM * jnp.maximum(length - _BICYCLE, 0) * sin**2
    margin = caution * model.margin_along + jnp.where(
        along > 0, caution * model.headway * speed + stopping, 0
    )
    passing = abs(speed - track.speed * cos)
    swept = passing * dt / 2  # or they could meet between two stages
    return Encounter(
        along,
        across,
        (scene.vehicle.length + length * abs(cos) + width * abs(sin)) / 2 + margin + swept,
        (scene.vehicle.width + length * abs(sin) + width * abs(cos)) / 2 + model.margin_across,
        cos,
        sin,
        stopping,
        margin,
        passing + abs(track.speed * sin),
    )
