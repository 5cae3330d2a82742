"""How the ego and a predicted track stand to each other, in the frame of the road."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from rakempc.envs.motion.bicycle import pivot_of
from rakempc.envs.scene import Junction, Scene
from rakempc.mpc.frames import Frame, RoadTable
from rakempc.mpc.plan.blockers import Blockers
from rakempc.mpc.predict.interface import Futures, Tracks
from rakempc.mpc.predict.modes import Modes
from rakempc.mpc.predict.right_of_way import Duties
from rakempc.mpc.settings import Model, Weights
from rakempc.mpc.slots import by_track, faded, ramp

# This many metres along the road are as easy to gain as one metre across it.
ALONG_SCALE = 3.0
YAW_ROUNDING = 0.1  # a wall allows for this much yaw, and the plan for the rest
_FINAL_BRAKING = 4.0
# A car that crosses ahead may yet turn. It gets this much room per metre beyond a bicycle's length.
_TURNING_ROOM, _BICYCLE, _CAR = 1.4, 2.5, 5.5
_AT_ITS_ENDS, _AT_ITS_SIDES, _SLOW = 1.3, 0.5, 2.0  # metres, and m/s
# The share of that room which a faster ego keeps, unless it has only these seconds to spare.
_AT_SPEED, _TIME_TO_SPARE = 0.5, (1.0, 3.0)
_BEND, _PARALLEL = 0.01, 0.5  # a curvature, and the cosine between a track and the road
_BRISK = 5.0  # m/s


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
    # A slow ego would creep up to the very path of one who drives through a junction. But that one
    # keeps to no marked lane, and passes between two stages.
    moves = Duties.of(scene).is_in_conflict * ramp(scene.users.state[:, 3], 0.0, _SLOW)
    has_time = ramp(Junction(*scene.road.junction).spare_time, *_TIME_TO_SPARE)
    share = jnp.maximum(ramp(scene.ego[3], 2 * _SLOW, _SLOW), _AT_SPEED * has_time)
    berth = by_track(moves, len(caution)) * share
    return Obstacle(length + 2 * _AT_ITS_ENDS * berth, width + 2 * _AT_ITS_SIDES * berth, caution)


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
    # It would brake along the road, and not along the tangent.
    across -= frame.curvature * jnp.clip(along - scene.vehicle.length, 0, stopping) ** 2 / 2
    may_turn = (track.speed != 0) * jnp.clip(length - _BICYCLE, 0, _CAR - _BICYCLE)
    stopping += _TURNING_ROOM * may_turn * sin**2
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


class Flank(NamedTuple):
    """The side of a track's box that faces the ego. In a bend, one in the next lane lies askew in
    the ego's frame, and the box around it there would close a lane that is open."""

    along: Array  # its normal, away from the ego
    across: Array
    gap: Array  # without a margin. Far below zero where the road is straight, or the track crosses


def flank(
    scene: Scene, obstacle: Obstacle, frame: Frame, met: Encounter, offset: Array, speed: Array
) -> Flank:
    """`speed` is the track's. Brisk oncoming traffic is kept clear of by its whole box."""
    vehicle, yaw = scene.vehicle, body_yaw(scene, frame)
    apart = met.cos * (met.across - offset) - met.sin * met.along
    cos, sin = met.cos + yaw * met.sin, met.sin - yaw * met.cos
    reach = (obstacle.width + vehicle.length * abs(sin) + vehicle.width * abs(cos)) / 2
    is_in_line = (met.cos > _PARALLEL) | (met.cos < -_PARALLEL) & (abs(speed) < _BRISK)
    counts = (abs(frame.curvature) > _BEND) & is_in_line
    side = jnp.sign(apart)
    return Flank(-side * met.sin, side * met.cos, abs(apart) - jnp.where(counts, reach, 1e6))


def body_yaw(scene: Scene, frame: Frame) -> Array:
    """From the tangent, of a car whose centre follows the bend."""
    return -frame.curvature * pivot_of(scene.vehicle, jnp)


def swing_of(half_length: Array, yaw: Array, xp: Any = jnp) -> Array:
    """How far a corner reaches to the side at that yaw, rounded off so that it is smooth."""
    return half_length * (xp.sqrt(yaw**2 + YAW_ROUNDING**2) - YAW_ROUNDING)


def bend_room(scene: Scene, frame: Frame) -> tuple[Array, Array]:
    """What the car takes up to the left and right beyond its width, as in a bend its nose swings
    out and its flank in."""
    pivot, half_length = pivot_of(scene.vehicle, jnp), scene.vehicle.length / 2
    outer = abs(frame.curvature) * half_length * (half_length / 2 + pivot)
    inner, bends_left = abs(frame.curvature) * pivot**2 / 2, frame.curvature > 0
    return jnp.where(bends_left, inner, outer), jnp.where(bends_left, outer, inner)
