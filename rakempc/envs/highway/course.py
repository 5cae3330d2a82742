"""Where highway-env's ego is going, and how far it has come."""

from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np

from rakempc.envs.geometry.route import Route
from rakempc.envs.maps.itinerary import Itinerary
from rakempc.envs.maps.lanes import LaneMap
from rakempc.envs.maps.routing import find_way, route_along
from rakempc.envs.scene import Array

EXIT_DISTANCE = 25.0  # into the last lane, by which it has arrived everywhere
_SIGHT = 300.0  # metres of a closed track that are kept ahead of and behind the ego


class _Way(NamedTuple):
    itinerary: Itinerary
    lap: float  # the length of the loop that it ends in, or zero


class Course:
    """With no destination any lane is as good as another, so the route is the one it is in."""

    s: float  # along the route

    def __init__(
        self,
        lanes: LaneMap,
        first_lane: Any,
        ego: Array,
        destination: str | None,
        speed_limit: float | None,
    ) -> None:
        self.lanes, self.destination, self.speed_limit = lanes, destination, speed_limit
        self.goals = [name for name in lanes.names if name[1] == destination]  # type: ignore[index]
        if destination is not None and not self.goals:
            raise ValueError(f"the road network has no node {destination!r}")
        self.first_lane, self.progress = first_lane, 0.0
        self.ways: dict[Hashable, _Way] = {}
        self._join(self._way_from(first_lane), ego)

    @property
    def route(self) -> Route:
        return self.way.itinerary.route

    @property
    def itinerary(self) -> Itinerary:
        return self.way.itinerary

    @property
    def left(self) -> float:
        """Metres to the end of the road."""
        return self.route.line.length - self.s

    def spare_time(self, time_left: float) -> float:
        """For which the ego could wait, and still arrive."""
        goal = self.itinerary.starts[-2] + EXIT_DISTANCE
        return self.itinerary.spare_time(self.s, goal, time_left)

    def follow(self, ego: Array, lane: Any) -> None:
        s = self.route.line.project(ego, self.s)[0]
        self.progress, self.s = self.progress + s - self.s, s
        start = (*self.first_lane[:2], lane[2])
        if (
            self.destination is None
            and start in self.lanes.lanes
            and self._way_from(start) is not self.way
        ):
            self._join(self._way_from(start), ego)
        elif self.way.lap and self.left < _SIGHT:
            self._go_back_laps(ego)

    def _join(self, way: _Way, ego: Array) -> None:
        self.way, self.s = way, way.itinerary.route.line.project(ego)[0]
        if way.lap:  # the line goes on straight beyond its ends, where the track does not
            points = self.route.line.points
            self.s = self.route.line.distance[np.hypot(*(points - ego[:2]).T).argmin()]
            self._go_back_laps(ego)

    def _go_back_laps(self, ego: Array) -> None:
        """To the last pass of this place that has road enough ahead."""
        laps = np.ceil((_SIGHT - self.left) / self.way.lap)
        self.s = self.route.line.project(ego, self.s - max(laps, 0) * self.way.lap)[0]

    def _way_from(self, lane: Hashable) -> _Way:
        if lane not in self.ways:
            run_out = 0.0 if self.goals else np.inf
            names = find_way(self.lanes, {lane: 0.0}, self.goals, run_out)
            if self.goals and names[-1] not in self.goals:
                raise ValueError(f"no road leads from the start to the node {self.destination!r}")
            again = [] if self.goals else self.lanes.straightest_first(names[-1])
            loop = names[names.index(again[0]) :] if again else []
            laps, lap = 0, 0.0
            if loop:
                once, twice = (route_along(self.lanes, loop * k).line.length for k in (1, 2))
                laps, lap = int(2 * _SIGHT / (twice - once)) + 1, twice - once
            self.ways[lane] = _Way(
                Itinerary(self.lanes, names + loop * laps, self.speed_limit), lap
            )
        return self.ways[lane]
