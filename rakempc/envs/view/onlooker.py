"""Watches a batch of episodes, and keeps what it takes to show any of them afterwards."""

from typing import Any

import numpy as np

from rakempc.envs.scene import EGO_POINT, ROAD_POINTS, Array, Road, Scene
from rakempc.envs.view.sights import LIGHT_FIELDS, Shape, lights_along, shapes_along

_NO_LIGHTS = np.zeros((0, len(LIGHT_FIELDS)))


class Onlooker:
    """Of a vector env that offers its sights for the whole batch, as our stories do."""

    def __init__(self, envs: Any) -> None:
        self.envs, self.users = envs, list[Any]()  # by step and episode

    def look(self, scene: Scene, active: Array, everyone: Array) -> None:
        self.users.append(everyone)

    def shapes(self, episode: int) -> list[Shape]:
        return self.envs.shapes(episode)

    def lights(self, episode: int, steps: int) -> list[Array]:
        return [_NO_LIGHTS] * steps


class OnlookerOfEach(Onlooker):
    """Of single envs, each of which offers what it likes. Their Scenes stand in for the rest."""

    def __init__(self, envs: list[Any]) -> None:
        super().__init__([getattr(env, "unwrapped", env) for env in envs])
        self.roads = [list[Road]() for _ in envs]
        self.seen_lights = [dict[int, Array]() for _ in envs]

    def look(self, scene: Scene, active: Array, everyone: Array) -> None:
        for k in np.flatnonzero(active).tolist():
            if not callable(getattr(self.envs[k], "lights", 0)) and scene.road.stop_lines[k].any():
                self.seen_lights[k][len(self.users)] = lights_along(_road_of(scene, k))
            if not self.roads[k] or _has_moved_on(self.roads[k][-1], scene.ego[k]):
                self.roads[k].append(_road_of(scene, k))
        super().look(scene, active, everyone)

    def shapes(self, episode: int) -> list[Shape]:
        return self._offered(episode, "shapes") or [
            shape
            for k, road in enumerate(self.roads[episode])
            for shape in shapes_along(road, is_first=not k)
        ]

    def lights(self, episode: int, steps: int) -> list[Array]:
        if callable(offered := getattr(self.envs[episode], "lights", None)):
            return [offered(step) for step in range(steps)]
        return [self.seen_lights[episode].get(step, _NO_LIGHTS) for step in range(steps)]

    def _offered(self, episode: int, name: str) -> Any:
        method: Any = getattr(self.envs[episode], name, None)
        return method() if callable(method) else None


def onlooker_of(envs: Any) -> Onlooker:
    return OnlookerOfEach(envs.envs) if hasattr(envs, "envs") else Onlooker(envs)


def _road_of(scene: Scene, episode: int) -> Road:
    return Road(*(np.array(field[episode]) for field in scene.road))


def _has_moved_on(road: Road, ego: Array) -> bool:
    x, y = road.centre[EGO_POINT]
    return (ego[0] - x) ** 2 + (ego[1] - y) ** 2 > (road.spacing * ROAD_POINTS / 3) ** 2
