"""When a driver wants another lane, and whether the gap there will do.

Its desire adds the speed to be gained to the need to leave a lane that ends, as in LMRS (Schakel,
Knoop and van Arem, 2012). The stronger the desire, the shorter the gap that it takes.
"""

from typing import NamedTuple

import numpy as np

from rakempc.envs.scene import Array, Kind
from rakempc.envs.traffic import following
from rakempc.envs.traffic.occupancy import NOBODY
from rakempc.envs.traffic.road import FAR, Surroundings
from rakempc.envs.traffic.temperament import Temperament

LEADERS = 0, 1
ANY_LANE = -1
_ENOUGH_DESIRE = 0.365
_SIGHT, _SIGHT_TIME = 60.0, 8.0  # the further of these is as far ahead as a driver cares
_DETOUR = 0.1  # as blocked as each lane counts that must be crossed on the way
_CRAWLING = 2.0
_PATIENCE = 15.0  # seconds of crawling beside a faster lane, that add 1 to the desire
_LEAST_GAP, _ROOM_TO_PULL_OUT = 1.0, 4.0


class Verdict(NamedTuple):
    goes: Array
    asks: Array  # it has no gap, but a reason to be let in
    follower: Array  # whom it would have


def consider(
    around: Surroundings,
    lane: Array,
    target: Array,
    wish: Array,
    crawled: Array,
    traits: Temperament,
) -> Verdict:
    """`wish` is a lane that it has been told to take, or ANY_LANE."""
    beside = around.around(target, (*LEADERS, -1))
    leaders = around.around(lane, LEADERS)
    speed, blocked = _prospects(around, lane, leaders, traits)
    speed_there, blocked_there = _prospects(around, target, beside[:-1], traits)
    gain = (speed_there - speed) / np.maximum(0.35 * traits.desired_speed, 3)
    impatience = (speed_there > speed + 1) * (traits.eagerness > 0) * crawled / _PATIENCE
    need = 2 * (blocked - _beyond(around, lane, target, blocked_there, traits))
    is_told = wish != ANY_LANE
    need = np.where(is_told, np.where((wish - lane) * (target - lane) > 0, 1, -FAR), need)
    must = need > _ENOUGH_DESIRE  # however slow it is over there
    desire = need + np.where(must, 0, traits.eagerness * gain) + impatience
    # In a standing queue, only its head has room to pull out.
    is_queued = around.is_driver[leaders[0]] & (around.speed < 1)
    is_queued &= around.gap_and_speed(leaders[0])[0] < _ROOM_TO_PULL_OUT
    wants = (desire > _ENOUGH_DESIRE) & (need >= 0) & ~is_queued
    fits, headway = np.zeros_like(wants), traits.headway * (1 - 0.6 * np.minimum(desire, 1))
    if wants.any():
        fits[wants] = _fits(around.of_some(wants), beside[:, wants], headway[wants])
    return Verdict(wants & fits, wants & ~fits & (must | (crawled > 0)), beside[-1])


def is_crawling(speed: Array) -> Array:
    return speed < _CRAWLING


def _prospects(
    around: Surroundings, lane: Array, leaders: Array, traits: Temperament
) -> tuple[Array, Array]:
    """The speed that a lane promises, and from 0 to 1 how soon it is at an end or blocked."""
    desired, kind = traits.desired_speed, around.bodies.kind[leaders]
    gap, speed = around.gap_and_speed(leaders)
    sight = np.maximum(_SIGHT, _SIGHT_TIME * desired)
    # Nobody swerves round a pedestrian, who will be gone before long.
    share = np.where(kind == Kind.PEDESTRIAN, 1, np.clip(gap / sight, 0, 1))
    promised = np.minimum(speed + share * (desired - speed), desired).min(0)
    end = np.minimum(np.where(kind == Kind.STATIC, gap, FAR).min(0), around.until_end(lane))
    return promised, np.clip(1 - end / sight, 0, 1)


def _beyond(
    around: Surroundings, lane: Array, target: Array, blocked: Array, traits: Temperament
) -> Array:
    """How `blocked` the target lane counts for, if it may be the way to a free one beyond it."""
    lanes, rows, found = around.lanes, np.flatnonzero(blocked > 0), blocked.copy()
    for further in range(1, len(lanes.direction)):
        own = target[rows] + further * (target[rows] - lane[rows])
        is_open = (own >= 0) & (own < len(lanes.direction))
        is_open[is_open] = lanes.direction[own[is_open]] == around.direction[rows[is_open]]
        if not len(rows := rows[is_open]):
            break
        some, own = around.of_some(rows), own[is_open]
        theirs = Temperament(*(trait[rows] for trait in traits))
        there = _prospects(some, own, some.around(own, LEADERS), theirs)[1]
        found[rows] = np.minimum(found[rows], there + _DETOUR * further)
    return found


def _fits(around: Surroundings, beside: Array, headway: Array) -> Array:
    """Neither the driver nor its new follower is put in danger, or made to brake hard."""
    bodies, me, speed = around.bodies, around.me, around.speed
    leaders, follower = beside[:-1], beside[-1]

    def is_easy(who: Array, speed: Array, gap: Array, leader: Array, leader_speed: Array) -> Array:
        limits = bodies.delay[who], bodies.braking[who], bodies.braking[leader]
        closing = np.maximum(speed - leader_speed, 0)
        needed = np.maximum(speed * headway, closing**2 / (2 * following.COMFORTABLE_BRAKING))
        is_safe = speed <= following.safe_speed(gap, leader_speed, *limits)
        return is_safe & (gap > _LEAST_GAP + np.maximum(needed, 0))

    gap, leader_speed = around.gap_and_speed(leaders)
    behind = bodies.gap(me, follower, -around.direction)
    follower_speed = np.maximum(around.direction * bodies.vx[follower], 0)
    return is_easy(me, speed, gap, leaders, leader_speed).all(0) & (
        (follower == NOBODY) | is_easy(follower, follower_speed, behind, me, speed)
    )
