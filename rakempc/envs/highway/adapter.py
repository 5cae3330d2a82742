"""Reads highway-env's state as a Scene, and gives it our controls.

Its y axis points to the driver's right, so y, headings and steering change sign on the way.
"""

from typing import Any

import numpy as np

from rakempc.envs.adapter import Outcome
from rakempc.envs.highway.course import Course
from rakempc.envs.highway.network import FLIP, lane_map, painted_lanes
from rakempc.envs.scene import EGO_POINT, Array, Kind, RoadUser, Scene, Vehicle
from rakempc.envs.slots import fill_slots
from rakempc.envs.view.sights import Shape, user_rows


class HighwayAdapter:
    def __init__(
        self, vehicle: Vehicle, destination: str | None, speed_limit: float | None
    ) -> None:
        self.vehicle = vehicle
        self.destination = destination
        self.speed_limit = speed_limit
        self.has_goal = destination is not None

    def start(self, env: Any) -> None:
        car, self.map = env.vehicle, lane_map(env.road.network)
        self.ids: dict[Any, int] = {}
        self.course = Course(
            self.map, car.lane_index, car.position * FLIP, self.destination, self.speed_limit
        )

    def scene(self, env: Any, observation: Any) -> Scene:
        car, course = env.vehicle, self.course
        ego = np.array([*car.position * FLIP, -car.heading, car.speed])
        course.follow(ego, car.lane_index)
        road = course.route.ahead(course.s, car.speed)
        # Its drivers take a car without this to be braking hard, and never change lanes before it.
        car.target_speed = max(road.speed[EGO_POINT], car.speed)
        others = [(v, Kind.VEHICLE) for v in env.road.vehicles if v is not car]
        others += [(thing, Kind.STATIC) for thing in env.road.objects if thing.solid]
        self.users = users = [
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

    def shapes(self, env: Any) -> list[Shape]:
        return painted_lanes(env.road.network, self.destination)

    def everyone(self, env: Any) -> Array:
        return user_rows(self.users)

    def action(self, env: Any, acceleration: float, steering: float) -> Array:
        # Its brakes would carry on through zero into reverse.
        acceleration = max(acceleration, -env.vehicle.speed / self.vehicle.dt)
        ranges = env.action_type.acceleration_range, env.action_type.steering_range
        pairs = zip((acceleration, -steering), ranges, strict=True)
        return np.array([(2 * value - (low + high)) / (high - low) for value, (low, high) in pairs])

    def outcome(self, env: Any) -> Outcome:
        car = env.vehicle
        if self.destination is None:
            at_the_end = self.course.left < car.speed * self.vehicle.dt + car.LENGTH / 2
            arrived = at_the_end or env._is_terminated()
        else:
            arrived = car.lane_index[1] == self.destination
            if hasattr(env, "has_arrived") and self.destination.startswith("o"):  # an exit
                arrived = arrived and env.has_arrived(car)
        return Outcome(
            self.course.progress,
            bool(car.crashed),
            not car.on_road,
            bool(arrived and car.on_road and not car.crashed),
            self.map.in_junction(*car.position * FLIP),
        )
