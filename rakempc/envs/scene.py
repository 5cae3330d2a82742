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
USER_SLOTS = 8  # the road users that a Scene holds, unless more or fewer are asked for
MAX_USERS = 128
PATHS = 3
PATH_POINTS = 16
STOP_LINES = 2
CONFLICTS = 6
MAX_DELAY_STEPS = 10
UNLIMITED = 1e6
LOOK_AHEAD = 5.5  # seconds that the road and the users' paths cover
ROAD_SAMPLES = np.arange(float(ROAD_POINTS)) - EGO_POINT  # in spacings ahead of the ego
_PATH_SHARES = np.linspace(0, 1, PATH_POINTS)

Array = Any  # NumPy in the environments and JAX inside the controller


class Kind(IntEnum):
    EMPTY = 0
    VEHICLE = 1  # cyclists too
    PEDESTRIAN = 2
    STATIC = 3


class Signal(IntEnum):
    """What a stop line asks of the ego."""

    NONE = 0
    GO = 1  # a green light, or a stop sign at which it has stopped
    YELLOW = 2
    RED = 3
    STOP = 4  # a sign


class Vehicle(NamedTuple):
    """The ego: a kinematic bicycle about its centre, advanced by `substeps` Euler steps.

    With a `rear_axle` it is a single-track model instead: the speed is that axle's, time is
    continuous, and the wheels turn to the commanded angle over the step.
    """

    length: Array = 4.5
    width: Array = 1.8
    half_wheelbase: Array = 1.4
    max_braking: Array = 6.0
    max_acceleration: Array = 2.4
    max_steering: Array = 0.6
    dt: Array = 0.2
    substeps: Array = 1.0
    max_steering_rate: Array = UNLIMITED
    friction: Array = 9.0  # the radius of the friction circle on a dry road, in m/s^2
    rear_axle: Array = 0.0  # metres behind the centre
    steering: Array = 0.0  # the wheels' present angle, if their rate is limited
    delay: Array = 0.0  # seconds until an action takes effect


class Goal(NamedTuple):
    """Ranges that must all hold at one moment. Distances and times are from here and now."""

    near: Array = -UNLIMITED  # along the route
    far: Array = UNLIMITED
    right: Array = -UNLIMITED  # offsets from it
    left: Array = UNLIMITED
    slowest: Array = -UNLIMITED
    fastest: Array = UNLIMITED
    least_yaw: Array = -UNLIMITED  # the heading, less the route's
    most_yaw: Array = UNLIMITED
    opens: Array = -UNLIMITED
    closes: Array = UNLIMITED


class Junction(NamedTuple):
    """The next place where other lanes cross or join the route, or the one that the ego is in.
    Distances are along the route, from the ego's centre."""

    line: Array = UNLIMITED  # where to wait
    exit: Array = UNLIMITED
    queue: Array = UNLIMITED  # the tail of the first vehicle beyond the line that hardly moves
    waited: Array = 0.0  # seconds for which the ego has stood before it
    spare_time: Array = UNLIMITED  # that waiting may take, before it loses the goal or is run into


class Priority(IntEnum):
    """Who goes first."""

    EGO = -1
    UNKNOWN = 0
    OTHER = 1


class Conflict(NamedTuple):
    """A road user of the Scene whose lane leads across or into the route at that junction. The two
    lanes are too close for both from `begin` to `end`. A row of zeros stands for nobody."""

    id: Array = 0.0
    priority: Array = 0.0
    begin: Array = 0.0  # from the ego's centre
    end: Array = 0.0
    their_begin: Array = 0.0  # along its own lanes, from its own centre
    their_end: Array = 0.0
    their_line: Array = 0.0  # where it would wait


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
    # (STOP_LINES, 2) the next ones: each one's distance ahead of the ego's centre, and its Signal
    stop_lines: Array = np.zeros((STOP_LINES, 2))
    goal: Array = np.array(Goal())  # the fields of a Goal
    junction: Array = np.array(Junction())
    conflicts: Array = np.zeros((CONFLICTS, len(Conflict._fields)))
    # How far ahead the ego must be in the route's own lane, as the others end or miss the goal.
    in_lane_by: Array = UNLIMITED


class Users(NamedTuple):
    id: Array  # (slots,) stable over time
    kind: Array
    state: Array  # (slots, 4) x, y, heading, speed
    size: Array  # (slots, 2) length, width
    paths: Array  # (slots, PATHS, PATH_POINTS, 2) lanes on the map that it could follow
    lanes: Array  # (slots, 2) offset of the lane to its left and right, or zero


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
        return Scene(ego, Vehicle(**vehicle), Road(**road), Users(**users)).whole()

    def whole(self) -> "Scene":
        """In a batch, with a row for each episode also in the fields left at their defaults."""
        batch = np.shape(self.ego)[:-1]

        def spread(part: Any) -> Any:
            lacking = {
                name: np.broadcast_to(value, (*batch, *np.shape(default)))
                for name, default in part._field_defaults.items()
                if getattr(value := getattr(part, name), "ndim", 0) == getattr(default, "ndim", 0)
            }
            return part._replace(**lacking) if lacking else part

        if not batch:
            return self
        return self._replace(vehicle=spread(self.vehicle), road=spread(self.road))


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
    return (spacing := road_spacing(speed)), np.multiply.outer(spacing, ROAD_SAMPLES)


def road_spacing(speed: Array) -> Array:
    return (10 + LOOK_AHEAD * speed) / ROAD_POINTS


def path_distances(speed: Array) -> Array:
    """How far ahead of a road user each point of its paths lies."""
    return np.multiply.outer(12 + LOOK_AHEAD * np.abs(speed), _PATH_SHARES)


def checked_slots(slots: int) -> int:
    if not (isinstance(slots, int | np.integer) and 1 <= slots <= MAX_USERS):
        raise ValueError(f"a Scene holds from 1 to {MAX_USERS} road users, not {slots!r}")
    return int(slots)


def blank_scene(slots: int = USER_SLOTS) -> Scene:
    road = Road(np.zeros((ROAD_POINTS, 2)), *np.zeros((5, ROAD_POINTS)), 0.0, 0.0)  # type: ignore[call-arg]
    return Scene(np.zeros(4), Vehicle(), road, empty_slots(slots))


def empty_slots(slots: int = USER_SLOTS) -> Users:
    shapes = (), (), (4,), (2,), (PATHS, PATH_POINTS, 2), (2,)
    return Users(*(np.zeros((slots, *shape)) for shape in shapes))


def observation_space(slots: int = USER_SLOTS) -> spaces.Space[Any]:
    def space(value: Any) -> spaces.Space[Any]:
        if isinstance(value, dict):
            return spaces.Dict({key: space(part) for key, part in value.items()})
        return spaces.Box(-1e15, 1e15, value.shape, np.float64)

    return space(blank_scene(slots).observation())


def action_space(vehicle: Vehicle) -> spaces.Box:
    """Acceleration and steering angle."""
    low = np.array([-vehicle.max_braking, -vehicle.max_steering])
    high = np.array([vehicle.max_acceleration, vehicle.max_steering])
    return spaces.Box(low, high, dtype=np.float64)
