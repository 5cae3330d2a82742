"""One scenario as an episode. The ego takes the place and the route of the recorded car."""

import math
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from rakempc.envs.argoverse import files
from rakempc.envs.argoverse.route import recorded_route
from rakempc.envs.argoverse.static_map import read_map
from rakempc.envs.argoverse.tracks import DT, read_tracks
from rakempc.envs.mapped import MappedEnv
from rakempc.envs.maps.observer import Observer, time_to_linger
from rakempc.envs.motion.car import KinematicCar
from rakempc.envs.recorded import TRAFFIC, ScenarioError, require_traffic
from rakempc.envs.scene import USER_SLOTS, Junction, Kind, Road, Vehicle
from rakempc.envs.view.sights import Shape

_CITY_SPEED = 11.2  # 25 mph
_LEAST_PROGRESS = 1.0  # metres of the recorded driver's, below which a share of it means nothing
_BESIDE_THE_LANES = 1.2  # the misfit from which a vehicle that has not yet moved is parked
_MOVING = 0.5
T = TypeVar("T")


class ArgoverseEnv(MappedEnv):
    """`path` is the scenario's folder, and `content` stands in for reading it. By default the
    `speed_limit` is 25 mph, or the recorded driver's top speed if that is higher."""

    has_goal = False

    def __init__(
        self,
        path: str | Path,
        content: bytes | None = None,
        render_mode: str | None = None,
        delay: float = 0.0,
        seen_users: int = USER_SLOTS,
        traffic: str = "replay",
        speed_limit: float | None = None,
    ) -> None:
        super().__init__(Vehicle(dt=DT, delay=delay), render_mode, seen_users)
        self.traffic_kind, path = require_traffic(traffic), Path(path)
        tracks, static = files.unbundled(files.bundled(path) if content is None else content)
        self.recorded, self.tracks = _named(path, files.TRACKS, read_tracks, tracks)
        self.static = _named(path, files.MAP, read_map, static)
        self.surface, poses = self.static.surface, self.recorded.rows
        self.first_step, last = self.recorded.steps[[0, -1]].astype(int).tolist()
        self.most_steps = last - self.first_step
        limit = speed_limit or max(_CITY_SPEED, float(poses[:, 3].max()))
        self.itinerary, self.start_at = recorded_route(self.static, poses, limit)
        line, places = self.itinerary.route.line, list[float]()
        segment = int(line.segment(self.start_at))
        for x, y in poses[:, :2].tolist():
            segment, s, _, _ = line.follow(x, y, segment)
            places.append(s)
        self.recorded_progress = places[-1] - places[0]

    def begin(self) -> None:
        x, y, heading, speed = self.recorded.rows[0, :4]
        self.car = KinematicCar(self.vehicle, [x, y, heading, max(speed, 0)])
        self.observer = Observer(self.static.lanes, self.vehicle, is_signed=False)
        self.observer.follow(self.itinerary, self.ego, self.start_at)
        self.traffic = TRAFFIC[self.traffic_kind](self.tracks, DT)
        self.is_parked: dict[float, bool] = {}
        self.move_others()

    def move_others(self) -> None:
        self.others = self.traffic.at(self.step_count, self.ego, self.size)
        for k, (user, kind, x, y, heading, speed, _, _) in enumerate(self.others.tolist()):
            if kind != Kind.VEHICLE:
                continue
            if abs(speed) > _MOVING:
                self.is_parked[user] = False
            elif user not in self.is_parked:
                places = self.observer.tracker.places(user, x, y, heading)
                on_a_lane = any(
                    p.misfit < _BESIDE_THE_LANES and self.static.lanes.lanes[p.lane].is_for_cars
                    for p in places
                )
                self.is_parked[user] = not on_a_lane
            if self.is_parked[user]:
                self.others[k, [1, 5]] = Kind.STATIC, 0

    def road(self) -> Road:
        road = super().road()._replace(in_lane_by=self.itinerary.in_lane_by(self.observer.s))
        if self.traffic_kind == "reactive":
            return road
        spare = time_to_linger(self.observer.followers())
        return road._replace(junction=np.array(Junction(spare_time=spare)))

    def is_over(self) -> bool:
        """Also where the map is cut off."""
        to_go = self.itinerary.route.line.length - self.observer.s
        return super().is_over() or to_go < self.vehicle.length / 2 + 2 * DT * self.ego[3]

    def more_info(self) -> dict[str, Any]:
        has_moved = self.recorded_progress >= _LEAST_PROGRESS
        return {
            "progress_share": self.observer.progress / self.recorded_progress
            if has_moved
            else math.nan
        }

    def painted(self) -> list[Shape]:
        return self.static.shapes


def _named(folder: Path, file: str, read: Callable[[bytes], T], content: bytes) -> T:
    try:
        return read(content)
    except ScenarioError as error:
        raise ScenarioError(f"{folder.name}: {file} {error}") from None
