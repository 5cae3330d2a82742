"""A map of lanes: where a road user is, where it may go, and what counts as road."""

import math
from bisect import bisect_right
from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from rakempc.envs.polyline import Polyline
from rakempc.envs.scene import PATHS, Array, Kind, RoadUser, path_distances

_HEADING_COST = 4.0  # metres of offset that weigh as much as a radian of heading
_RIVAL_MARGIN = 0.6  # a lane that fits this nearly as well may be the one it is in
_WORST_FIT = 4.5
_SOON = 2.0  # seconds
_MOST_BRANCHES = 12
_CELL = 6.0  # metres; the segments near each cell of a grid are remembered

Point = tuple[float, float]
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


class LaneMap:
    def __init__(self, lanes: Mapping[Hashable, Lane]) -> None:
        self.lanes, self.names = dict(lanes), list(lanes)
        self._successors: dict[Hashable, list[tuple[Hashable, float]]] = {}
        self._cells: dict[tuple[int, int, int], Array] = {}
        lines = [lane.line for lane in lanes.values()]
        self._owner = np.repeat(np.arange(len(lines)), [len(line.tangents) for line in lines])
        self._x, self._y = np.concatenate([line.points[:-1] for line in lines]).T.copy()
        self._cos, self._sin = np.concatenate([line.tangents for line in lines]).T.copy()
        self._heading = np.arctan2(self._sin, self._cos)
        self._start = np.concatenate([line.distance[:-1] for line in lines])
        self._length = np.concatenate([np.diff(line.distance) for line in lines])
        self._widths = np.concatenate([np.c_[a.width[:-1], a.width[1:]] for a in lanes.values()]).T

    def beyond_edge(self, points: Array) -> Array:
        """How far a point, or each of a few, lies outside every lane; negative on the road."""
        x, y = np.asarray(points).T[..., None]
        # No point is further from its lane than from the one nearest to their middle.
        reach = np.ptp(x) + np.ptp(y) + self._widths.max()
        near = self._near(x.mean(), y.mean(), 2 * reach)
        along, miss = self._distances(x, y, near)
        share, (first, last) = along / self._length[near], self._widths[:, near]
        return (miss - ((1 - share) * first + share * last) / 2).min(-1)

    def locate(
        self, x: float, y: float, heading: float | None, margin: float = _RIVAL_MARGIN
    ) -> list[tuple[Hashable, float, float]]:
        """The lanes that fit a pose, best first, each with the distance along it and the misfit."""
        near = self._near(x, y, _HEADING_COST * np.pi + margin)
        along, misfit = self._distances(x, y, near)
        if heading is not None:
            misfit = misfit + _HEADING_COST * abs(wrapped(heading - self._heading[near]))
        close = (misfit <= misfit.min() + margin).nonzero()[0]
        found: dict[Hashable, tuple[Hashable, float, float]] = {}
        for k in close[misfit[close].argsort(kind="stable")]:
            if (name := self.names[self._owner[near[k]]]) not in found:
                found[name] = (name, self._start[near[k]] + along[k], misfit[k])
        return list(found.values())

    def with_paths(self, user: RoadUser) -> RoadUser:
        """Add the ways ahead that the map allows. Which one the user means to take is unknown."""
        if user.kind != Kind.VEHICLE:
            return user
        places = self.locate(user.x, user.y, user.heading)
        if places[0][2] > _WORST_FIT:
            return user
        best = self.lanes[places[0][0]]
        distances, ends, paths = path_distances(user.speed), list[Point](), list[Array]()
        starts = [(name, s) for name, s, _ in places if name not in (best.left, best.right)]
        for way in (w for name, s in starts for w in self._follow(name, (s + distances).tolist())):
            end = way[-1][0].point_at(way[-1][1][-1])
            if all(math.dist(end, other) > 2.5 for other in ends):
                ends.append(end)
                paths.append(np.array([line.point_at(s) for line, part in way for s in part]))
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

    def _near(self, x: float, y: float, slack: float) -> Array:
        """The segments that may be at most `slack` further from a point than the nearest one."""
        if not math.isfinite(x + y):
            return np.arange(len(self._x))
        key = round(x / _CELL), round(y / _CELL), math.ceil(slack)
        if key not in self._cells:
            miss = self._distances(_CELL * key[0], _CELL * key[1], slice(None))[1]
            self._cells[key] = np.flatnonzero(miss <= miss.min() + key[2] + 1.5 * _CELL)
        return self._cells[key]

    def _distances(self, x: Array, y: Array, among: Array) -> tuple[Array, Array]:
        dx, dy, cos, sin = (
            x - self._x[among],
            y - self._y[among],
            self._cos[among],
            self._sin[among],
        )
        along = np.minimum(np.maximum(dx * cos + dy * sin, 0), self._length[among])
        return along, np.hypot(dx - along * cos, dy - along * sin)


def wrapped(angle: Array) -> Array:
    return (angle + np.pi) % (2 * np.pi) - np.pi
