"""A coarse search over lanes and speed profiles, which decides on which side to pass whom.

The interior point method only finds a local optimum, so this picks the basin. It obeys the same
information pattern as the tree: the lane and the first phase of the speed profile are common to
all branches. Each branch then has its own second phase, and may dodge within the ego's lane.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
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
from rakempc.solvers.backends.passes import each, larger, largest, smaller, summed

_DODGE_MARGIN = 0.15  # from the lane's edge
_URBAN_SPEED = 13.0
_ONCOMING_COST = 40.0
_INDECISION_COST = 1.0
_MUCH_MISSED = 200.0
# Contact with a mode that is `_CREDIBLE` counts as `_CRASH` metres of overlap, from `_GRAZE` on.
_CRASH, _CREDIBLE, _GRAZE = 3.0, 0.25, 0.15
_NEAR_MISS = 0.3  # the share of that for passing with no room at all
_SHORTEST_HIT = 1.0  # seconds for which one counts, even if the guard leaves less of the horizon


class Candidates(NamedTuple):
    """The manoeuvres are each way across the road with each speed profile, the profile fastest."""

    distance: Array  # (steps + 1, profiles)
    speed: Array
    across: Callable[[Array, Array], tuple[Array, Array]]  # offset and slope, by way and distance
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
    now = road.beside_ego.local(scene.ego[0], scene.ego[1])[1]
    lane = (jnp.round(now / road.lane_width) + LANES) * road.lane_width
    half_width = scene.vehicle.width / 2
    dodge = DODGES * jnp.maximum(road.lane_width / 2 - half_width - _DODGE_MARGIN, 0)
    ways, target = np.arange(len(LANES)), lane + dodge

    def across(way: Any, distance: Array) -> tuple[Array, Array]:
        offset, slope = lane_changes(scene, context, way, now - target[way], distance)
        return offset + target[way], slope

    def room_in(frame: Frame) -> Array:
        return jnp.minimum(frame.left - lane, lane - frame.right)

    def of_profile(distance: Array, speed: Array) -> Any:
        def at_stage(distance: Array, speed: Array, before: Array, dt: Array) -> Any:
            frame, side = road.at(distance), across(ways, distance)[0]
            outside = jnp.maximum(larger(side - frame.left, frame.right - side) + half_width, 0)
            acceleration = (speed - before) / dt
            cost = dt * (
                weights.speed * (speed - frame.speed) ** 2
                + weights.acceleration * acceleration**2
                + weights.discomfort * jnp.maximum(-acceleration / model.comfortable_braking - 1, 0)
                + weights.off_road * outside
                + _ONCOMING_COST * jnp.maximum(side - frame.oncoming + half_width, 0)
            )
            return summed(cost), largest(room_in(frame)), (frame, speed, side)

        cost, room, path = each(at_stage, distance[1:], speed[1:], speed[:-1], dt)
        room = jnp.maximum(room, room_in(road.beside_ego))
        # A lane that is not there at all must lose even to standing still in front of an obstacle.
        return cost + 1e9 * ((room < 0.5 * half_width) & (LANES != 0)), path

    running, paths = each(of_profile, distance.T, speed.T)
    preference = dt.sum() * (weights.off_route * abs(lane) + weights.offset * dodge**2)
    cost = running.T + (preference + _INDECISION_COST * abs(lane - last_lane))[:, None]

    def missed_by_all() -> Array:
        ahead = distance[1:, None]
        side, slope = across(ways[None, :, None], ahead)
        return _missed(scene, context, ahead, side, speed[1:, None], slope)

    missed = lax.cond(targets.has_any(scene), missed_by_all, lambda: jnp.zeros_like(cost))
    # Stopping costs the square of the speed limit, and a hit must keep costing more than that.
    price = weights.collision * jnp.maximum(road.beside_ego.speed / _URBAN_SPEED, 1) ** 2
    duration = jnp.maximum((dt * ~context.soon).sum(), _SHORTEST_HIT)

    def of_track(obstacle: Obstacle, track: Tracks) -> tuple[Array, Array]:
        track = each(lambda row: row, track)  # a CPU then gathers it once, and not for each profile
        return each(lambda path: _danger(scene, context, obstacle, track, path, model), paths)

    danger, near = each_track(scene, of_track, obstacles(scene, context), context.tracks)
    danger, near = price * danger.mT, price * duration * near.mT
    return Candidates(distance, speed, across, lane, cost + missed, missed, danger, near)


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

    def hit(place: Any, track: Tracks, dt: Array, last: Array) -> Array:
        frame, speed, offset = place
        met = encounter(scene, obstacle, frame, speed, track, dt, last, model)
        along = (met.reach_along - abs(met.along)) * (1 / ALONG_SCALE)
        contact_along = along - met.margin * (1 / ALONG_SCALE)

        def depth() -> Array:
            across = met.reach_across - abs(met.across - offset)
            contact = smaller(across - model.margin_across, contact_along)
            harm = price * (0.3 + met.impact * (1 / _URBAN_SPEED))
            harm *= jnp.clip(contact * (1 / _GRAZE) + _NEAR_MISS, 0, 1)
            return smaller(across, along) + harm

        is_clear = (along <= 0) & (contact_along <= -_NEAR_MISS * _GRAZE)
        return lax.cond(is_clear, lambda: jnp.zeros_like(offset), depth)

    def accumulate(so_far: Array, stage: Any) -> tuple[Array, None]:
        # A hit counts until the horizon, so driving through quickly gains nothing.
        (worst, danger, near), (hit, dt, soon) = so_far, stage
        worst = larger(worst, hit)
        return jnp.stack([worst, danger + dt * worst, jnp.where(soon, worst, near)]), None

    # Outside the loop, XLA takes all stages in one go.
    stages: Any = each(hit, profile, track, context.dt, context.is_last), context.dt, context.soon
    _, danger, near = lax.scan(accumulate, jnp.zeros((3, len(LANES))), stages)[0]
    return danger, near


def choose(
    options: Candidates, branch_probability: Array, track_weights: Array, lasting: Array
) -> Anchor:
    """`track_weights` is (tracks, branches): what each track counts for, given the branch."""

    def expected(danger: Array, near: Array) -> Array:
        return jnp.where(lasting, danger, near) @ track_weights

    by_manoeuvre = (part.reshape(len(part), -1).T for part in (options.danger, options.near_danger))
    risk = each(expected, *by_manoeuvre).T.reshape(-1, *options.cost.shape)
    cost = (options.cost[None] + risk).reshape(len(risk), len(LANES), -1, len(SECOND_PHASE))
    by_way = cost.min(-1)
    by_lane = jnp.stack([by_way[:, lane == LANES].min(1) for lane in (-1, 0, 1)], axis=1)
    common = jnp.argmin((branch_probability[:, None, None] * by_lane).sum(0))
    lane, first = jnp.divmod(common, len(FIRST_PHASE))
    own = jnp.where((lane - 1 == LANES)[None, :, None], cost[:, :, first], jnp.inf)
    way, second = jnp.divmod(own.reshape(len(own), -1).argmin(-1), len(SECOND_PHASE))
    profile = first * len(SECOND_PHASE) + second
    distance = options.distance[:, profile]
    return Anchor(
        distance,
        options.speed[:, profile],
        *options.across(way[None], distance),
        options.lane[way[0]],
        (risk[0] + options.missed)[way[0], profile[0]],
    )
