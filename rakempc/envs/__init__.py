"""Driving environments behind one observation, the Scene. Importing this registers them."""

from functools import partial

import gymnasium

from rakempc import moved
from rakempc.envs.adapter import Adapter, Outcome, SceneEnv
from rakempc.envs.geometry.route import Route
from rakempc.envs.scene import Goal, Kind, Road, RoadUser, Scene, Signal, Users, Vehicle
from rakempc.envs.slots import fill_slots
from rakempc.envs.stories import STORIES

__getattr__ = partial(moved.attribute, __name__)
__all__ = [
    "Adapter",
    "Goal",
    "Kind",
    "Outcome",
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

for _story in STORIES:
    gymnasium.register(
        f"rakempc/{_story.title().replace('_', '')}-v0",
        entry_point="rakempc.envs.stories.simulator:TrafficEnv",
        vector_entry_point="rakempc.envs.stories.simulator:TrafficVectorEnv",
        kwargs={"story": _story},
    )
gymnasium.register("rakempc/Highway-v0", entry_point="rakempc.envs.highway:make_highway_env")
gymnasium.register("rakempc/CommonRoad-v0", entry_point="rakempc.envs.commonroad.env:CommonRoadEnv")
