"""A planning problem's goal states: whether one holds, and the lanes from which it can be met."""

import math
from collections.abc import Hashable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import shapely

from rakempc.envs.commonroad.elements import Region
from rakempc.envs.maps.lanes import LaneMap, wrapped
from rakempc.envs.scene import Array

_BESIDE = 5.0  # metres from a lane's centre to a goal that may still be met from it
_ASKEW = 0.6  # radians by which the car may be turned from its lane there


@dataclass(frozen=True)
class Goal:
    """Every part that is given must hold at one and the same step."""

    steps: tuple[float, float]
    regions: list[Region]
    lanelets: list[str]
    speed: tuple[float, float] | None
    heading: tuple[float, float] | None

    def contains(self, points: Array) -> Array:
        return np.any([region.contains(points) for region in self.regions], axis=0)

    def turn_needed(self, heading: Array) -> Array:
        """By how much a heading misses the range."""
        low, high = self.heading or (-math.pi, math.pi)
        return np.maximum(abs(wrapped(heading - (low + high) / 2)) - (high - low) / 2, 0)


class Target(NamedTuple):
    """A stretch of a lane at a goal."""

    goal: Goal
    lane: Hashable
    first: float
    last: float
    miss: float  # metres from the lane's centre to the goal
    region: Region | None = None


def reached(goal: Goal, step: int, ego: Array) -> bool:
    return bool(
        goal.steps[0] <= step <= goal.steps[1]
        and (not goal.speed or goal.speed[0] <= ego[3] <= goal.speed[1])
        and (not goal.heading or not goal.turn_needed(ego[2]))
        and (not goal.regions or goal.contains(ego[:2])[0])
    )


def targets_of(lanes: LaneMap, goal: Goal) -> list[Target]:
    found = list[Target]()
    for name, region in zip(goal.lanelets, goal.regions, strict=False):
        lane = lanes.lanes[name]
        if goal.turn_needed(lane.line.headings).min() < _ASKEW:
            found.append(Target(goal, name, 0, lane.line.length, 0))
        elif (oncoming := lane.oncoming_left) is not None:  # as when it is to end in an overtake
            length = lanes.lanes[oncoming].line.length
            found.append(Target(goal, oncoming, 0, length, lane.mean_width / 2, region))
    for region in goal.regions[len(goal.lanelets) :]:
        samples = lanes.samples_near(region.outline, _BESIDE)
        miss = shapely.distance(region.shape, shapely.points(samples.points))
        fits = (miss < _BESIDE) & (goal.turn_needed(samples.heading) < _ASKEW)
        for k in np.unique(samples.lane[fits]):
            own = fits & (samples.lane == k)
            nearest = samples.s[own & (miss <= miss[own].min() + 0.1)]
            stretch = nearest[0] - 0.5, nearest[-1] + 0.5
            found.append(Target(goal, lanes.names[k], *stretch, miss[own].min(), region))
    return found
