"""A map of lanes: where a road user is, where it may go, and what counts as road."""

from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np

from rakempc.envs.polyline import Polyline
from rakempc.envs.scene import PATHS, Array, Kind, RoadUser, path_distances

_HEADING_COST = 4.0  # metres of offset that weigh as much as a radian of heading
_RIVAL_MARGIN = 0.6  # a lane that fits this nearly as well may be the one it is in
_WORST_FIT = 4.5
_SOON = 2.0  # seconds
_MOST_BRANCHES = 12


@dataclass(frozen=True)
class Lane:
    line: Polyline
    width: Array  # at each of the line's points
    successors: tuple[Hashable, ...] = ()
    left: Hashable | None = None  # neighbours in the same direction
    right: Hashable | None = None
    oncoming_left: Hashable | None = None
    speed_limit: float = np.inf

    def at_share(self, share: Array) -> tuple[Array, Array]:
        """Centre and width at shares of the length."""
        s = share * self.line.length
        return self.line.at(s), np.interp(s, self.line.distance, self.width)


class LaneMap:
    def __init__(self, lanes: Mapping[Hashable, Lane]) -> None:
        self.lanes, self.names = dict(lanes), list(lanes)
        lines = [lane.line for lane in lanes.values()]
        self._owner = np.repeat(np.arange(len(lines)), [len(line.tangents) for line in lines])
        self._x, self._y = np.concatenate([line.points[:-1] for line in lines]).T.copy()
        self._cos, self._sin = np.concatenate([line.tangents for line in lines]).T.copy()
        self._heading = np.arctan2(self._sin, self._cos)
        self._start = np.concatenate([line.distance[:-1] for line in lines])
        self._length = np.concatenate([np.diff(line.distance) for line in lines])
        self._widths = np.concatenate([np.c_[a.width[:-1], a.width[1:]] for a in lanes.values()]).T

    def beyond_edge(self, point: Array) -> float:
        """How far a point lies outside every lane; negative on the road."""
        along, miss = self._distances(*point)
        share = along / self._length
        return float((miss - ((1 - share) * self._widths[0] + share * self._widths[1]) / 2).min())

    def locate(
        self, x: float, y: float, heading: float | None, margin: float = _RIVAL_MARGIN
    ) -> list[tuple[Hashable, float, float]]:
        """The lanes that fit a pose, best first, each with the distance along it and the misfit."""
        along, misfit = self._distances(x, y)
        if heading is not None:
            misfit = misfit + _HEADING_COST * abs(wrapped(heading - self._heading))
        close = np.flatnonzero(misfit <= misfit.min() + margin)
        found: dict[Hashable, tuple[Hashable, float, float]] = {}
        for k in close[np.argsort(misfit[close], kind="stable")]:
            name = self.names[self._owner[k]]
            found.setdefault(name, (name, self._start[k] + along[k], misfit[k]))
        return list(found.values())

    def with_paths(self, user: RoadUser) -> RoadUser:
        """Add the ways ahead that the map allows. Which one the user means to take is unknown."""
        if user.kind != Kind.VEHICLE:
            return user
        places = self.locate(user.x, user.y, user.heading)
        if places[0][2] > _WORST_FIT:
            return user
        distances, paths = path_distances(user.speed), list[Array]()
        best = self.lanes[places[0][0]]
        for name, s, _ in places:
            if name not in (best.left, best.right):
                for path in self._follow(name, s + distances):
                    if all(np.hypot(*(path[-1] - other[-1])) > 2.5 for other in paths):
                        paths.append(path)
        # A lane that begins beside it within moments counts as its neighbour already.
        near = [best]
        if best.line.length - places[0][1] < _SOON * user.speed:
            near += [self.lanes[name] for name in self.straightest_first(places[0][0])[:1]]
        width = float(best.width.mean())
        lanes = (
            width * any(a.left is not None for a in near),
            -width * any(a.right is not None for a in near),
        )
        return replace(user, paths=paths[:PATHS], lanes=lanes)

    def straightest_first(self, name: Hashable) -> list[Hashable]:
        lane = self.lanes[name]
        end = lane.line.tangents[-1]
        return sorted(lane.successors, key=lambda n: -end @ self.lanes[n].line.tangents[-1])

    def _follow(self, name: Hashable, distances: Array) -> Iterator[Array]:
        pending, found = [(name, distances, np.zeros((0, 2)))], 0
        while pending and found < _MOST_BRANCHES:
            name, left, points = pending.pop()
            line = self.lanes[name].line
            onward = self.straightest_first(name)
            here = left <= line.length
            if here.all() or not onward:
                found += 1
                yield np.concatenate([points, line.at(left)])
                continue
            points = np.concatenate([points, line.at(left[here])])
            for successor in reversed(onward):
                gap = np.hypot(*(self.lanes[successor].line.points[0] - line.points[-1]))
                pending.append((successor, left[~here] - line.length - gap, points))

    def _distances(self, x: float, y: float) -> tuple[Array, Array]:
        dx, dy = x - self._x, y - self._y
        along = np.clip(dx * self._cos + dy * self._sin, 0, self._length)
        return along, np.hypot(dx - along * self._cos, dy - along * self._sin)


def wrapped(angle: Array) -> Array:
    return (angle + np.pi) % (2 * np.pi) - np.pi
