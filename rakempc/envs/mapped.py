"""What all envs on a lane map share: one step of the episode, its Scene and its outcome."""

import math
from functools import cached_property
from typing import Any, Protocol

import gymnasium
import numpy as np

from rakempc.envs import scene
from rakempc.envs.adapter import Outcome
from rakempc.envs.batching import Lockstep, Seeds, chosen_for_reset, episode_seeds, stack
from rakempc.envs.geometry import boxes
from rakempc.envs.maps.observer import Observer
from rakempc.envs.maps.scenes import one_of, scene_of, scenes_of, world_of
from rakempc.envs.maps.surface import Surface, covered
from rakempc.envs.motion.delay import delay_steps
from rakempc.envs.scene import Array, Kind, Road, Scene, Vehicle
from rakempc.envs.view.render import render
from rakempc.envs.view.sights import Shape

_ROUTE_STRIDE = 4
Result = tuple[float, bool, bool, dict[str, Any]]  # of a step, without its observation


class Car(Protocol):
    state: Array

    @property
    def vehicle(self) -> Vehicle: ...

    def drive(self, action: Array) -> None: ...


class MappedEnv(gymnasium.Env[Any, Array]):
    """A source of traffic sets the attributes below in `begin`, and keeps `others` up to date."""

    metadata = {"render_modes": ["rgb_array"], "render_fps": 10}  # noqa: RUF012
    has_goal = True
    overhang = boxes.OVERHANG  # by which the car may reach over the road's edge
    first_step = 0
    most_steps: int
    car: Car
    observer: Observer
    surface: Surface
    latest_road: Road
    others: Array  # a row of USER_FIELDS for each

    def __init__(self, vehicle: Vehicle, render_mode: str | None, seen_users: int) -> None:
        delay_steps(vehicle)
        self.vehicle, self.render_mode = vehicle, render_mode
        self.size = np.array([vehicle.length, vehicle.width])
        self.action_space = scene.action_space(vehicle)
        self.show(seen_users)

    def begin(self) -> None:
        raise NotImplementedError

    def move_others(self) -> None:
        """To `step_count`, which the ego has reached."""
        raise NotImplementedError

    def painted(self) -> list[Shape]:
        """The map."""
        raise NotImplementedError

    def road(self) -> Road:
        return self.observer.itinerary.route.ahead(self.observer.s, self.ego[3])

    def has_arrived(self) -> bool:
        return False

    def meets(self, row: Array) -> bool:
        """Whether the ego touches a road user whose box it overlaps."""
        return True

    def more_info(self) -> dict[str, Any]:
        return {}

    def is_over(self) -> bool:
        return self.step_count >= self.first_step + self.most_steps

    @property
    def ego(self) -> Array:
        return self.car.state

    def show(self, seen_users: int) -> None:
        """From now on, a Scene holds that many road users."""
        self.slots = scene.checked_slots(seen_users)
        vars(self).pop("observation_space", None)

    @cached_property
    def observation_space(self) -> gymnasium.Space[Any]:  # type: ignore[override]
        """On demand, as it takes as long to build as ten steps."""
        return scene.observation_space(self.slots)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        self.restart(seed)
        return self._alone()[::4]

    def step(self, action: Array) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        self.advance(action)
        return self._alone()

    def restart(self, seed: int | None) -> None:
        """`reset`, up to the observation."""
        super().reset(seed=seed)
        self.step_count, self.start = self.first_step, dict[str, bool]()
        self.begin()

    def advance(self, action: Array) -> None:
        """`step`, up to the observation."""
        self.car.drive(action)
        self.step_count += 1
        self.move_others()

    def render(self) -> Any:
        if self.render_mode is None:
            return None
        lights = self.lights(self.step_count - self.first_step)
        seen = scene_of(self.observer, self.car.vehicle, self.latest_road, self.slots)
        return render(seen, self.shapes(), self.everyone(), lights)

    def shapes(self) -> list[Shape]:
        route = self.observer.itinerary.route.line.points
        return [*self.painted(), Shape("route", route[::_ROUTE_STRIDE])]

    def everyone(self) -> Array:
        return self.others

    def lights(self, step: int) -> Array:
        """`step` counts from the reset."""
        return self.observer.stop_lines.lights(self.first_step + step)

    def judged(self, overlapped: list[Array], is_off_road: bool) -> tuple[bool, dict[str, Any]]:
        """Whether the episode has ended, and its info. The ego overlaps the boxes of those rows."""
        touched, observer = {row[0] for row in overlapped if self.meets(row)}, self.observer
        if not self.start:  # some files start the ego like this, so it may drive clear
            self.start = {"starts_in_collision": bool(touched), "starts_off_road": is_off_road}
            self._excused, self._leeway = touched, -math.inf
            if is_off_road:
                self._leeway = self.surface.distance(self.ego[:2]) + boxes.OVERHANG
        self._excused = self._excused & touched
        if not is_off_road:
            self._leeway = -math.inf
        is_off_road = is_off_road and self.surface.distance(self.ego[:2]) > self._leeway
        has_collided, has_arrived = bool(touched - self._excused), self.has_arrived()
        # A goal counts only for a drive that was clean from its start.
        counts = has_arrived and not (has_collided or is_off_road or any(self.start.values()))
        places = observer.in_junction, observer.stop_lines.violations
        outcome = Outcome(observer.progress, has_collided, is_off_road, counts, *places)
        return has_collided or is_off_road or has_arrived, vars(
            outcome
        ) | self.start | self.more_info()

    def _alone(self) -> Any:
        scenes, [result] = _observed([self])
        return one_of(scenes, 0).observation(), *result


class MappedVectorEnv(Lockstep):
    """As its envs one by one, and several times as fast."""

    envs: list[MappedEnv]  # type: ignore[assignment]

    def reset(self, *, seed: Seeds = None, options: dict[str, Any] | None = None) -> Any:
        seeds = episode_seeds(seed, self.num_envs)
        chosen = chosen_for_reset(options, self.num_envs, all(self.latest))[0].tolist()
        for k in chosen:
            self.envs[k].restart(seeds[k])
        return self._with_news_of(chosen)[::4]

    def step(self, actions: Array) -> Any:
        if len(actions) != self.num_envs:
            raise ValueError(
                f"{self.num_envs} environments need as many actions, not {len(actions)}"
            )
        running = [k for k, result in enumerate(self.latest) if not (result[1] or result[2])]
        for k in running:
            self.envs[k].advance(actions[k])
        return self._with_news_of(running)

    def _with_news_of(self, chosen: list[int]) -> Any:
        if chosen:
            scenes, results = _observed([self.envs[k] for k in chosen])
            for k, result in zip(chosen, results, strict=True):
                self.latest[k] = result
            if len(chosen) == self.num_envs:
                self._scenes = scenes
            else:
                for whole, part in zip(_fields(self._scenes), _fields(scenes), strict=True):
                    whole[chosen] = part
        return self._scenes.observation(), *map(stack, zip(*self.latest, strict=True))


def _fields(scene: Scene) -> list[Array]:
    return [scene.ego, *scene.vehicle, *scene.road, *scene.users]


def _observed(envs: list[MappedEnv]) -> tuple[Scene, list[Result]]:
    observers = [env.observer for env in envs]
    before = [observer.progress for observer in observers]
    for env in envs:
        env.observer.look(env.step_count, env.ego, env.others)
        env.latest_road = env.road()
    vehicles, roads = [env.car.vehicle for env in envs], [env.latest_road for env in envs]
    world = world_of(observers, envs[0].slots)
    scenes = scenes_of(observers, world, vehicles, roads, envs[0].slots)
    ego, size = scenes.ego, np.array([env.size for env in envs])
    overlaps = boxes.overlap(ego[:, None], size[:, None], world[..., 2:5], world[..., 6:])
    overlapped = [list[Array]() for _ in envs]
    for k, user in np.argwhere(overlaps & (world[..., 1] != Kind.EMPTY)).tolist():
        overlapped[k].append(world[k, user])
    outlines = boxes.corners(ego, size - 2 * np.array([[env.overhang] for env in envs]))
    results = []
    for k, (env, is_on_road) in enumerate(
        zip(envs, covered([e.surface for e in envs], outlines), strict=True)
    ):
        is_first = not env.start
        has_ended, info = env.judged(overlapped[k], not is_on_road)
        reward = env.observer.progress - before[k]
        results.append((reward, has_ended and not is_first, env.is_over() and not is_first, info))
    return scenes, results
