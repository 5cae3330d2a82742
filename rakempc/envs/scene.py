"""All that a policy may see: the ego, the road ahead and the other road users, as observed.

Every array has a fixed shape, so one compiled controller serves every environment. In a batch,
each field gains a leading axis. Units are metres, seconds and radians; y is to the left of x.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np
from gymnasium import spaces

ROAD_POINTS = 80
EGO_POINT = 2  # the sample of the road that lies beside the ego
USER_SLOTS = 8
PATHS = 3
PATH_POINTS = 16
LOOK_AHEAD = 5.5  # seconds that the road and the users' paths cover
_PATH_SHARES = np.linspace(0, 1, PATH_POINTS)

Array = Any  # NumPy in the environments and JAX inside the controller


class Kind(IntEnum):
    EMPTY = 0
    VEHICLE = 1  # cyclists too
    PEDESTRIAN = 2
    STATIC = 3


class Vehicle(NamedTuple):
    """The ego: a kinematic bicycle about its centre, advanced by `substeps` Euler steps."""

    length: Array = 4.5
    width: Array = 1.8
    half_wheelbase: Array = 1.4
    max_braking: Array = 6.0
    max_acceleration: Array = 2.4
    max_steering: Array = 0.6
    dt: Array = 0.2
    substeps: Array = 1.0


class Road(NamedTuple):
    """The route's centre line at even spacing, with the drivable offsets on both sides."""

    centre: Array  # (ROAD_POINTS, 2)
    heading: Array  # (ROAD_POINTS,) continuous, as are the next four
    left: Array
    right: Array  # negative
    oncoming: Array  # the offset on the left where oncoming lanes begin
    speed: Array  # the speed to hold: the limit, lowered in and before curves
    spacing: Array
    lane_width: Array


class Users(NamedTuple):
    id: Array  # (USER_SLOTS,) stable over time
    kind: Array
    state: Array  # (USER_SLOTS, 4) x, y, heading, speed
    size: Array  # (USER_SLOTS, 2) length, width
    paths: Array  # (USER_SLOTS, PATHS, PATH_POINTS, 2) lanes on the map that it could follow
    lanes: Array  # (USER_SLOTS, 2) offset of the lane to its left and right, or zero


class Scene(NamedTuple):
    ego: Array  # x, y, heading, speed
    vehicle: Vehicle
    road: Road
    users: Users

    def observation(self) -> dict[str, Any]:
        """The same data as a gymnasium observation."""
        parts = {
            name: {key: np.array(value, float) for key, value in part._asdict().items()}
            for name, part in self._asdict().items()
            if name != "ego"
        }
        return {"ego": np.array(self.ego, float), **parts}

    @staticmethod
    def of(observation: dict[str, Any]) -> "Scene":
        if not isinstance(observation, Mapping) or set(Scene._fields) - set(observation):
            raise TypeError(
                "the observation is not a Scene: wrap the environment in SceneEnv(env, adapter)"
            )
        ego, vehicle, road, users = (observation[name] for name in Scene._fields)
        return Scene(ego, Vehicle(**vehicle), Road(**road), Users(**users))


@dataclass(frozen=True)
class RoadUser:
    """One road user as an adapter reports it. Without `paths` it is expected to go straight."""

    id: int
    x: float
    y: float
    heading: float
    speed: float
    length: float
    width: float
    kind: Kind = Kind.VEHICLE
    paths: Sequence[Array] = ()  # up to PATHS arrays of `path_distances(speed)` along a lane
    lanes: tuple[float, float] = (0.0, 0.0)


def road_distances(speed: Array) -> tuple[Array, Array]:
    """The spacing of the road's samples at a speed, and how far ahead of the ego each lies."""
    spacing = (10 + LOOK_AHEAD * speed) / ROAD_POINTS
    return spacing, np.multiply.outer(spacing, np.arange(ROAD_POINTS) - EGO_POINT)


def path_distances(speed: Array) -> Array:
    """How far ahead of a road user each point of its paths lies."""
    return np.multiply.outer(12 + LOOK_AHEAD * np.abs(speed), _PATH_SHARES)


def blank_scene() -> Scene:
    road = Road._make([np.zeros((ROAD_POINTS, 2)), *np.zeros((5, ROAD_POINTS)), 0.0, 0.0])
    return Scene(np.zeros(4), Vehicle(), road, empty_slots())


def empty_slots() -> Users:
    shapes = (), (), (4,), (2,), (PATHS, PATH_POINTS, 2), (2,)
    return Users(*(np.zeros((USER_SLOTS, *shape)) for shape in shapes))


def observation_space() -> spaces.Space[Any]:
    def space(value: Any) -> spaces.Space[Any]:
        if isinstance(value, dict):
            return spaces.Dict({key: space(part) for key, part in value.items()})
        return spaces.Box(-1e15, 1e15, value.shape, np.float64)

    return space(blank_scene().observation())


def action_space(vehicle: Vehicle) -> spaces.Box:
    """Acceleration and steering angle."""
    low = np.array([-vehicle.max_braking, -vehicle.max_steering])
    high = np.array([vehicle.max_acceleration, vehicle.max_steering])
    return spaces.Box(low, high, dtype=np.float64)
