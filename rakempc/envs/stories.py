"""The three stories of our own simulator: who is on the road, and what each secretly intends.

A story first draws its truth and then its numbers, always the same count of them. So overriding
the truth changes the future and leaves the start as it was.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from rakempc.envs.scene import Kind

LANE = 3.5
Uniform = Callable[[float, float], float]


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


@dataclass
class Setup:
    ego: tuple[float, float, float, float]
    users: list[ScriptedUser]
    speed_limit: float
    lanes: tuple[float, ...] = (0.0,)  # centres that traffic may use, from right to left
    ramp_end: float = -np.inf  # up to here there is a ramp on the right
    grip: float = 1.0
    truth: dict[str, Any] = field(default_factory=dict)


def cut_in(u: Uniform, truth: Mapping[str, Any]) -> Setup:
    """The paper's story: a slower car in the next lane, a lead car, a cyclist, and maybe rain."""
    speed = u(10, 13)
    adjacent = ScriptedUser(u(12, 24), LANE, u(6.5, 9.5), headway=u(0.8, 1.4), too_late_gap=0.5)
    manoeuvres = {
        "yield": {"cue_gap": u(4, 14), "speed_change": -u(1, 3), "speed_rate": u(1, 2.5)},
        "aggressive": _lane_change(u(1, 6), u(1.6, 2.4), u(2, 3.5), -u(0, 2)),
        "polite": _lane_change(u(9, 15), u(0.9, 1.4), u(1, 2), u(1, 3)),
        "late": _lane_change(u(1, 5), u(0.8, 1.4), u(1, 2), u(-0.5, 1)),
    }
    vars(adjacent).update(manoeuvres[truth["adjacent"]])
    lead = ScriptedUser(u(40, 55), 0, u(11, 13), speed_change=-u(6, 11), speed_rate=u(2.5, 4.5))
    lead.cue_time = u(1, 5) + (0 if truth["lead_brakes"] else np.inf)
    cyclist = ScriptedUser(u(55, 80), u(-3.1, -2.7), u(3, 5), length=1.8, width=0.6, attention=0)
    cyclist.shift = u(1.6, 2.2)
    cyclist.shift_speed = u(0.6, 1.2)
    cyclist.too_late_gap = 8.0
    cyclist.cue_gap = u(14, 30) - (0 if truth["cyclist_enters"] else np.inf)
    grip = 1 - truth["wet"] * u(0.2, 0.35)
    return Setup((0, u(-0.2, 0.2), 0, speed), [adjacent, lead, cyclist], 13.0, (0, LANE), grip=grip)


def merge(u: Uniform, truth: Mapping[str, Any]) -> Setup:
    """An on-ramp beside three cars, of which the middle one may or may not give way."""
    speed, end = u(10, 13), u(65, 85)
    driver = ScriptedUser(u(-11, -2), 0, speed + u(-1, 1.5), headway=u(0.8, 1.4), braking=u(2, 4))
    generous = {"attention": 5.0, "cue_time": u(0.2, 1.5), "speed_change": -u(1, 3)}
    blocking = {"attention": u(0.5, 1.2), "cue_time": u(0.4, 2), "speed_change": u(2, 4.5)}
    vars(driver).update(generous if truth["gives_way"] else blocking, speed_rate=u(1.2, 2.5))
    ahead = ScriptedUser(driver.x + u(35, 50), 0, u(13, 15))
    behind = ScriptedUser(driver.x - u(28, 45), 0, u(10, 13), headway=u(1, 1.6))
    barrier = ScriptedUser(end + 1, -LANE, 0, Kind.STATIC, length=2, width=3)
    return Setup((0, -LANE, 0, speed), [driver, ahead, behind, barrier], 14.0, ramp_end=end)


def crossing(u: Uniform, truth: Mapping[str, Any]) -> Setup:
    """A pedestrian at the kerb, who may step out when the ego is near."""
    walker = ScriptedUser(u(35, 50), -u(2.4, 3.2), 0, Kind.PEDESTRIAN, 0.5, 0.5, attention=0)
    walker.shift = 9.0
    walker.shift_speed = u(1.1, 1.9)
    walker.shift_rate = u(2, 4)
    walker.cue_gap = u(5, 22) - (0 if truth["steps_out"] else np.inf)
    return Setup((0, u(-0.2, 0.2), 0, u(10, 13)), [walker], 13.0)


def _lane_change(gap: float, speed: float, rate: float, speed_change: float) -> dict[str, float]:
    names = ("cue_gap", "shift", "shift_speed", "shift_rate", "speed_change")
    return dict(zip(names, (gap, -LANE, speed, rate, speed_change), strict=True))


def _chance(probability: float) -> dict[Any, float]:
    return {False: 1 - probability, True: probability}


class Story(NamedTuple):
    tell: Callable[[Uniform, Mapping[str, Any]], Setup]
    odds: dict[str, dict[Any, float]]  # for each hidden fact, the probability of each value


STORIES = {
    "cut_in": Story(
        cut_in,
        {
            "adjacent": {"yield": 0.45, "aggressive": 0.2, "polite": 0.2, "late": 0.15},
            "lead_brakes": _chance(0.2),
            "wet": _chance(0.3),
            "cyclist_enters": _chance(0.2),
        },
    ),
    "merge": Story(merge, {"gives_way": _chance(0.5)}),
    "crossing": Story(crossing, {"steps_out": _chance(0.4)}),
}


def draw(story: str, rng: np.random.Generator, overrides: Mapping[str, Any]) -> Setup:
    tell, odds = STORIES[story]
    truth = {
        name: list(options)[np.searchsorted(np.cumsum(list(options.values()))[:-1], rng.random())]
        for name, options in odds.items()
    }
    for name, value in overrides.items():
        if value not in odds.get(name, ()):
            choices = {name: list(options) for name, options in odds.items()}
            raise ValueError(f"{story} has no truth {name}={value!r}; it has {choices}")
    setup = tell(rng.uniform, truth | dict(overrides))
    setup.truth = truth | dict(overrides)
    return setup
