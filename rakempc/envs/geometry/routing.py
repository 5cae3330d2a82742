"""Finds a way through a lane map and turns it into a Route."""

import heapq
from collections.abc import Collection, Hashable, Mapping
from itertools import count

import numpy as np

from rakempc.envs.geometry.lanes import LaneMap
from rakempc.envs.geometry.polyline import Polyline
from rakempc.envs.geometry.route import Route
from rakempc.envs.scene import Array

_LANE_CHANGE_COST = 15.0  # in metres of detour
_RUN_OUT = 250.0  # metres of road kept beyond the goal
_MOST_LANES_ACROSS = 12
_NUDGE_LENGTH = 25.0


def find_way(
    lanes: LaneMap,
    starts: Mapping[Hashable, float],
    goals: Collection[Hashable],
    run_out: float = _RUN_OUT,
) -> list[Hashable]:
    """The shortest sequence of lanes to a goal, and on from there. `starts` maps lanes to costs.

    If no goal can be reached, it follows the best start straight on.
    """
    order = count()
    queue = [(cost, next(order), [name]) for name, cost in starts.items()]
    heapq.heapify(queue)
    way, seen = queue[0][2], set()
    while queue:
        cost, _, path = heapq.heappop(queue)
        if path[-1] in goals:
            way = path
            break
        if path[-1] not in seen:
            seen.add(path[-1])
            lane = lanes.lanes[path[-1]]
            moves = [(name, lane.line.length) for name in lane.successors]
            # Changing on a long lane is easier than on a short one.
            change = _LANE_CHANGE_COST * (1 + 10 / lane.line.length)
            moves += [(name, change) for name in (lane.left, lane.right) if name is not None]
            for name, extra in moves:
                heapq.heappush(queue, (cost + extra, next(order), [*path, name]))
    while run_out > 0 and (onward := [n for n in lanes.straightest_first(way[-1]) if n not in way]):
        way.append(onward[0])
        run_out -= lanes.lanes[onward[0]].line.length
    return way


def route_along(
    lanes: LaneMap,
    way: list[Hashable],
    top_speed: float | None = None,
    through: Array | None = None,
) -> Route:
    """`top_speed` replaces the map's limits. The line is nudged to pass `through` a point."""
    stretches: list[list[Hashable]] = []
    for name in way:
        last = lanes.lanes[stretches[-1][-1]] if stretches else None
        if last is not None and name in (last.left, last.right):
            stretches[-1].append(name)
        else:
            stretches.append([name])
    # At the very start the ego may simply find itself beside its route.
    stretches[0] = stretches[0][-1:]
    columns = np.concatenate([_sampled(lanes, names[0], names[-1]) for names in stretches])
    centre = columns[:, :2]
    left, right, oncoming, width, limit = columns[:, 2:].T
    if through is not None:
        line = Polyline(centre)
        s, offset = line.project(through)
        distance = line.distance[np.cumsum(line.kept) - 1]
        nudge = offset * np.exp(-(((distance - s) / _NUDGE_LENGTH) ** 2))
        centre = centre + nudge[:, None] * (
            line.tangents[line.segment(distance)] @ [[0, 1], [-1, 0]]
        )
        left = left - nudge
        right = right - nudge
        oncoming = oncoming - nudge
    limit = np.minimum(limit, 70.0) if top_speed is None else top_speed
    return Route(
        centre, left=left, right=right, oncoming=oncoming, speed_limit=limit, lane_width=width
    )


def _sampled(lanes: LaneMap, entry: Hashable, exit_: Hashable) -> Array:
    """Rows of x, y, left, right, oncoming, width and limit, blending from one lane to the other."""
    lane = lanes.lanes[exit_]
    share = np.linspace(0, 1, int(np.clip(lane.line.length, 2, 2000)) + 1)
    blend = (share**2 * (3 - 2 * share))[:, None]
    rows = (1 - blend) * _cross_section(lanes, entry, share) + blend * _cross_section(
        lanes, exit_, share
    )
    return np.c_[rows, np.full(len(share), lane.speed_limit)]


def _cross_section(lanes: LaneMap, name: Hashable, share: Array) -> Array:
    centre, width = lanes.lanes[name].at_share(share)
    reach, outermost = {}, {}
    for side in ("left", "right"):
        lane, reach[side] = lanes.lanes[name], width / 2
        for _ in range(_MOST_LANES_ACROSS):
            if getattr(lane, side) is None:
                break
            lane = lanes.lanes[getattr(lane, side)]
            reach[side] = reach[side] + lane.at_share(share)[1]
        outermost[side] = lane
    left = reach["left"]
    opposite = outermost["left"].oncoming_left
    if opposite is not None:
        left = left + lanes.lanes[opposite].at_share(1 - share)[1]
    return np.c_[centre, left, -reach["right"], reach["left"], width]
