"""The stop lines of a scenario file, with the traffic lights and stop signs that govern them."""

import math
from bisect import bisect_right
from collections.abc import Hashable
from dataclasses import dataclass
from itertools import accumulate

import numpy as np

from rakempc.envs.commonroad import elements
from rakempc.envs.commonroad.elements import Element, ScenarioError, child
from rakempc.envs.commonroad.signs import STOP_SIGNS
from rakempc.envs.maps.lanes import LaneMap, wrapped
from rakempc.envs.scene import Array, Signal

TURNS = ("left", "straight", "right")
_COLOURS = {
    "green": Signal.GO,
    "yellow": Signal.YELLOW,
    "red": Signal.RED,
    "redYellow": Signal.RED,
    "inactive": Signal.NONE,
}
_STRAIGHT = 0.5  # radians by which a lanelet may bend and not be a turn


@dataclass(frozen=True)
class Light:
    turns: tuple[str, ...]
    ends: list[float]  # the step of the cycle at which each phase is over
    signals: list[Signal]
    offset: float

    def at(self, step: int) -> Signal:
        return self.signals[bisect_right(self.ends, (step - self.offset) % self.ends[-1])]


@dataclass(frozen=True)
class StopLine:
    lane: str
    ends: Array  # (2, 2) its left end and its right
    lights: list[Light]
    has_sign: bool
    turns: dict[Hashable, str]  # into each of the lanelet's successors

    def signal(self, step: int, onward: Hashable | None) -> Signal:
        """For a turn, or the mildest for any. A sign counts only while no light is on."""

        def shown(turn: str) -> Signal:
            lit = [light for light in self.lights if turn in light.turns and light.at(step)]
            # An arrow outranks a light for all directions.
            fewest = min((len(light.turns) for light in lit), default=0)
            unlit = Signal.STOP if self.has_sign else Signal.GO
            return min((a.at(step) for a in lit if len(a.turns) == fewest), default=unlit)

        own = self.turns.get(onward)
        return min(map(shown, [own] if own else set(self.turns.values()) or TURNS))


def read_stop_lines(root: Element, lanes: LaneMap) -> list[StopLine]:
    """A line with neither a light nor a stop sign asks nothing of the ego, and is left out."""
    lights = {light.get("id"): _light(light) for light in root.findall("trafficLight")}
    signs = {
        sign.get("id")
        for sign in root.findall("trafficSign")
        if any((name.text or "").strip() in STOP_SIGNS for name in sign.iter("trafficSignID"))
    }
    if not (lights or signs):
        return []
    marked = {
        link.get("ref"): turn
        for turn in TURNS
        for link in root.findall(f"intersection/incoming/successors{turn.title()}")
    }
    found = []
    for lanelet in elements.by_id(root.findall("lanelet")):
        name = str(lanelet.get("id"))
        named = sorted({link.get("ref", "") for link in lanelet.iter("trafficLightRef")})
        own = [light for ref in named if (light := lights.get(ref))]
        has_sign = any(link.get("ref") in signs for link in lanelet.iter("trafficSignRef"))
        if own or has_sign:
            turns = {n: marked.get(n) or _turn(lanes, n) for n in lanes.lanes[name].successors}
            found.append(StopLine(name, _ends(lanelet), own, has_sign, turns))
    return found


def _ends(lanelet: Element) -> Array:
    """Without points of its own, the line is the lanelet's end."""
    left, right = (elements.points(child(lanelet, side)) for side in ("leftBound", "rightBound"))
    line = lanelet.find("stopLine")
    if line is None or len(given := elements.points(line)) != 2 or not math.dist(*given):
        return np.array([left[-1], right[-1]])
    nearest = np.hypot(*(left - given.mean(0)).T).argmin()
    leftwards = left[nearest] - right[np.hypot(*(right - left[nearest]).T).argmin()]
    return given if (given[0] - given[1]) @ leftwards > 0 else given[::-1]


def _turn(lanes: LaneMap, name: Hashable) -> str:
    first, last = (math.atan2(y, x) for x, y in lanes.lanes[name].line.tangents[[0, -1]])
    bend = wrapped(last - first)
    return "straight" if abs(bend) < _STRAIGHT else "left" if bend > 0 else "right"


def _light(light: Element) -> Light | None:
    phases = light.findall("cycle/cycleElement")
    if not phases or light.findtext("active", "true").strip().lower() in ("false", "0"):
        return None
    try:
        durations = [elements.field(phase, "duration") for phase in phases]
        if min(durations) < 0 or not sum(durations):
            raise ScenarioError("its cycle takes no time, or a phase less than none")
        colours = [(child(phase, "color").text or "").strip() for phase in phases]
        if unknown := set(colours) - set(_COLOURS):
            raise ScenarioError(f"{unknown.pop()[:40]!r} is none of {', '.join(_COLOURS)}")
        offset = elements.field(child(light, "cycle"), "timeOffset", 0.0)
    except ScenarioError as error:
        raise ScenarioError(f"traffic light {light.get('id')}: {error}") from None
    direction = light.findtext("direction", "all").lower()
    turns = tuple(turn for turn in TURNS if turn in direction) or TURNS
    return Light(turns, list(accumulate(durations)), [_COLOURS[c] for c in colours], offset)
