"""Finds ways through a lane map. A way is a list of lanes, each following or beside the last."""

import heapq
from collections.abc import Collection, Hashable, Iterator, Mapping
from itertools import count
from typing import NamedTuple

from rakempc.envs.geometry.route import Route
from rakempc.envs.maps.itinerary import Itinerary
from rakempc.envs.maps.lanes import LaneMap
from rakempc.envs.scene import Array

_LANE_CHANGE_COST = 15.0  # in metres of detour
_TIGHT_CHANGE = 20.0  # metres of room at which a change costs twice that
_LATE_CHANGE = (
    0.02  # more for each metre before it, as an early one leaves more gaps to choose from
)
_RUN_OUT = 250.0  # metres of road kept beyond the goal


class Reached(NamedTuple):
    """A way, up to where it enters its last lane."""

    cost: float
    way: list[Hashable]
    distance: float  # driven until then
    s: float  # along that lane. Zero, unless the way has only changed lanes since its start


def ways_from(
    lanes: LaneMap, starts: Mapping[Hashable, float], along: Mapping[Hashable, float] | None = None
) -> Iterator[Reached]:
    """The best way to each lane, the cheapest first. `starts` maps lanes to costs, and `along` to
    the ego's place on each. A lane that it starts on comes again if a loop leads back to it."""
    order, seen = count(), set()
    queue = [
        (cost, next(order), Reached(cost, [name], 0.0, (along or {}).get(name, 0.0)))
        for name, cost in starts.items()
    ]
    heapq.heapify(queue)
    while queue:
        cost, way, distance, s = reached = heapq.heappop(queue)[2]
        if (key := (way[-1], distance > 0)) in seen:
            continue
        seen.add(key)
        yield reached
        lane = lanes.lanes[way[-1]]
        rest = max(lane.line.length - s, 1e-3)
        moves = [Reached(cost + rest, [*way, n], distance + rest, 0.0) for n in lane.successors]
        for name in (lane.left, lane.right):
            if name is not None:
                room = rest + _side_by_side(lanes, way[-1], name) * (distance == 0)
                change = _LANE_CHANGE_COST * (1 + _TIGHT_CHANGE / room) + _LATE_CHANGE * distance
                beside = s / lane.line.length * lanes.lanes[name].line.length
                moves.append(Reached(cost + change, [*way, name], distance, beside))
        for move in moves:
            if lanes.lanes[move.way[-1]].is_for_cars:
                heapq.heappush(queue, (move.cost, next(order), move))


def find_way(
    lanes: LaneMap,
    starts: Mapping[Hashable, float],
    goals: Collection[Hashable],
    run_out: float = _RUN_OUT,
) -> list[Hashable]:
    """The shortest way to a goal, and on from there. If no goal can be reached, it follows the best
    start straight on."""
    ways = (found.way for found in ways_from(lanes, starts) if found.way[-1] in goals)
    way = next(ways, None) if goals else None
    return continued(lanes, way or [min(starts, key=starts.__getitem__)], run_out)


def continued(
    lanes: LaneMap, way: list[Hashable], length: float, favoured: Collection[Hashable] = ()
) -> list[Hashable]:
    """For that many metres more, on the `favoured` lanes or else straight on. It stops short of
    going round a loop, unless its length is finite."""
    way = list(way)
    while length > 0:
        onward = [n for n in lanes.straightest_first(way[-1]) if lanes.lanes[n].is_for_cars]
        onward.sort(key=lambda name: (name not in favoured, name in way))
        if not onward or (onward[0] in way and length == float("inf")):
            break
        way.append(onward[0])
        length -= lanes.lanes[onward[0]].line.length
    return way


def route_along(
    lanes: LaneMap, way: list[Hashable], top_speed: float | None = None, through: Array = None
) -> Route:
    return Itinerary(lanes, way, top_speed, through).route


def _side_by_side(lanes: LaneMap, one: Hashable, other: Hashable) -> float:
    """For how far two neighbours' successors are neighbours too."""
    beyond = lanes.lanes[other].successors
    onward = (lanes.lanes[name] for name in lanes.lanes[one].successors)
    return max((a.line.length for a in onward if a.left in beyond or a.right in beyond), default=0)
