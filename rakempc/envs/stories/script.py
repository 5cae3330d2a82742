"""What a story draws for one episode: the road, who is on it, and what each secretly intends."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from rakempc.envs.scene import USER_SLOTS, Kind

LANE = 3.5
Uniform = Callable[[float, float], float]
Odds = dict[str, dict[Any, float]]  # for each hidden fact, the probability of each value


class StoryError(ValueError):
    """A story cannot be read or played. `key` is the one to blame, if the message does not begin
    with it."""

    def __init__(self, message: str, key: str | None = None) -> None:
        super().__init__(message)
        self.key = key or message


class Bend(NamedTuple):
    at: float  # metres along the road
    radius: float
    degrees: float  # to the left

    @property
    def end(self) -> float:
        return self.at + self.radius * abs(np.radians(self.degrees))


@dataclass
class ScriptedUser:
    """A road user that follows its leader until its cue, then changes speed, lane or both.

    The cue comes at `cue_time`, or once the ego's front is within `cue_gap` of its rear.
    """

    x: float
    y: float
    speed: float
    kind: float = Kind.VEHICLE
    length: float = 4.5
    width: float = 1.8
    headway: float = 1.0
    attention: float = 2.0  # it brakes for the ego ahead if their centres are this close across
    braking: float = 6.0
    cue_time: float = np.inf
    cue_gap: float = -np.inf
    too_late_gap: float = -np.inf  # with the ego any nearer, the cue is dropped
    speed_change: float = 0.0
    speed_rate: float = 2.0
    shift: float = 0.0
    shift_speed: float = 1.0
    shift_rate: float = 2.0
    heading: float = np.nan  # in degrees, if it goes straight across the map and not along the road
    blocks_view: bool = False
    # The rest is for a vehicle that reacts.
    reacts: bool = False
    desired_speed: float = np.nan
    courtesy: float = 0.0
    eagerness: float = 0.0
    reaction: float = 0.3
    lapses: float = 0.0
    lapse_time: float = 0.0
    # These are no numbers, and come last.
    name: str = ""
    role: Any = None  # its Role, if it has phases or a driver in Python
    phases: tuple[dict[str, Any], ...] = ()  # what was drawn for each


@dataclass
class Setup:
    ego: tuple[float, float, float, float]
    users: list[ScriptedUser]
    speed_limit: float
    lanes: tuple[float, ...] = (0.0,)  # centres that traffic may use, from right to left
    ramp_end: float = -np.inf  # up to here there is a ramp on the right
    grip: float = 1.0
    truth: dict[str, Any] = field(default_factory=dict)
    oncoming_lanes: int = 0
    shoulder: float = 0.0
    bends: tuple[Bend, ...] = ()
    flows: tuple[Any, ...] = ()  # a Flow for each part of `traffic`, whose vehicles are yet to draw

    @property
    def is_small(self) -> bool:
        """Whether it is a few scripted users. All of those are compared with each other, and their
        noise comes from the episode's one generator, as the first stories must keep it."""
        return (
            len(self.users) <= USER_SLOTS
            and not self.flows
            and not any(user.reacts or user.role for user in self.users)
        )


class Story(NamedTuple):
    tell: Callable[[Uniform, Mapping[str, Any]], Setup]
    odds: Odds
