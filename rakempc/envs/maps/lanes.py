"""A map of lanes: which of them fit a pose, and where they lead."""

import math
from collections.abc import Container, Hashable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from rakempc.envs.geometry.polyline import Polyline, as_complex
from rakempc.envs.scene import Array

HEADING_COST = 4.0  # metres of offset that weigh as much as a radian of heading
RIVAL_MARGIN = 0.6  # a lane that fits this nearly as well may be the one it is in
_MOST_BRANCHES = 12
_CELL = 6.0  # metres; the segments near each cell of a grid are remembered
_SMALL_MAP = 1500  # segments, among which a search is quicker than keeping that grid
_BEYOND = 1000.0  # metres for which a chain goes on straight after its last lane


@dataclass(frozen=True)
class Lane:
    line: Polyline
    width: Array  # at each of the line's points
    successors: tuple[Hashable, ...] = ()
    left: Hashable | None = None  # neighbours in the same direction
    right: Hashable | None = None
    oncoming_left: Hashable | None = None
    speed_limit: float = np.inf
    priority: float = 0.0  # where it meets another lane, the lower gives way. Signs set it
    yields_to: Container[Hashable] = ()  # for a map that says so itself
    is_for_cars: bool = True

    @cached_property
    def mean_width(self) -> float:
        return float(self.width.mean())

    def at_share(self, share: Array) -> tuple[Array, Array]:
        """Centre and width at shares of the length."""
        return self.line.at(share * self.line.length), self.width_at_share(share)

    def width_at_share(self, share: Array) -> Array:
        return np.interp(share * self.line.length, self.line.distance, self.width)


class Chain(NamedTuple):
    """Lanes that follow each other, as one line."""

    names: tuple[Hashable, ...]
    length: float
    distance: Array
    points: Array  # complex

    def at(self, distance: Array) -> Array:
        return np.interp(distance, self.distance, self.points)


class Samples(NamedTuple):
    """Points along lanes, at most a metre apart."""

    lane: Array  # an index into the map's names
    s: Array
    points: Array  # (n, 2)
    heading: Array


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

    def distances(self, x: Array, y: Array) -> tuple[Array, Array]:
        """How far along each piece its nearest point lies, and how far away that is."""
        dx, dy = x - self.x, y - self.y
        along = np.minimum(np.maximum(dx * self.cos + dy * self.sin, 0), self.length)
        return along, np.hypot(dx - along * self.cos, dy - along * self.sin)


class LaneMap:
    def __init__(self, lanes: Mapping[Hashable, Lane]) -> None:
        self.lanes, self.names = dict(lanes), list(lanes)
        self._successors: dict[Hashable, list[tuple[Hashable, float]]] = {}
        self._chains: dict[tuple[Hashable, ...], Chain] = {}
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
        )

    @cached_property
    def predecessors(self) -> dict[Hashable, list[Hashable]]:
        found: dict[Hashable, list[Hashable]] = {name: [] for name in self.names}
        for name, lane in self.lanes.items():
            for successor in lane.successors:
                found[successor].append(name)
        return found

    def samples_near(self, points: Array, reach: float) -> Samples:
        """Of the lanes within `reach` of the box around some points, in the lanes' order."""
        every = self._segments
        low, high = points.min(0) - reach, points.max(0) + reach
        along = every.length / 2
        x, y = every.x + along * every.cos, every.y + along * every.sin
        is_near = (x + along > low[0]) & (x - along < high[0])
        near = np.flatnonzero(is_near & (y + along > low[1]) & (y - along < high[1]))
        counts = np.ceil(every.length[near]).astype(int)
        k, first = near.repeat(counts), (counts.cumsum() - counts).repeat(counts)
        along = (np.arange(len(k)) - first + 0.5) / counts.repeat(counts) * every.length[k]
        places = every.x[k] + along * every.cos[k], every.y[k] + along * every.sin[k]
        return Samples(every.lane[k], every.start[k] + along, np.stack(places, 1), every.heading[k])

    def locate(
        self, x: float, y: float, heading: float | None, margin: float = RIVAL_MARGIN
    ) -> list[tuple[Hashable, float, float]]:
        """The lanes that fit a pose, best first, each with the distance along it and the misfit."""
        near = self._near(x, y, HEADING_COST * np.pi + margin)
        along, misfit = near.distances(x, y)
        if heading is not None:
            misfit = misfit + HEADING_COST * abs(wrapped(heading - near.heading))
        close = (misfit <= misfit.min() + margin).nonzero()[0]
        found: dict[Hashable, tuple[Hashable, float, float]] = {}
        for k in close[misfit[close].argsort(kind="stable")]:
            if (name := self.names[near.lane[k]]) not in found:
                found[name] = name, float(near.start[k] + along[k]), float(misfit[k])
        return list(found.values())

    def chains_from(self, name: Hashable, length: float) -> list[Chain]:
        """The ways on from a lane's start, the straightest first, until they are that long."""
        pending: list[tuple[tuple[Hashable, ...], float]] = [((name,), length)]
        found = list[Chain]()
        while pending and len(found) < _MOST_BRANCHES:
            names, left = pending.pop()
            left -= self.lanes[names[-1]].line.length
            if left <= 0 or not (onward := self.onward(names[-1])):
                found.append(self._chain(names))
            else:
                pending += [((*names, next_), left - gap) for next_, gap in reversed(onward)]
        return found

    def _chain(self, names: tuple[Hashable, ...]) -> Chain:
        if names not in self._chains:
            lines = [self.lanes[name].line for name in names]
            beyond = lines[-1].points[-1:] + _BEYOND * lines[-1].tangents[-1]
            points = as_complex(np.concatenate([*(line.points for line in lines), beyond]))
            distance = np.zeros(len(points))
            distance[1:] = abs(points[1:] - points[:-1]).cumsum()
            self._chains[names] = Chain(names, float(distance[-2]), distance, points)
        return self._chains[names]

    def straightest_first(self, name: Hashable) -> list[Hashable]:
        return [successor for successor, _ in self.onward(name)]

    def onward(self, name: Hashable) -> list[tuple[Hashable, float]]:
        """A lane's successors, the straightest first, each with the gap before it."""
        if name not in self._successors:
            line = self.lanes[name].line
            lines = {n: self.lanes[n].line for n in self.lanes[name].successors}
            order = sorted(lines, key=lambda n: -line.tangents[-1] @ lines[n].tangents[-1])
            gaps = [float(np.hypot(*(lines[n].points[0] - line.points[-1]))) for n in order]
            self._successors[name] = list(zip(order, gaps, strict=True))
        return self._successors[name]

    def _near(self, x: float, y: float, slack: float) -> _Segments:
        """The segments that may be at most `slack` further from a point than the nearest one."""
        if len(self._segments.x) < _SMALL_MAP or not math.isfinite(x + y):
            return self._segments
        key = round(x / _CELL), round(y / _CELL), math.ceil(slack)
        if key not in self._cells:
            miss = self._segments.distances(_CELL * key[0], _CELL * key[1])[1]
            near = np.flatnonzero(miss <= miss.min() + key[2] + 1.5 * _CELL)
            self._cells[key] = _Segments._make(column[near] for column in self._segments)
        return self._cells[key]


def wrapped(angle: Array) -> Array:
    return (angle + np.pi) % (2 * np.pi) - np.pi
