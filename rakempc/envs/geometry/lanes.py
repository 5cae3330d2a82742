"""A map of lanes: where a road user is, where it may go, and what counts as road."""

import math
from bisect import bisect_right
from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain
from typing import NamedTuple

import numpy as np

from rakempc.envs.geometry.polyline import Polyline
from rakempc.envs.scene import PATHS, Array, Kind, RoadUser, path_distances

_HEADING_COST = 4.0  # metres of offset that weigh as much as a radian of heading
_RIVAL_MARGIN = 0.6  # a lane that fits this nearly as well may be the one it is in
_WORST_FIT = 4.5
_SOON = 2.0  # seconds
_MOST_BRANCHES = 12
_CORE = 0.45  # of a lane's width to either side, since surveyed neighbours overlap a little
_CELL = 6.0  # metres; the segments near each cell of a grid are remembered

Way = list[tuple[Polyline, list[float]]]  # lanes in a row, each with distances along it


@dataclass(frozen=True)
class Lane:
    line: Polyline
    width: Array  # at each of the line's points
    successors: tuple[Hashable, ...] = ()
    left: Hashable | None = None  # neighbours in the same direction
    right: Hashable | None = None
    oncoming_left: Hashable | None = None
    speed_limit: float = np.inf

    @cached_property
    def mean_width(self) -> float:
        return float(self.width.mean())

    def at_share(self, share: Array) -> tuple[Array, Array]:
        """Centre and width at shares of the length."""
        s = share * self.line.length
        return self.line.at(s), np.interp(s, self.line.distance, self.width)


class _Segments(NamedTuple):
    """Straight pieces of centre line, as columns."""

    lane: Array
    x: Array
    y: Array
    cos: Array
    sin: Array
    heading: Array
    start: Array  # along the lane
    length: Array
    first_width: Array
    last_width: Array

    def distances(self, x: Array, y: Array) -> tuple[Array, Array]:
        """How far along each piece its nearest point lies, and how far away that is."""
        dx, dy = x - self.x, y - self.y
        along = np.minimum(np.maximum(dx * self.cos + dy * self.sin, 0), self.length)
        return along, np.hypot(dx - along * self.cos, dy - along * self.sin)


class LaneMap:
    def __init__(self, lanes: Mapping[Hashable, Lane]) -> None:
        self.lanes, self.names = dict(lanes), list(lanes)
        self._successors: dict[Hashable, list[tuple[Hashable, float]]] = {}
        self._cells: dict[tuple[int, int, int], _Segments] = {}
        lines = [lane.line for lane in lanes.values()]
        x, y = np.concatenate([line.points[:-1] for line in lines]).T.copy()
        cos, sin = np.concatenate([line.tangents for line in lines]).T.copy()
        self._segments = _Segments(
            np.repeat(np.arange(len(lines)), [len(line.tangents) for line in lines]),
            x,
            y,
            cos,
            sin,
            np.arctan2(sin, cos),
            np.concatenate([line.distance[:-1] for line in lines]),
            np.concatenate([line.lengths for line in lines]),
            np.concatenate([lane.width[:-1] for lane in lanes.values()]),
            np.concatenate([lane.width[1:] for lane in lanes.values()]),
        )
        self._widest = max(lane.width.max() for lane in lanes.values())

    def beyond_edge(self, points: Array) -> Array:
        """How far a point, or each of a few, lies outside every lane; negative on the road."""
        x, y = np.asarray(points).T[..., None]
        # No point is further from its lane than from the one nearest to their middle.
        reach = np.ptp(x) + np.ptp(y) + self._widest
        near = self._near(x.mean(), y.mean(), 2 * reach)
        along, miss = near.distances(x, y)
        share = along / near.length
        return (miss - ((1 - share) * near.first_width + share * near.last_width) / 2).min(-1)

    def in_junction(self, x: float, y: float) -> bool:
        """Whether two lanes cover a point. Lanes that only adjoin leave no such place."""
        near = self._near(x, y, self._widest)
        along, miss = near.distances(x, y)
        covering = near.lane[
            (along > 0) & (along < near.length) & (miss < _CORE * near.first_width)
        ]
        names = {self.names[k] for k in covering.tolist()}
        return len(names - {s for name in names for s in self.lanes[name].successors}) > 1

    def locate(
        self, x: float, y: float, heading: float | None, margin: float = _RIVAL_MARGIN
    ) -> list[tuple[Hashable, float, float]]:
        """The lanes that fit a pose, best first, each with the distance along it and the misfit."""
        near = self._near(x, y, _HEADING_COST * np.pi + margin)
        along, misfit = near.distances(x, y)
        if heading is not None:
            misfit = misfit + _HEADING_COST * abs(wrapped(heading - near.heading))
        close = (misfit <= misfit.min() + margin).nonzero()[0]
        found: dict[Hashable, tuple[Hashable, float, float]] = {}
        for k in close[misfit[close].argsort(kind="stable")]:
            if (name := self.names[near.lane[k]]) not in found:
                found[name] = (name, near.start[k] + along[k], misfit[k])
        return list(found.values())

    def with_paths(self, user: RoadUser) -> RoadUser:
        """Add the ways ahead that the map allows. Which one the user means to take is unknown."""
        if user.kind != Kind.VEHICLE:
            return user
        places = self.locate(user.x, user.y, user.heading)
        if places[0][2] > _WORST_FIT:
            return user
        best = self.lanes[places[0][0]]
        distances, ends, paths = path_distances(user.speed), list[list[float]](), list[Array]()
        starts = [(name, s) for name, s, _ in places if name not in (best.left, best.right)]
        for way in (w for name, s in starts for w in self._follow(name, (s + distances).tolist())):
            end = way[-1][0].flat_points_at(way[-1][1][-1:])
            if all(math.dist(end, other) > 2.5 for other in ends):
                ends.append(end)
                parts = (line.flat_points_at(part) for line, part in way)
                paths.append(np.fromiter(chain.from_iterable(parts), float).reshape(-1, 2))
            if len(paths) == PATHS:
                break
        # A lane that begins beside it within moments counts as its neighbour already.
        near = [best]
        if best.line.length - places[0][1] < _SOON * user.speed:
            near += [self.lanes[name] for name in self.straightest_first(places[0][0])[:1]]
        width = best.mean_width
        lanes = (
            width * any(a.left is not None for a in near),
            -width * any(a.right is not None for a in near),
        )
        return replace(user, paths=paths, lanes=lanes)

    def straightest_first(self, name: Hashable) -> list[Hashable]:
        return [successor for successor, _ in self._onward(name)]

    def _onward(self, name: Hashable) -> list[tuple[Hashable, float]]:
        """A lane's successors, the straightest first, each with the gap before it."""
        if name not in self._successors:
            line = self.lanes[name].line
            lines = {n: self.lanes[n].line for n in self.lanes[name].successors}
            order = sorted(lines, key=lambda n: -line.tangents[-1] @ lines[n].tangents[-1])
            gaps = [float(np.hypot(*(lines[n].points[0] - line.points[-1]))) for n in order]
            self._successors[name] = list(zip(order, gaps, strict=True))
        return self._successors[name]

    def _follow(self, name: Hashable, distances: list[float]) -> Iterator[Way]:
        pending: list[tuple[Hashable, list[float], Way]] = [(name, distances, [])]
        found = 0
        while pending and found < _MOST_BRANCHES:
            name, left, way = pending.pop()
            line, onward = self.lanes[name].line, self._onward(name)
            here = bisect_right(left, line.length)
            if here == len(left) or not onward:
                found += 1
                yield [*way, (line, left)]
                continue
            for successor, gap in reversed(onward):
                rest = [s - line.length - gap for s in left[here:]]
                pending.append((successor, rest, [*way, (line, left[:here])]))

    def _near(self, x: float, y: float, slack: float) -> _Segments:
        """The segments that may be at most `slack` further from a point than the nearest one."""
        if not math.isfinite(x + y):
            return self._segments
        key = round(x / _CELL), round(y / _CELL), math.ceil(slack)
        if key not in self._cells:
            miss = self._segments.distances(_CELL * key[0], _CELL * key[1])[1]
            near = np.flatnonzero(miss <= miss.min() + key[2] + 1.5 * _CELL)
            self._cells[key] = _Segments._make(column[near] for column in self._segments)
        return self._cells[key]


def wrapped(angle: Array) -> Array:
    return (angle + np.pi) % (2 * np.pi) - np.pi
