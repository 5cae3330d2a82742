"""Reads highway-env's state as a Scene, and gives it our controls.

Its y axis points to the driver's right, so y, headings and steering change sign on the way.
"""

from functools import partial
from typing import Any

import numpy as np

from rakempc.envs.adapter import Outcome
from rakempc.envs.highway.course import Course
from rakempc.envs.highway.network import FLIP, lane_map, painted_lanes
from rakempc.envs.maps.observer import Observer
from rakempc.envs.maps.scenes import scene_of
from rakempc.envs.scene import EGO_POINT, Array, Junction, Kind, Scene, Vehicle
from rakempc.envs.slots import requested_slots
from rakempc.envs.view.sights import USER_FIELDS, Shape


class HighwayAdapter:
    def __init__(
        self,
        vehicle: Vehicle,
        destination: str | None,
        speed_limit: float | None,
        duration: float = np.inf,
    ) -> None:
        self.vehicle, self.duration = vehicle, duration
        self.destination = destination
        self.speed_limit = speed_limit
        self.has_goal = destination is not None

    def start(self, env: Any) -> None:
        car, self.map = env.vehicle, lane_map(env.road.network)
        car.predict_trajectory_constant_speed = partial(_foreseen, car)
        self.step_count = 0
        self.ids: dict[Any, int] = {}
        self.observer = Observer(self.map, self.vehicle)
        self.course = Course(
            self.map, car.lane_index, car.position * FLIP, self.destination, self.speed_limit
        )

    def scene(self, env: Any, observation: Any) -> Scene:
        car, course, observer = env.vehicle, self.course, self.observer
        ego = np.array([*car.position * FLIP, -car.heading, car.speed])
        course.follow(ego, car.lane_index)
        road = course.route.ahead(course.s, car.speed)
        if self.has_goal:
            time_left = self.duration - self.step_count * self.vehicle.dt
            road = road._replace(
                in_lane_by=course.itinerary.in_lane_by(course.s),
                junction=np.array(Junction(spare_time=course.spare_time(time_left))),
            )
        self.step_count += 1
        # Its drivers take a car without this to be braking hard, and never change lanes before it.
        car.target_speed = max(road.speed[EGO_POINT], car.speed)
        others = [(v, Kind.VEHICLE) for v in env.road.vehicles if v is not car]
        others += [(thing, Kind.STATIC) for thing in env.road.objects if thing.solid]
        rows = [
            (
                self.ids.setdefault(v, len(self.ids) + 1),
                kind,
                *v.position * FLIP,
                -v.heading,
                v.speed,
                v.LENGTH,
                v.WIDTH,
            )
            for v, kind in others
        ]
        self.others = np.array(rows, float).reshape(-1, len(USER_FIELDS))
        observer.follow(course.itinerary, ego, course.s)
        observer.look(self.step_count, ego, self.others)
        return scene_of(observer, self.vehicle, road, requested_slots())

    def shapes(self, env: Any) -> list[Shape]:
        return painted_lanes(env.road.network, self.destination)

    def everyone(self, env: Any) -> Array:
        return self.others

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
            self.observer.in_junction,
        )


def _foreseen(car: Any, times: Array) -> Any:
    """As the car's own method, which would copy the whole road for each other driver who asks."""
    road, car.road = car.road, None
    try:
        return type(car).predict_trajectory_constant_speed(car, times)
    finally:
        car.road = road
