"""Chooses the goal state to aim for and the way there, from the map and the ego's state alone.

Each way to each goal is rated by its length and its lane changes, by how much of the goal's time it
needs, and by the braking that its first bends or a goal close ahead would take. The least is taken.
"""

import math
from collections.abc import Hashable, Iterator
from typing import NamedTuple

import numpy as np

from rakempc.envs.commonroad.goals import Goal, Target, targets_of
from rakempc.envs.commonroad.reader import Scenario
from rakempc.envs.maps.lanes import Chain, wrapped
from rakempc.envs.maps.routing import continued, ways_from
from rakempc.envs.scene import LOOK_AHEAD, Array

UNSIGNED_SPEED = 13.9  # on a road with no limit, unless the ego starts faster
_START_MARGIN = 1.5
# What each of these weighs, in metres of detour.
_MISFIT = 10.0  # a metre between the ego and the lane that it starts on
_MISS = 30.0  # a metre between the lane and the goal
_PRESSURE = 100.0  # needing all of the time; this grows with the square
_HOPELESS = 1e4
_BRAKING = 10.0  # a m/s^2 beyond the comfortable
_TURNING = 3.0  # a radian, where any way will do
_ROOM = 1.0  # a metre of the goal's length, up to `_AMPLE`
_AMPLE = 15.0
_COMFORTABLE_BRAKING, _HARDEST_BRAKING, _ACCELERATION = 2.0, 7.0, 3.0
_HASTE = 1.5  # times the usual speed
_IN_A_BEND = 5.0  # m/s^2
_CHORD = 3.0
_AHEAD = _CHORD * np.arange(1, 14)


class Choice(NamedTuple):
    cost: float
    goal: Goal
    way: list[Hashable]
    target: Target | None = None
    distance: float = 0.0  # from the ego to the target


def choose(scenario: Scenario, step: int, ego: Array) -> Choice:
    lanes, (x, y, heading, speed) = scenario.lanes, ego.tolist()
    places = lanes.locate(x, y, heading, _START_MARGIN)
    goals = [goal for goal in scenario.goals if goal.steps[1] > step] or scenario.goals
    usual = max(speed, min(lanes.lanes[places[0][0]].speed_limit, 2 * UNSIGNED_SPEED), 5.0)
    choices = list(_to_places(scenario, goals, step, ego, places, usual))
    anywhere = [goal for goal in goals if not goal.regions]
    if anywhere or not choices:
        goal = min(anywhere or goals, key=lambda goal: goal.steps[0])
        time = (goal.steps[0] - step) * scenario.dt
        choices += _anywhere(scenario, goal, ego, places, max(speed, usual / 2) * max(time, 1))
    best = min(choices, key=lambda choice: choice.cost)
    sight = 20 + (LOOK_AHEAD + 0.5) * _HASTE * min(usual, max(speed, UNSIGNED_SPEED))
    if best.target is None:
        sight += usual * min((best.goal.steps[1] - step) * scenario.dt, 100)
        sight -= sum(lanes.lanes[name].line.length for name in best.way[1:])
    return best._replace(way=continued(lanes, best.way, sight, best.goal.lanelets))


def _to_places(
    scenario: Scenario,
    goals: list[Goal],
    step: int,
    ego: Array,
    places: list[tuple[Hashable, float, float]],
    usual: float,
) -> Iterator[Choice]:
    lanes, speed, targets = scenario.lanes, float(ego[3]), dict[Hashable, list[Target]]()
    for goal in goals:
        for target in targets_of(lanes, goal):
            targets.setdefault(target.lane, []).append(target)
    starts = {name: _MISFIT * misfit for name, _, misfit in places}
    best = math.inf
    for found in ways_from(lanes, starts, {name: s for name, s, _ in places}) if targets else ():
        if found.cost - _ROOM * _AMPLE > best:
            return
        for target in targets.get(found.way[-1], ()):
            goal = target.goal
            near, far = (found.distance + s - found.s for s in (target.first, target.last))
            if far < 0:  # behind the ego. A loop may yet lead there
                continue
            opens, closes = ((bound - step) * scenario.dt for bound in goal.steps)
            top = max(_HASTE * usual, goal.speed[0] if goal.speed else 0)
            gain = min(_ACCELERATION * closes, max(top - speed, 0))
            reach = (speed + gain) * closes - gain**2 / (2 * _ACCELERATION)
            pressure = max(near, 0) / max(reach, 0.1)
            braking = _braking_for(goal, speed, far, opens)
            cost = found.cost + max(target.first - found.s, 0) + _MISS * target.miss
            cost += _PRESSURE * pressure**2 + _BRAKING * max(braking - _COMFORTABLE_BRAKING, 0)
            cost += _HOPELESS * (pressure > 1 or braking > _HARDEST_BRAKING)
            cost -= _ROOM * min(far - max(near, 0), _AMPLE)
            best = min(best, cost)
            yield Choice(cost, goal, found.way, target, near)


def _braking_for(goal: Goal, speed: float, far: float, opens: float) -> float:
    """So as not to be past the goal when it opens, nor too fast in it."""
    room, fastest = max(far, 0.1), goal.speed[1] if goal.speed else math.inf
    for_its_speed = max(speed**2 - fastest**2, 0) / (2 * room)
    if opens <= 0 or speed * opens <= room:
        return for_its_speed
    stops = speed * opens > 2 * room
    return max(
        speed**2 / (2 * room) if stops else 2 * (speed * opens - room) / opens**2, for_its_speed
    )


def _anywhere(
    scenario: Scenario,
    goal: Goal,
    ego: Array,
    places: list[tuple[Hashable, float, float]],
    distance: float,
) -> Iterator[Choice]:
    """For a goal that only asks to last for about that distance."""
    for name, s, misfit in places:
        for chain in scenario.lanes.chains_from(name, s + distance):
            braking, turning = _strain(chain, s, ego)
            if chain.length - s < distance + _CHORD:  # the map ends
                braking = max(braking, ego[3] ** 2 / (2 * max(chain.length - s - _CHORD, 0.1)))
                turning += 1
            cost = _MISFIT * misfit + _BRAKING * max(braking - _COMFORTABLE_BRAKING / 2, 0)
            cost += _HOPELESS / 2 * (braking > _HARDEST_BRAKING) * (len(scenario.goals) > 1)
            yield Choice(cost + _TURNING * turning, goal, list(chain.names))


def _strain(chain: Chain, s: float, ego: Array) -> tuple[float, float]:
    """The braking that its first bends ask for, and how far it turns in them."""
    chords = np.diff(chain.at(s + _AHEAD), prepend=complex(ego[0], ego[1]))
    turns = abs(wrapped(np.diff(np.angle(chords), prepend=ego[2])))
    allowed = _IN_A_BEND * _CHORD / np.maximum(turns, 1e-6)
    return float(((ego[3] ** 2 - allowed) / (2 * _AHEAD)).max()), float(turns.sum())
