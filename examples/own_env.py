"""A gymnasium env that knows nothing of rakempc, and the adapter that plugs it in.

From this folder: rakempc run env._target_=own_env.make env.options.radius=40 episodes=4
"""

from typing import Any

import gymnasium
import numpy as np

from rakempc.envs import Kind, Outcome, RoadUser, Route, Scene, SceneEnv, Vehicle, fill_slots


class Bend(gymnasium.Env):
    """A car starts from rest on a two-lane bend, with a crate in its lane. Action: steer, pedal."""

    observation_space = gymnasium.spaces.Box(-1e4, 1e4, (6,), np.float64)
    action_space = gymnasium.spaces.Box(-6.0, 6.0, (2,), np.float64)

    def __init__(self, radius: float) -> None:
        self.radius = radius

    def point(self, angle: Any) -> np.ndarray:
        return self.radius * np.stack([np.sin(angle), 1 - np.cos(angle)], axis=-1)

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[np.ndarray, dict]:
        super().reset(seed=seed)
        self.car, self.crate = np.zeros(4), self.point(self.np_random.uniform(35, 50) / self.radius)
        return np.r_[self.car, self.crate], {}

    def step(self, action: np.ndarray) -> tuple[np.ndarray, float, bool, bool, dict]:
        _, _, heading, speed = self.car
        slip = np.arctan(np.tan(action[0]) / 2)
        rates = np.cos(heading + slip), np.sin(heading + slip), np.sin(slip) / 1.4
        self.car += 0.2 * np.r_[speed * np.array(rates), action[1]]
        return np.r_[self.car, self.crate], 0.0, False, False, {}


class BendAdapter:
    vehicle = Vehicle(length=4.5, width=1.8, half_wheelbase=1.4, dt=0.2)

    def start(self, env: Bend) -> None:
        self.route = Route(
            env.point(np.linspace(0, 5, 200)), left=5.25, right=-1.75, speed_limit=10
        )
        self.s = self.offset = 0.0

    def scene(self, env: Bend, observation: np.ndarray) -> Scene:
        ego = observation[:4]
        self.s, self.offset = self.route.line.project(ego, near=self.s)
        road = self.route.ahead(self.s, ego[3])
        crate = RoadUser(1, *observation[4:], 0.0, 0.0, length=1.5, width=1.5, kind=Kind.STATIC)
        return Scene(ego, self.vehicle, road, fill_slots(ego, road, [crate]))

    def action(self, env: Bend, acceleration: float, steering: float) -> np.ndarray:
        return np.array([steering, acceleration])

    def outcome(self, env: Bend) -> Outcome:
        hit = np.hypot(*(env.car[:2] - env.crate)) < 1.65
        return Outcome(
            self.s, hit, off_road=not -1.75 < self.offset < 5.25, goal_reached=self.s > 90
        )


def make(radius: float = 40.0) -> gymnasium.Env:
    return SceneEnv(Bend(radius), BendAdapter(), duration=20.0)
