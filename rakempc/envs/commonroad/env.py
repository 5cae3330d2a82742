"""One scenario file as an episode, judged as the official checker would."""

from pathlib import Path

import numpy as np

from rakempc.envs.commonroad.car import VEHICLE_2, Car
from rakempc.envs.commonroad.goals import reached
from rakempc.envs.commonroad.mission import Mission
from rakempc.envs.commonroad.reader import read_scenario
from rakempc.envs.geometry import boxes
from rakempc.envs.mapped import MappedEnv
from rakempc.envs.maps.observer import Observer
from rakempc.envs.recorded import TRAFFIC, require_traffic
from rakempc.envs.scene import USER_SLOTS, Array, Road
from rakempc.envs.view.sights import Shape


class CommonRoadEnv(MappedEnv):
    """`content` stands in for reading `path`. `traffic` is "replay" or "reactive"."""

    overhang = 0.0

    def __init__(
        self,
        path: str | Path,
        content: bytes | None = None,
        render_mode: str | None = None,
        delay: float = 0.0,
        seen_users: int = USER_SLOTS,
        traffic: str = "replay",
    ) -> None:
        self.scenario = scenario = read_scenario(Path(path), content)
        super().__init__(VEHICLE_2._replace(dt=scenario.dt, delay=delay), render_mode, seen_users)
        self.surface, self.first_step = scenario.surface, scenario.first_step
        self.most_steps = int(max(goal.steps[1] for goal in scenario.goals)) - self.first_step
        self.traffic_kind = require_traffic(traffic)

    def begin(self) -> None:
        scenario = self.scenario
        self.car = Car(scenario.ego, scenario.yaw_rate, scenario.dt, self.vehicle.delay)
        self.observer = Observer(scenario.lanes, self.vehicle, scenario.stop_lines)
        self.mission = Mission(scenario, self.observer, self.ego)
        self.traffic = TRAFFIC[self.traffic_kind](scenario.obstacles, scenario.dt)
        self.move_others()

    def move_others(self) -> None:
        self.others = self.traffic.at(self.step_count, self.ego, self.size)

    def road(self) -> Road:
        reacts = self.traffic_kind == "reactive"
        heedless = [] if reacts else self.observer.followers()
        return self.mission.road(self.step_count, self.ego, heedless)

    def has_arrived(self) -> bool:
        return any(reached(goal, self.step_count, self.ego) for goal in self.scenario.goals)

    def meets(self, row: Array) -> bool:
        obstacle = self.scenario.obstacles[int(row[0]) - 1]
        return obstacle.meets(self.step_count, row[2:], boxes.corners(self.ego, self.size))

    def painted(self) -> list[Shape]:
        outlines = self.scenario.outlines
        return [
            *(Shape("lane", outline) for outline in outlines),
            *(Shape("border", np.r_[outline, outline[:1]]) for outline in outlines),
            *(Shape("goal", area.outline) for goal in self.scenario.goals for area in goal.regions),
        ]
