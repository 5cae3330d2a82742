"""A coarse search over lanes and speed profiles, which decides on which side to pass whom.

The interior point method only finds a local optimum, so this picks the basin. It obeys the same
information pattern as the tree: the lane and the first phase of the speed profile are common to
all branches. Each branch then has its own second phase, and may dodge within the ego's lane.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from rakempc.envs.scene import Scene
from rakempc.mpc.frames import Frame
from rakempc.mpc.plan import targets
from rakempc.mpc.plan.clearance import ALONG_SCALE, Context, Obstacle, encounter, obstacles
from rakempc.mpc.plan.motions import (
    DODGES,
    FIRST_PHASE,
    LANES,
    SECOND_PHASE,
    lane_changes,
    speed_profiles,
)
from rakempc.mpc.predict.interface import Tracks
from rakempc.mpc.settings import Model
from rakempc.mpc.slots import each_track
from rakempc.solvers.backends.passes import each, summed

_DODGE_MARGIN = 0.15  # from the lane's edge
_URBAN_SPEED = 13.0
_ONCOMING_COST = 40.0
_INDECISION_COST = 1.0
_MUCH_MISSED = 200.0
# Contact with a mode that is `_CREDIBLE` counts as `_CRASH` metres of overlap, from `_GRAZE` on.
_CRASH, _CREDIBLE, _GRAZE = 3.0, 0.25, 0.15
_SHORTEST_HIT = 1.0  # seconds for which one counts, even if the guard leaves less of the horizon


class Candidates(NamedTuple):
    """Speed profiles are (steps + 1, profiles), and offsets (steps + 1, ways, profiles)."""

    distance: Array
    speed: Array
    offset: Array
    slope: Array
    lane: Array  # (ways,) the offset of each one's lane
    cost: Array  # (ways, profiles) on an empty road
    missed: Array  # the part of that which is for missing a goal or a stop line
    danger: Array  # (tracks, ways, profiles) if that track is the true one
    near_danger: Array  # the same, if the track is followed only while it is `soon`


class Anchor(NamedTuple):
    """The chosen manoeuvre of each first branch, as (steps + 1, branches)."""

    distance: Array
    speed: Array
    offset: Array
    slope: Array
    lane: Array
    trouble: Array  # what the likeliest branch still pays for danger and for a missed goal


def candidates(scene: Scene, context: Context, commit_stage: int) -> Candidates:
    dt, _, _, last_lane, road, _, _, weights, model = context
    distance, speed = speed_profiles(scene, context, commit_stage)
    frame = road.at(distance)
    now = road.beside_ego.local(scene.ego[0], scene.ego[1])[1]
    lane = (jnp.round(now / road.lane_width) + LANES) * road.lane_width
    half_width = scene.vehicle.width / 2
    dodge = DODGES * jnp.maximum(road.lane_width / 2 - half_width - _DODGE_MARGIN, 0)
    target = (lane + dodge)[None, :, None]
    offset, slope = lane_changes(scene, context, now - target, distance[:, None])
    offset += target

    ahead = Frame(*(field[1:, None] for field in frame))
    side = offset[1:]
    outside = jnp.maximum(jnp.maximum(side - ahead.left, ahead.right - side) + half_width, 0)
    acceleration = (jnp.diff(speed, axis=0) / dt[:, None])[:, None]
    running = (
        weights.speed * (speed[1:, None] - ahead.speed) ** 2
        + weights.acceleration * acceleration**2
        + weights.discomfort * jnp.maximum(-acceleration / model.comfortable_braking - 1, 0)
        + weights.off_road * outside
        + _ONCOMING_COST * jnp.maximum(side - ahead.oncoming + half_width, 0)
    )
    # A lane that is not there at all must lose even to standing still in front of an obstacle.
    room = jnp.minimum(
        frame.left[:, None] - lane[None, :, None], lane[None, :, None] - frame.right[:, None]
    )
    missing = (room.max(0) < 0.5 * half_width) & (LANES != 0)[:, None]
    preference = dt.sum() * (weights.off_route * abs(lane) + weights.offset * dodge**2)
    preference += _INDECISION_COST * abs(lane - last_lane)
    cost = (dt[:, None, None] * running).sum(0) + preference[:, None] + 1e9 * missing
    motion = distance[1:, None], side, speed[1:, None], slope[1:]
    missed = lax.cond(
        targets.has_any(scene),
        lambda: _missed(scene, context, *motion),
        lambda: jnp.zeros_like(cost),
    )

    by_profile = Frame(*(field[1:].T for field in frame)), speed[1:].T, jnp.moveaxis(side, -1, 0)

    def of_track(obstacle: Obstacle, track: Tracks) -> tuple[Array, Array]:
        track = each(lambda row: row, track)  # a CPU then gathers it once, and not for each profile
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
    return Candidates(distance, speed, offset, slope, lane, cost + missed, missed, danger, near)


def _missed(scene: Scene, context: Context, *motion: Array) -> Array:
    """What each manoeuvre pays for missing the goal or a stop line."""
    dt, (distance, _, speed, _) = context.dt, motion
    time, into, out = jnp.stack([jnp.cumsum(dt), dt, jnp.append(dt[1:], dt[-1])])[..., None, None]
    squared = targets.ranges(scene, time, into, out, distance, speed).missed_by(motion)
    cost = context.weights.arrival * squared.sum(0)
    # No goal is worth a collision, however far it would be missed by.
    return _MUCH_MISSED * jnp.log1p(cost / _MUCH_MISSED)


def _danger(
    scene: Scene, context: Context, obstacle: Obstacle, track: Tracks, profile: Any, model: Model
) -> tuple[Array, Array]:
    """On each way, how deep one speed profile runs into one track: over time, and while `soon`."""
    # A graze is a crash, and must lose to a stop. But to stop for each unlikely one would be to
    # creep up to everybody, since waiting reveals no intent.
    price = _CRASH * jnp.minimum(obstacle.caution**2 / _CREDIBLE, 1) ** 3

    def depth(frame: Frame, speed: Array, offset: Array, *stage: Any) -> Array:
        track, dt, last = stage
        met = encounter(scene, obstacle, frame, speed, track, dt, last, model)
        along = (met.reach_along - abs(met.along)) * (1 / ALONG_SCALE)
        across = met.reach_across - abs(met.across - offset)
        contact = jnp.minimum(along - met.margin * (1 / ALONG_SCALE), across - model.margin_across)
        harm = price * (0.3 + met.impact * (1 / _URBAN_SPEED))
        harm *= jnp.clip(contact * (1 / _GRAZE) + 0.3, 0, 1)
        return jnp.maximum(jnp.minimum(along, across) + harm, 0)

    def accumulate(carry: Array, stage: Any) -> tuple[Array, None]:
        # A hit counts until the horizon, so driving through quickly gains nothing.
        (worst, danger, near), (hit, dt, soon) = carry, stage
        worst = jnp.maximum(worst, hit)
        return jnp.stack([worst, danger + dt * worst, jnp.where(soon, worst, near)]), None

    # Outside the loop, an accelerator takes all stages in one go.
    hits = each(depth, *profile, track, context.dt, context.is_last)
    stages: Any = hits, context.dt, context.soon
    _, danger, near = lax.scan(accumulate, jnp.zeros((3, len(LANES))), stages)[0]
    return danger, near


def choose(
    options: Candidates, branch_probability: Array, track_weights: Array, lasting: Array
) -> Anchor:
    """`track_weights` is (tracks, branches): what each track counts for, given the branch."""

    def expected(danger: Array, near: Array, lasts: Array, weights: Array) -> Any:
        return summed(weights[:, None, None] * jnp.where(lasts, danger, near)[None])

    risk = each(expected, options.danger, options.near_danger, lasting, track_weights)
    cost = (options.cost[None] + risk).reshape(len(risk), len(LANES), -1, len(SECOND_PHASE))
    by_way = cost.min(-1)
    by_lane = jnp.stack([by_way[:, lane == LANES].min(1) for lane in (-1, 0, 1)], axis=1)
    common = jnp.argmin((branch_probability[:, None, None] * by_lane).sum(0))
    lane, first = jnp.divmod(common, len(FIRST_PHASE))
    own = jnp.where((lane - 1 == LANES)[None, :, None], cost[:, :, first], jnp.inf)
    way, second = jnp.divmod(own.reshape(len(own), -1).argmin(-1), len(SECOND_PHASE))
    profile = first * len(SECOND_PHASE) + second
    return Anchor(
        options.distance[:, profile],
        options.speed[:, profile],
        options.offset[:, way, profile],
        options.slope[:, way, profile],
        options.lane[way[0]],
        (risk[0] + options.missed)[way[0], profile[0]],
    )
