"""A coarse search over lanes and speed profiles, which decides on which side to pass whom.

The interior point method only finds a local optimum, so this picks the basin. It obeys the same
information pattern as the tree. In a fan, the lane and the first phase of the speed profile are
common to all branches, and each then has its own second phase and dodge. Each tooth of a comb has a
search of its own, from where it leaves the trunk.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from rakempc.envs.scene import EGO_POINT, Array, Scene
from rakempc.mpc.frames import Frame
from rakempc.mpc.plan import targets
from rakempc.mpc.plan.clearance import (
    ALONG_SCALE,
    Context,
    Obstacle,
    bend_room,
    body_yaw,
    encounter,
    flank,
    obstacles,
)
from rakempc.mpc.plan.motions import (
    DODGES,
    FIRST_PHASE,
    LANES,
    SECOND_PHASE,
    SIDES,
    Start,
    lane_changes,
    speed_profiles,
    two_phases,
)
from rakempc.mpc.predict.interface import Tracks
from rakempc.mpc.settings import Model
from rakempc.mpc.slots import each_track, ramp
from rakempc.solvers.backends.passes import each, larger, largest, smaller, summed

_DODGE_MARGIN = 0.15  # from the lane's edge
_URBAN_SPEED, _WALKING = 13.0, 1.0
_PASSING = 6.0  # the most that an oncoming lane costs where the ego's own is blocked
_INDECISION_COST = 1.0
_TIME_TO_CHANGE = (14.0, 5.0)  # seconds for each lane, from which that counts and counts in full
_SLOWEST_ROAD = 5.0
_MUCH_MISSED = 200.0
# Contact with a mode that is `_CREDIBLE` counts as `_CRASH` metres of overlap, from `_GRAZE` on.
_CRASH, _CREDIBLE, _GRAZE = 3.0, 0.25, 0.15
_ANY_CONTACT, _SEVERE_IMPACT = 0.8, 30.0  # a share of that, and the m/s that add one more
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
    unsolved: Array  # the part that is for its lane, of which the solver's problem knows nothing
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
    side: Array = 0  # 0 for the lane on the right, 1 for the ego's, 2 for that on the left
    cost: Array = 0.0  # of the likeliest branch, on an empty road
    unsolved: Array = 0.0


def candidates(scene: Scene, context: Context, commit_stage: int) -> Candidates:
    """From where the ego is."""
    shares = two_phases(len(context.dt), commit_stage)
    found = search(scene, context, Start.now(scene, context), shares)

    def missed_by_all() -> Array:
        ahead = found.distance[1:, None]
        side, slope = found.across(np.arange(len(LANES))[None, :, None], ahead)
        return _missed(scene, context, ahead, side, found.speed[1:, None], slope)

    missed = lax.cond(
        targets.has_any(scene, context.road.room), missed_by_all, lambda: jnp.zeros_like(found.cost)
    )
    return found._replace(cost=found.cost + missed, missed=missed)


def search(
    scene: Scene, context: Context, start: Start, shares: np.ndarray, only: Array = True
) -> Candidates:
    """Without a goal, and perhaps against `only` some of the tracks."""
    dt, _, _, last_lane, road, _, _, weights, model, blockers = context
    distance, speed = speed_profiles(scene, context, start, shares)
    here, width = road.at(start.distance), road.lane_width
    # An oncoming lane is never the ego's own, however far it has pulled out.
    own = jnp.minimum(jnp.round(start.offset / width), jnp.maximum(here.oncoming // width, 0))
    lane, half_width = (own + LANES) * width, scene.vehicle.width / 2
    dodge = DODGES * jnp.maximum(width / 2 - half_width - _DODGE_MARGIN, 0)
    ways, target = np.arange(len(LANES)), lane + dodge

    blocking = blockers.blocking(target)
    trespass = weights.oncoming - blocking[SIDES[1]] * jnp.maximum(weights.oncoming - _PASSING, 0)

    def across(way: Any, distance: Array) -> tuple[Array, Array]:
        return lane_changes(start, way, target[way], distance)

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
            )
            oncoming = dt * trespass * jnp.maximum(side - frame.oncoming + half_width, 0)
            # In a bend the solver cannot go as near to an edge, so a dodge gains less there.
            to_the_left, to_the_right = bend_room(scene, frame)
            side = smaller(side, jnp.maximum(frame.left - half_width - to_the_left, 0))
            side = larger(side, jnp.minimum(frame.right + half_width + to_the_right, 0))
            return summed((cost, oncoming)), largest(room_in(frame)), (frame, speed, side)

        (cost, oncoming), room, path = each(at_stage, distance[1:], speed[1:], speed[:-1], dt)
        room = jnp.maximum(room, room_in(here))
        # A lane that is not there at all must lose even to standing still in front of an obstacle.
        return cost, oncoming + 1e9 * ((room < 0.5 * half_width) & (LANES != 0)), path

    running, unsolved, paths = each(of_profile, distance.T, speed.T)
    preference = dt.sum() * weights.off_route * abs(lane) + _INDECISION_COST * abs(lane - last_lane)
    # Where only the route's lane will do, another comes to cost more than standing in its queue.
    pace = jnp.maximum(scene.road.speed[EGO_POINT], _SLOWEST_ROAD)
    urgency = ramp(scene.road.in_lane_by / pace / jnp.maximum(abs(own), 1), *_TIME_TO_CHANGE) ** 2
    preference += urgency * dt.sum() * weights.speed * pace**2 * abs(own + LANES + DODGES / 6)
    preference += blocking * model.blocked_time * weights.speed * road.beside_ego.speed**2
    unsolved = unsolved.T + preference[:, None]
    cost = running.T + unsolved + (dt.sum() * weights.offset * dodge**2)[:, None]

    # Stopping costs the square of the speed limit, and a hit must keep costing more than that.
    price = weights.collision * jnp.maximum(road.beside_ego.speed / _URBAN_SPEED, 1) ** 2
    duration = jnp.maximum((dt * ~context.soon).sum(), _SHORTEST_HIT)

    def of_track(obstacle: Obstacle, track: Tracks) -> tuple[Array, Array]:
        track = each(lambda row: row, track)  # a CPU then gathers it once, and not for each profile
        return each(lambda path: _danger(scene, context, obstacle, track, path, model), paths)

    danger, near = each_track(scene, of_track, obstacles(scene, context), context.tracks, only=only)
    danger, near = price * danger.mT, price * duration * near.mT
    return Candidates(distance, speed, across, lane, cost, 0 * cost, unsolved, danger, near)


def _missed(scene: Scene, context: Context, *motion: Array) -> Array:
    """What each manoeuvre pays for missing the goal or a stop line."""
    dt, (distance, _, speed, _) = context.dt, motion
    time, into, out = jnp.stack([jnp.cumsum(dt), dt, jnp.append(dt[1:], dt[-1])])[..., None, None]
    squared = targets.ranges(scene, context.road.room, time, into, out, distance, speed).missed_by(
        motion
    )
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
            # In a bend its nose swings out, and a track's flank may leave room that its box hides.
            outwards = jnp.maximum(body_yaw(scene, frame) * jnp.sign(met.across - offset), 0)
            across += outwards * jnp.clip(met.along, 0, scene.vehicle.length / 2)
            gap = flank(scene, obstacle, frame, met, offset, track.speed).gap
            across = smaller(across, model.margin_across - gap)
            contact = smaller(across - model.margin_across, contact_along)
            harm = price * (_ANY_CONTACT + met.impact * (1 / _SEVERE_IMPACT))
            harm *= jnp.clip(contact * (1 / _GRAZE) + _NEAR_MISS, 0, 1)
            # Where both stand, nobody is hit, however near they are.
            moving = jnp.minimum((speed + abs(track.speed)) * (1 / _WALKING), 1)
            return (smaller(across, along) + harm) * moving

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
    options: Candidates,
    branch_probability: Array,
    track_weights: Array,
    lasting: Array,
    barred: Array = None,
) -> Anchor:
    """`track_weights` is (tracks, branches): what each track counts for, given the branch. Some of
    the three lanes may be `barred`."""

    def expected(danger: Array, near: Array) -> Array:
        return jnp.where(lasting, danger, near) @ track_weights

    by_manoeuvre = (part.reshape(len(part), -1).T for part in (options.danger, options.near_danger))
    risk = each(expected, *by_manoeuvre).T.reshape(-1, *options.cost.shape)
    cost = (options.cost[None] + risk).reshape(len(risk), len(LANES), -1, len(SECOND_PHASE))
    by_way = cost.min(-1)
    by_lane = jnp.stack([by_way[:, lane == LANES].min(1) for lane in (-1, 0, 1)], axis=1)
    mean = (branch_probability[:, None, None] * by_lane).sum(0)
    common = jnp.argmin(mean if barred is None else jnp.where(barred[:, None], jnp.inf, mean))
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
        lane,
        options.cost[way[0], profile[0]],
        options.unsolved[way[0], profile[0]],
    )
