"""Driving environments behind one observation, the Scene. Importing this registers them."""

from functools import partial

import gymnasium

from rakempc import moved
from rakempc.envs.adapter import Adapter, Outcome, SceneEnv
from rakempc.envs.geometry.route import Route
from rakempc.envs.scene import (
    Conflict,
    Goal,
    Junction,
    Kind,
    Priority,
    Road,
    RoadUser,
    Scene,
    Signal,
    Users,
    Vehicle,
)
from rakempc.envs.slots import fill_slots
from rakempc.envs.stories import STORIES

__getattr__ = partial(moved.attribute, __name__)
__all__ = [
    "Adapter",
    "Conflict",
    "Goal",
    "Junction",
    "Kind",
    "Outcome",
    "Priority",
    "Road",
    "RoadUser",
    "Route",
    "Scene",
    "SceneEnv",
    "Signal",
    "Users",
    "Vehicle",
    "fill_slots",
]

# As in their configs. The rest last for 8 s.
_DURATIONS = {"dense_merge": 14.0, "jam": 20.0, "overtake": 16.0, "crowd": 16.0, "reveal": 10.0}
for _story in STORIES:
    gymnasium.register(
        f"rakempc/{_story.title().replace('_', '')}-v0",
        entry_point="rakempc.envs.stories.simulator:TrafficEnv",
        vector_entry_point="rakempc.envs.stories.simulator:TrafficVectorEnv",
        kwargs={"story": _story, "duration": _DURATIONS.get(_story, 8.0)},
    )
gymnasium.register("rakempc/Highway-v0", entry_point="rakempc.envs.highway:make_highway_env")
gymnasium.register("rakempc/CommonRoad-v0", entry_point="rakempc.envs.commonroad.env:CommonRoadEnv")
gymnasium.register("rakempc/Argoverse-v0", entry_point="rakempc.envs.argoverse.env:ArgoverseEnv")
gymnasium.register("rakempc/Sumo-v0", entry_point="rakempc.envs.sumo.env:SumoEnv")
