"""One scenario file as an episode. Recorded traffic is replayed and does not react."""

from pathlib import Path
from typing import Any

import gymnasium
import numpy as np

from rakempc.envs import scene
from rakempc.envs.adapter import Outcome
from rakempc.envs.commonroad.car import VEHICLE_2, Car
from rakempc.envs.commonroad.elements import disc
from rakempc.envs.commonroad.mission import Mission, reached
from rakempc.envs.commonroad.reader import read_scenario
from rakempc.envs.commonroad.traffic_rules import Warden
from rakempc.envs.geometry import boxes
from rakempc.envs.motion.delay import delay_steps
from rakempc.envs.scene import USER_SLOTS, Array, RoadUser, Scene
from rakempc.envs.slots import fill_slots
from rakempc.envs.view.render import render
from rakempc.envs.view.sights import LIGHT_FIELDS, Shape, user_rows

_ROUTE_STRIDE = 4


class CommonRoadEnv(gymnasium.Env[Any, Array]):
    """`content` stands in for reading `path`."""

    metadata = {"render_modes": ["rgb_array"], "render_fps": 10}  # noqa: RUF012
    has_goal = True

    def __init__(
        self,
        path: str | Path,
        content: bytes | None = None,
        render_mode: str | None = None,
        delay: float = 0.0,
        seen_users: int = USER_SLOTS,
    ) -> None:
        self.scenario = read_scenario(Path(path), content)
        self.mission = Mission(self.scenario)
        self.render_mode = render_mode
        closing = max(goal.steps[1] for goal in self.scenario.goals)
        self.most_steps = closing - self.scenario.first_step
        self.vehicle = VEHICLE_2._replace(dt=self.scenario.dt, delay=delay)
        delay_steps(self.vehicle)
        self.size = np.array([self.vehicle.length, self.vehicle.width])
        # How far off the lanes the centre may be, while an ego that started off the road still is.
        self.leeway = (
            max(self.scenario.lanes.beyond_edge(self.scenario.ego[:2]), 0) + boxes.OVERHANG
        )
        self.show(seen_users)
        self.action_space = scene.action_space(self.vehicle)

    def show(self, seen_users: int) -> None:
        """From now on, a Scene holds that many road users."""
        self.slots = scene.checked_slots(seen_users)
        self.observation_space = scene.observation_space(seen_users)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        super().reset(seed=seed)
        scenario, mission = self.scenario, self.mission
        self.car = Car(scenario.ego, scenario.yaw_rate, scenario.dt, self.vehicle.delay)
        self.ego = self.car.state
        self.warden = Warden(scenario.stop_lines, mission.way, mission.route.line, self.size[0] / 2)
        self.step_count = self.scenario.first_step
        self.s = self.mission.start
        # Some files start the ego like this. That is no policy's doing, so it may drive clear.
        self.excused, self.may_be_off_road = self._touched(self._users()), self._is_off_road()
        self.start = {
            "starts_in_collision": bool(self.excused),
            "starts_off_road": self.may_be_off_road,
        }
        return self._observe()

    def step(self, action: Array) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        self.car.drive(action)
        self.ego = self.car.state
        before = self.s
        self.step_count += 1
        observation, info = self._observe()
        ended = info["collided"] or info["off_road"] or info["goal_reached"]
        late = all(self.step_count >= goal.steps[1] for goal in self.scenario.goals)
        return (
            observation,
            self.s - before,
            ended,
            late or self.s >= self.mission.route.line.length,
            info,
        )

    def render(self) -> Any:
        if self.render_mode is None:
            return None
        lights = self.lights(self.step_count - self.scenario.first_step)
        return render(self.scene, self.shapes(), self.everyone(), lights)

    def shapes(self) -> list[Shape]:
        outlines = [lanelet.outline for lanelet in self.scenario.surface]
        return [
            *(Shape("lane", outline) for outline in outlines),
            *(Shape("border", np.r_[outline, outline[:1]]) for outline in outlines),
            *(Shape("goal", area.outline) for goal in self.scenario.goals for area in goal.regions),
            Shape("route", self.mission.route.line.points[::_ROUTE_STRIDE]),
        ]

    def everyone(self) -> Array:
        return self.others

    def lights(self, step: int) -> Array:
        """`step` counts from the reset. On the route, the signal is that for the ego's turn."""
        rows = [
            [*line.ends.ravel(), line.signal(self.scenario.first_step + step, turn)]
            for line, turn in zip(self.warden.lines, self.warden.turns, strict=True)
        ]
        return np.reshape(rows, (-1, len(LIGHT_FIELDS)))

    def _observe(self) -> tuple[Any, dict[str, Any]]:
        ego = self.ego
        route = self.mission.route
        lanes = self.scenario.lanes
        self.s = route.line.project(ego, self.s)[0]
        self.warden.watch(self.step_count, ego)
        road = self.mission.road(self.step_count, self.s, ego[3])
        road = road._replace(stop_lines=self.warden.ahead(self.step_count, self.s))
        users = self._users()
        slots = fill_slots(ego, road, users, lanes.with_paths, self.slots)
        self.scene = Scene(ego, self.car.vehicle, road, slots)
        touched, is_off_road = self._touched(users), self._is_off_road()
        self.excused &= touched
        self.may_be_off_road &= is_off_road
        outcome = Outcome(
            self.s - self.mission.start,
            bool(touched - self.excused),
            is_off_road and not (self.may_be_off_road and lanes.beyond_edge(ego[:2]) < self.leeway),
            any(reached(goal, self.step_count, ego) for goal in self.scenario.goals),
            lanes.in_junction(ego[0], ego[1]),
            self.warden.violations,
        )
        return self.scene.observation(), vars(outcome) | self.start

    def _users(self) -> list[RoadUser]:
        users = [user for other in self.scenario.obstacles if (user := other.at(self.step_count))]
        self.others = user_rows(users)
        return users

    def _touched(self, users: list[RoadUser]) -> set[int]:
        others = self.others
        near = boxes.overlap(self.ego[None], self.size[None], others[:, 2:5], others[:, 6:])
        return {
            users[k].id
            for k in np.flatnonzero(near)
            if self.scenario.obstacles[users[k].id - 1].meets(
                self.step_count, boxes.corners(self.ego, self.size)
            )
        }

    def _is_off_road(self) -> bool:
        """The map stops somewhere, so a corner beyond either end of the route does not count."""
        corners, line = boxes.corners(self.ego, self.size), self.mission.route.line
        outside = corners[self.scenario.lanes.beyond_edge(corners) > boxes.OVERHANG]
        return any(
            0 < line.project(corner, self.s)[0] < line.length and not self._is_paved(corner)
            for corner in outside
        )

    def _is_paved(self, point: Array) -> bool:
        """A centre line and a width miss parts of a lanelet that flares or ends at a slant."""
        around = disc(point, boxes.OVERHANG).outline
        return any(lanelet.meets(around) for lanelet in self.scenario.surface)
