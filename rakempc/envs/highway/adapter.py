"""Reads highway-env's state as a Scene, and gives it our controls.

Its y axis points to the driver's right, so y, headings and steering change sign on the way.
"""

from collections.abc import Hashable
from typing import Any

import numpy as np

from rakempc.envs.adapter import Outcome
from rakempc.envs.highway.network import FLIP, lane_map
from rakempc.envs.route import Route
from rakempc.envs.routing import find_way, route_along
from rakempc.envs.scene import Array, Kind, RoadUser, Scene, Vehicle
from rakempc.envs.slots import fill_slots

FULL_ACCELERATION, FULL_STEERING = 5.0, np.pi / 4  # what an action of 1 means


class HighwayAdapter:
    def __init__(
        self, vehicle: Vehicle, destination: str | None, speed_limit: float | None
    ) -> None:
        self.vehicle = vehicle
        self.destination = destination
        self.speed_limit = speed_limit

    def start(self, env: Any) -> None:
        self.map = lane_map(env.road.network)
        self.ids: dict[Any, int] = {}
        self.routes: dict[Hashable, Route] = {}
        self.first_lane, self.progress = env.vehicle.lane_index, 0.0
        self.route = self._route_from(self.first_lane)
        self.s = self.route.line.project(env.vehicle.position * FLIP)[0]

    def scene(self, env: Any, observation: Any) -> Scene:
        car = env.vehicle
        ego = np.array([*car.position * FLIP, -car.heading, car.speed])
        s = self.route.line.project(ego, self.s)[0]
        self.progress, self.s = self.progress + s - self.s, s
        if self.destination is None:
            # With nowhere to be, any lane is as good as another: the route is the one it is in.
            route = self._route_from((*self.first_lane[:2], car.lane_index[2]))
            if route is not self.route:
                self.route, self.s = route, route.line.project(ego)[0]
        road = self.route.ahead(self.s, car.speed)
        others = [(v, Kind.VEHICLE) for v in env.road.vehicles if v is not car]
        others += [(thing, Kind.STATIC) for thing in env.road.objects if thing.solid]
        users = [
            RoadUser(
                self.ids.setdefault(v, len(self.ids) + 1),
                v.position[0],
                -v.position[1],
                -v.heading,
                v.speed,
                v.LENGTH,
                v.WIDTH,
                kind,
            )
            for v, kind in others
        ]
        return Scene(ego, self.vehicle, road, fill_slots(ego, road, users, self.map.with_paths))

    def action(self, env: Any, acceleration: float, steering: float) -> Array:
        # Its brakes would carry on through zero into reverse.
        acceleration = max(acceleration, -env.vehicle.speed / self.vehicle.dt)
        return np.array([acceleration / FULL_ACCELERATION, -steering / FULL_STEERING])

    def outcome(self, env: Any) -> Outcome:
        car = env.vehicle
        if self.destination is None or hasattr(env, "has_arrived"):
            arrived = env._is_terminated()
        else:
            arrived = car.lane_index[1] == self.destination
        return Outcome(
            self.progress, bool(car.crashed), not car.on_road, bool(arrived and not car.crashed)
        )

    def _route_from(self, lane: Any) -> Route:
        if lane not in self.map.lanes:
            return self.route
        if lane not in self.routes:
            goals = [name for name in self.map.names if name[1] == self.destination]  # type: ignore[index]
            if self.destination is not None and not goals:
                raise ValueError(f"the road network has no node {self.destination!r}")
            way = find_way(self.map, {lane: 0.0}, goals, run_out=0.0 if goals else 1000.0)
            self.routes[lane] = route_along(self.map, way, self.speed_limit)
        return self.routes[lane]
