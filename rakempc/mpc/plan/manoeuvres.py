"""A coarse search over lanes and speed profiles, which decides on which side to pass whom.

The interior point method only finds a local optimum, so this picks the basin. It obeys the same
information pattern as the tree: the lane and the first phase of the speed profile are common to
all branches, and each branch then has its own second phase.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rakempc.envs.scene import Scene
from rakempc.mpc.frames import Frame, RoadTable
from rakempc.mpc.plan.clearance import ALONG_SCALE, Context, Obstacle, encounter, obstacles
from rakempc.mpc.predict.interface import Tracks
from rakempc.mpc.settings import Model
from rakempc.mpc.slots import each_track
from rakempc.solvers.backends.passes import each, summed

# Shares of the actuator's limit.
_FIRST_PHASE = np.array([-1.0, -0.4, 0.0, 1.0])
_SECOND_PHASE = np.array([-1.0, -0.5, -0.2, 0.0, 1.0])
_LANES = np.array([-1.0, 0.0, 1.0])
_LANE_CHANGE_RATE = 1.6  # 1/s of a critically damped move
_URBAN_SPEED = 13.0
_ONCOMING_COST = 40.0
_INDECISION_COST = 1.0
_SHORTEST_HIT = 1.0  # seconds for which one counts, even if the guard leaves less of the horizon


class Candidates(NamedTuple):
    """Speed profiles are (steps + 1, profiles), and offsets (steps + 1, lanes, profiles)."""

    distance: Array
    speed: Array
    offset: Array
    slope: Array
    lane: Array  # (lanes,) the offset steered for
    cost: Array  # (lanes, profiles) on an empty road
    danger: Array  # (tracks, lanes, profiles) if that track is the true one
    near_danger: Array  # the same, if the track is followed only while it is `soon`


class Anchor(NamedTuple):
    """The chosen manoeuvre of each first branch, as (steps + 1, branches)."""

    distance: Array
    speed: Array
    offset: Array
    slope: Array
    lane: Array


def candidates(scene: Scene, context: Context, commit_stage: int) -> Candidates:
    dt, grip, _, last_lane, road, _, _, weights, model = context
    distance, speed = _speed_profiles(scene, road, dt, commit_stage, grip)
    frame = road.at(distance)
    now = road.beside_ego.local(scene.ego[0], scene.ego[1])[1]
    lane = (jnp.round(now / road.lane_width) + _LANES) * road.lane_width
    rate = _LANE_CHANGE_RATE / jnp.maximum(scene.ego[3], 3.5)
    error, s = (now - lane)[None, :, None], distance[:, None]
    drift = jnp.clip(scene.ego[2] - road.beside_ego.heading, -0.6, 0.6) + rate * error
    decay = jnp.exp(-rate * s)
    offset = lane[None, :, None] + (error + drift * s) * decay
    slope = (drift - rate * (error + drift * s)) * decay

    ahead = Frame(*(field[1:, None] for field in frame))
    side = offset[1:]
    half_width = scene.vehicle.width / 2
    outside = jnp.maximum(jnp.maximum(side - ahead.left, ahead.right - side) + half_width, 0)
    acceleration = (jnp.diff(speed, axis=0) / dt[:, None])[:, None]
    running = (
        weights.speed * (speed[1:, None] - ahead.speed) ** 2
        + weights.acceleration * acceleration**2
        + weights.off_road * outside
        + _ONCOMING_COST * jnp.maximum(side - ahead.oncoming + half_width, 0)
    )
    # A lane that is not there at all must lose even to standing still in front of an obstacle.
    room = jnp.minimum(
        frame.left[:, None] - lane[None, :, None], lane[None, :, None] - frame.right[:, None]
    )
    missing = (room.max(0) < 0.5 * half_width) & (_LANES != 0)[:, None]
    preference = dt.sum() * weights.off_route * abs(lane) + _INDECISION_COST * abs(lane - last_lane)
    cost = (dt[:, None, None] * running).sum(0) + preference[:, None] + 1e9 * missing

    by_profile = Frame(*(field[1:].T for field in frame)), speed[1:].T, jnp.moveaxis(side, -1, 0)

    def of_track(obstacle: Obstacle, track: Tracks) -> tuple[Array, Array]:
        return each(
            lambda *profile: _danger(scene, context, obstacle, track, profile, model), *by_profile
        )

    danger, near = (
        part.mT for part in each_track(scene, of_track, obstacles(scene, context), context.tracks)
    )
    # Stopping costs the square of the speed limit, and a hit must keep costing more than that.
    price = weights.collision * jnp.maximum(road.beside_ego.speed / _URBAN_SPEED, 1) ** 2
    danger = price * danger
    near = price * jnp.maximum((dt * ~context.soon).sum(), _SHORTEST_HIT) * near
    return Candidates(distance, speed, offset, slope, lane, cost, danger, near)


def _danger(
    scene: Scene, context: Context, obstacle: Obstacle, track: Tracks, profile: Any, model: Model
) -> tuple[Array, Array]:
    """In each lane, how deep one speed profile runs into one track: over time, and while `soon`."""

    def accumulate(carry: tuple[Array, ...], stage: Any) -> tuple[tuple[Array, ...], None]:
        worst, danger, near = carry
        (frame, speed, offset), track, dt, last, soon = stage
        met = encounter(scene, obstacle, frame, speed, track, last, model)
        along = (met.reach_along - abs(met.along)) / ALONG_SCALE
        across = met.reach_across - abs(met.across - offset)
        # A hit counts until the horizon, so driving through quickly gains nothing.
        worst = jnp.maximum(worst, jnp.minimum(along, across))
        return (worst, danger + dt * worst, jnp.where(soon, worst, near)), None

    start: tuple[Array, ...] = (jnp.zeros(len(_LANES)),) * 3
    stages: Any = profile, track, context.dt, context.is_last, context.soon
    _, danger, near = lax.scan(accumulate, start, stages)[0]
    return danger, near


def choose(
    options: Candidates, branch_probability: Array, track_weights: Array, lasting: Array
) -> Anchor:
    """`track_weights` is (tracks, branches): what each track counts for, given the branch."""

    def expected(danger: Array, near: Array, lasts: Array, weights: Array) -> Any:
        return summed(weights[:, None, None] * jnp.where(lasts, danger, near)[None])

    risk = each(expected, options.danger, options.near_danger, lasting, track_weights)
    cost = options.cost[None] + risk
    cost = cost.reshape(len(cost), len(_LANES) * len(_FIRST_PHASE), len(_SECOND_PHASE))
    common = jnp.argmin((branch_probability[:, None] * cost.min(-1)).sum(0))
    lane, first = jnp.divmod(common, len(_FIRST_PHASE))
    profile = first * len(_SECOND_PHASE) + cost[:, common].argmin(-1)
    return Anchor(
        options.distance[:, profile],
        options.speed[:, profile],
        options.offset[:, lane][:, profile],
        options.slope[:, lane][:, profile],
        options.lane[lane],
    )


def _speed_profiles(
    scene: Scene, road: RoadTable, dt: Array, commit_stage: int, grip: Array
) -> tuple[Array, Array]:
    first, second = (
        grid.ravel() for grid in np.meshgrid(_FIRST_PHASE, _SECOND_PHASE, indexing="ij")
    )
    share = np.where(np.arange(len(dt))[:, None] < commit_stage, first, second)
    braking = grip * scene.vehicle.max_braking
    accelerating = grip * scene.vehicle.max_acceleration

    def advance(state: tuple[Array, Array], stage: tuple[Array, Array]) -> tuple[Any, Any]:
        (distance, speed), (acceleration, dt) = state, stage
        distance = distance + dt * speed
        allowed = jnp.maximum(road.speed_at(distance), speed - 0.6 * braking * dt)
        state = distance, jnp.clip(speed + dt * acceleration, 0, allowed)
        return state, state

    start = jnp.zeros(len(first)), jnp.full(len(first), jnp.maximum(scene.ego[3], 0))
    acceleration = share * jnp.where(share < 0, braking, accelerating)
    later: Any = lax.scan(advance, start, (acceleration, dt))[1]
    return jnp.concatenate([start[0][None], later[0]]), jnp.concatenate([start[1][None], later[1]])
