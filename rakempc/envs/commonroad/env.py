"""One scenario file as an episode. Recorded traffic is replayed and does not react."""

import math
from pathlib import Path
from typing import Any

import gymnasium
import numpy as np

from rakempc.envs import bicycle, boxes, scene
from rakempc.envs.adapter import Outcome
from rakempc.envs.commonroad.mission import Mission, reached
from rakempc.envs.commonroad.reader import read_scenario
from rakempc.envs.render import render
from rakempc.envs.scene import Array, Scene, Vehicle
from rakempc.envs.slots import fill_slots

_LONGEST_SUBSTEP = 0.25


class CommonRoadEnv(gymnasium.Env[Any, Array]):
    """The ego has the size of CommonRoad's vehicle 2. `content` stands in for reading `path`."""

    metadata = {"render_modes": ["rgb_array"], "render_fps": 10}  # noqa: RUF012

    def __init__(
        self, path: str | Path, content: bytes | None = None, render_mode: str | None = None
    ) -> None:
        self.scenario = read_scenario(Path(path), content)
        self.mission = Mission(self.scenario)
        self.render_mode = render_mode
        dt = self.scenario.dt
        self.vehicle = Vehicle(
            length=4.508,
            width=1.61,
            half_wheelbase=1.29,
            max_braking=8.0,
            max_acceleration=3.5,
            max_steering=0.9,
            dt=dt,
            substeps=math.ceil(dt / _LONGEST_SUBSTEP),
        )
        self.observation_space = scene.observation_space()
        self.action_space = scene.action_space(self.vehicle)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        super().reset(seed=seed)
        self.ego = self.scenario.ego.copy()
        self.step_count = self.scenario.first_step
        self.s = self.mission.start
        self.ego[3] = max(self.ego[3], 0)
        return self._observe()

    def step(self, action: Array) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        self.ego = bicycle.drive(self.ego, np.asarray(action, float), self.vehicle)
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
        return render(self.scene) if self.render_mode else None

    def _observe(self) -> tuple[Any, dict[str, Any]]:
        ego = self.ego
        route = self.mission.route
        lanes = self.scenario.lanes
        self.s = route.line.project(ego, self.s)[0]
        road = route.ahead(self.s, ego[3], self.mission.speed(self.step_count, self.s))
        users = [
            user for obstacle in self.scenario.obstacles if (user := obstacle.at(self.step_count))
        ]
        self.scene = Scene(ego, self.vehicle, road, fill_slots(ego, road, users, lanes.with_paths))
        size = np.array([self.vehicle.length, self.vehicle.width])
        others = np.array([(u.x, u.y, u.heading, u.length, u.width) for u in users]).reshape(-1, 5)
        # The map stops somewhere; a corner beyond either end of the route has not left the road.
        corners = boxes.corners(ego, size)
        outside = corners[lanes.beyond_edge(corners) > boxes.OVERHANG]
        outcome = Outcome(
            self.s - self.mission.start,
            bool(boxes.overlap(ego[None], size[None], others[:, :3], others[:, 3:]).any()),
            any(0 < route.line.project(c, self.s)[0] < route.line.length for c in outside),
            any(reached(goal, self.step_count, ego) for goal in self.scenario.goals),
        )
        return self.scene.observation(), vars(outcome)
