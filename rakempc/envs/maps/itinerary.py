"""Turns a way through a lane map into a Route, and remembers which lane lies where along it."""

from bisect import bisect_right
from collections.abc import Hashable
from functools import cached_property

import numpy as np

from rakempc.envs.geometry.polyline import Polyline
from rakempc.envs.geometry.route import Route
from rakempc.envs.maps.lanes import LaneMap
from rakempc.envs.maps.surface import Surface
from rakempc.envs.scene import UNLIMITED, Array

_MOST_LANES_ACROSS = 12
_NUDGE_LENGTH = 25.0
_CHANGE_LENGTH = 35.0  # metres for each lane
_TOP_SPEED = 70.0
_A_LANE = 2.0  # metres by which the road narrows when one ends
_BEYOND_THE_LANES = 1.0  # metres that the car may use where they are paved, as in a junction
_FROM_THE_EDGE, _LEEWAY = 1.3, 0.6  # of its lane, and from its centre, in an eased corner
_PULLING_AWAY = 1.5  # seconds that a start from rest costs
_TAPER = 0.35  # the most that the drivable width changes in a metre


class Itinerary:
    def __init__(
        self,
        lanes: LaneMap,
        way: list[Hashable],
        top_speed: float | None = None,
        through: Array = None,
        *,
        surface: Surface | None = None,
        curvature_rate: float = np.inf,
        centre: Array = None,
    ) -> None:
        """`top_speed` replaces the map's limits, and the line is nudged to pass `through` a point.
        A `centre` line stands in for an empty way, where the map has no lanes to follow."""
        stretches = _stretches(lanes, way)
        parts = [_sampled(lanes, names) for names in stretches] or [_off_the_lanes(centre)]
        columns = np.concatenate(parts)
        distance = np.append(0, np.hypot(*np.diff(columns[:, :2], axis=0).T).cumsum())
        own_side = columns[:, [4, 3]] * [1, -1]
        if through is not None:
            _nudge(columns, distance, through)
        left, right, oncoming, width, limit = columns[:, 2:].T
        # Where the route changes lane, it comes in by one of the entries and leaves by `lanes`.
        self.entries, self.lanes = ([names[k] for names in stretches] for k in (0, -1))
        self.way = way
        self.route = route = Route(
            columns[:, :2],
            left=left,
            right=right,
            oncoming=oncoming,
            speed_limit=np.minimum(limit, _TOP_SPEED) if top_speed is None else top_speed,
            lane_width=width,
            curvature_rate=curvature_rate,
            leeway=None if surface is None else np.minimum(width / 2 - _FROM_THE_EDGE, _LEEWAY),
        )
        firsts = np.cumsum([0, *map(len, parts)]).clip(max=len(distance) - 1)
        # Where each of `lanes` begins, and last where the route ends.
        self.starts: list[float] = route.distance_of(distance[firsts]).tolist()
        narrows = (np.diff(own_side, axis=0) < -_A_LANE).any(1)
        self._narrowings = [*route.distance_of(distance[1:][narrows]).tolist(), np.inf]
        if surface is not None:
            _fit(route, surface)

    def index_at(self, s: float) -> int:
        """Into `lanes`."""
        return min(max(bisect_right(self.starts, s) - 1, 0), len(self.lanes) - 1)

    def spare_time(self, s: float, goal: float, time_left: float) -> float:
        """For which an ego at `s` could wait, and still get to that distance in time."""
        now, then = np.interp([s, goal], self.route.line.distance, self._times).tolist()
        return spare(time_left, then - now)

    @cached_property
    def _times(self) -> Array:
        return np.append(0, (self.route.line.lengths / self.route.speed[1:]).cumsum())

    def in_lane_by(self, s: float) -> float:
        """How far on a lane beside the route's ends or turns off."""
        return min(self._narrowings[bisect_right(self._narrowings, s)] - s, UNLIMITED)


def spare(time_left: float, needed: float) -> float:
    """One who is too late in any case has all the time in the world."""
    return min(time_left - needed - _PULLING_AWAY, UNLIMITED) if needed < time_left else UNLIMITED


def _stretches(lanes: LaneMap, way: list[Hashable]) -> list[list[Hashable]]:
    """Lanes that lie side by side go together."""
    found: list[list[Hashable]] = []
    for name in way:
        last = lanes.lanes[found[-1][-1]] if found else None
        if last is not None and name in (last.left, last.right):
            found[-1].append(name)
        else:
            found.append([name])
    # At the very start the ego simply finds itself beside its route, and picks its own gap.
    return [names[-1:] for names in found[:1]] + found[1:]


def _sampled(lanes: LaneMap, names: list[Hashable]) -> Array:
    """Rows of x, y, left, right, oncoming, width and limit, blending from one lane to the other."""
    lane = lanes.lanes[names[-1]]
    count = int(min(max(lane.line.length, 2), 2000))
    share = np.arange(count + 1) / count
    rows = _cross_section(lanes, names[-1], share)
    if len(names) > 1:
        done = np.minimum(share * max(lane.line.length / _CHANGE_LENGTH / (len(names) - 1), 1), 1)
        blend = (done**2 * (3 - 2 * done))[:, None]
        rows[:, :-1] = ((1 - blend) * _cross_section(lanes, names[0], share)[:, :-1]) + (
            blend * rows[:, :-1]
        )
    return rows


def _cross_section(lanes: LaneMap, name: Hashable, share: Array) -> Array:
    centre, width = lanes.lanes[name].at_share(share)
    reach, outermost = {}, {}
    for side in ("left", "right"):
        lane, reach[side] = lanes.lanes[name], width / 2
        for _ in range(_MOST_LANES_ACROSS):
            if getattr(lane, side) is None:
                break
            lane = lanes.lanes[getattr(lane, side)]
            reach[side] = reach[side] + lane.width_at_share(share)
        outermost[side] = lane
    left = reach["left"]
    opposite = outermost["left"].oncoming_left
    if opposite is not None:
        left = left + lanes.lanes[opposite].width_at_share(1 - share)
    limit = np.full(len(share), lanes.lanes[name].speed_limit)
    return np.array([*centre.T, left, -reach["right"], reach["left"], width, limit]).T


def _off_the_lanes(centre: Array) -> Array:
    return np.c_[centre, np.tile([1.75, -1.75, 1.75, 3.5, np.inf], (len(centre), 1))]


def _nudge(columns: Array, distance: Array, through: Array) -> None:
    line = Polyline(columns[:, :2])
    s, offset = line.project(through)
    nudge = offset * np.exp(-(((distance - s) / _NUDGE_LENGTH) ** 2))[:, None]
    columns[:, :2] += nudge * (line.tangents[line.segment(distance)] @ [[0, 1], [-1, 0]])
    columns[:, 2:5] -= nudge


def _fit(route: Route, surface: Surface) -> None:
    """The drivable offsets become those of the real road. They taper, as the plan reads them only
    where it expects the car's centre to be."""
    slope = _TAPER * route.line.distance

    def fitted(by_lanes: Array, paved: Array) -> Array:
        reach = np.where(np.isnan(paved), by_lanes, np.minimum(paved, by_lanes + _BEYOND_THE_LANES))
        reach = np.minimum.accumulate(reach - slope) + slope
        return np.minimum.accumulate((reach + slope)[::-1])[::-1] - slope

    left, right = surface.reach_beside(route.line.points, route.heading)
    route.left = fitted(route.left, left - surface.margin)
    route.right = -fitted(-route.right, right - surface.margin)
    route.oncoming = np.minimum(route.oncoming, route.left)
