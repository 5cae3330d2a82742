"""What a story says of a road user, or of all the vehicles of a flow: keys, driver and phases."""

import json
import math
import re
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

from rakempc.envs.scene import MAX_USERS, Kind
from rakempc.envs.stories.conditions import Condition
from rakempc.envs.stories.script import LANE, Odds, ScriptedUser, Setup, StoryError, Uniform
from rakempc.envs.stories.sections import (
    PLACE,
    RATE,
    Range,
    Section,
    mapping_at,
    refuse_misspelt,
    whole_number,
)
from rakempc.envs.traffic.temperament import traits_of

SCRIPTED, REACTIVE = "scripted", "reactive"
_CUE = {**dict.fromkeys(("cue_gap", "too_late_gap"), PLACE), "cue_time": (0, 1e4)}
_ON_CUE = {"speed_change": (-100, 100), "shift": PLACE}
_START: dict[str, Range] = {"x": PLACE, "y": PLACE, "heading": (-360, 360)}
_BUILD: dict[str, Range] = {"length": (0.1, 100), "width": (0.1, 100), "speed": RATE}
_MANNER: dict[str, Range] = dict.fromkeys(
    ("headway", "braking", "speed_rate", "shift_speed", "shift_rate"), RATE
)
_ONLY_SCRIPTED = {"attention": RATE}
_TRAITS: dict[str, Range] = {
    "courtesy": (0, 1),
    "eagerness": (0, 10),
    "reaction": (0, 5),
    "lapses": (0, 60),
    "lapse_time": (0, 60),
}
_ONLY_REACTIVE = {"temper": (0, 1), "desired_speed": RATE, **_TRAITS}
_OF_A_FLOW: dict[str, Range] = _BUILD | _MANNER | _ONLY_REACTIVE
_OF_A_USER: dict[str, Range] = _START | _CUE | _ON_CUE | _ONLY_SCRIPTED | _OF_A_FLOW
_OF_A_PHASE: dict[str, Range] = {"hazard": RATE, "speed": RATE, "y": PLACE} | _ON_CUE | _MANNER
_OF_A_PHASE |= _ONLY_SCRIPTED | _TRAITS
_PLAIN = ("kind", "blocks_view", "driver", "options", "phases")
VEHICLE_KEYS = (*_OF_A_FLOW, *_PLAIN[1:])
_KINDS = {kind.name.lower(): kind for kind in Kind if kind != Kind.EMPTY}
_ON_FOOT = {"length": 0.5, "width": 0.5, "attention": 0.0}
_MOST_PHASES = 32


class Vocabulary(NamedTuple):
    """What a story's formulas and conditions may name."""

    odds: Odds
    names: set[str]  # of the values above, which grows as the story is read
    users: Collection[str]


class Phase(NamedTuple):
    condition: Condition | None
    section: Section

    def drawn(
        self, u: Uniform, truth: Mapping[str, Any], known: dict[str, float]
    ) -> dict[str, Any]:
        values = self.section.drawn(u, truth, dict(known))
        values["constants"] = self.condition.drawn(u, truth, known) if self.condition else []
        if "hazard" in self.section.keys:
            # It begins once the hazard has added up to this, which makes that a Poisson process.
            values["threshold"] = -math.log(max(u(0, 1), 1e-300))
        return values


class Drawn(NamedTuple):
    name: str
    values: dict[str, float]
    phases: tuple[dict[str, Any], ...]
    nature: tuple[float, ...]  # a reactive one's temper and alertness


class Role:
    def __init__(self, path: str, name: str | None, given: Any, words: Vocabulary) -> None:
        """Without a `name` it is that of a flow's vehicles."""
        self.path, self.name, keys = path, name, mapping_at(path, given)
        ranges = _OF_A_USER if name else _OF_A_FLOW
        refuse_misspelt(path, keys, [*ranges, *_PLAIN, "count"])
        self.is_single = bool(name) and "count" not in keys
        self.count = whole_number(f"{path}.count", keys.pop("count", 1), (0, MAX_USERS))
        self._read_plain(keys)
        phases = keys.pop("phases", None)
        # What is drawn many times has no value that a later formula could use.
        names = words.names if self.is_single else words.names | {"index"}
        self.section = Section(path, f"{name or 'self'}.", keys, ranges, words.odds, names)
        self.phases = _phases(f"{path}.phases", phases, words._replace(names=names))
        used = self.section.keys
        self.reacts = self.driver == REACTIVE or (
            self.is_in_python and self.fixed["kind"] == Kind.VEHICLE and "heading" not in used
        )
        if name:
            self.section.require("x", *used & {"heading"})
        self._refuse_idle_keys()
        self.fixed["reacts"] = self.reacts
        if self.phases or self.is_in_python:
            self.fixed["role"] = self

    @property
    def is_in_python(self) -> bool:
        return self.driver not in (SCRIPTED, REACTIVE)

    def drawn(self, u: Uniform, truth: Mapping[str, Any], known: dict[str, float]) -> list[Drawn]:
        if self.is_single:
            return [self.one(str(self.name), u, truth, known)]
        return [
            self.one(f"{self.name}[{k}]", u, truth, known | {"index": k}) for k in range(self.count)
        ]

    def one(
        self, name: str, u: Uniform, truth: Mapping[str, Any], known: dict[str, float]
    ) -> Drawn:
        nature = (u(0, 1), u(0, 1)) if self.reacts else ()
        values = self.section.drawn(u, truth, known)
        phases = tuple(p.drawn(u, truth, known) for p in self.phases) if self.phases else ()
        return Drawn(name, values, phases, nature)

    def cast(self, drawn: Drawn, setup: Setup) -> ScriptedUser:
        values: dict[str, Any] = self.fixed | drawn.values
        if self.reacts:
            temper, alertness = values.pop("temper", drawn.nature[0]), drawn.nature[1]
            values = traits_of(temper, alertness, setup.speed_limit) | values
        user = ScriptedUser(**values, name=drawn.name, phases=drawn.phases)
        if self.reacts and self.name:
            self._require_lanes(user, setup)
        return user

    def _read_plain(self, keys: dict[str, Any]) -> None:
        path = self.path
        kind, blocks_view = keys.pop("kind", "vehicle"), keys.pop("blocks_view", False)
        if str(kind) not in _KINDS:
            raise StoryError(f"{path}.kind: must be one of {', '.join(_KINDS)}, got {kind!r}")
        if not isinstance(blocks_view, bool):
            raise StoryError(f"{path}.blocks_view: must be true or false, got {blocks_view!r}")
        self.fixed: dict[str, Any] = dict.fromkeys(("x", "y", "speed"), 0.0)
        self.fixed |= {"kind": _KINDS[kind], "blocks_view": blocks_view}
        self.fixed |= _ON_FOOT if kind == "pedestrian" else {}
        self.driver = keys.pop("driver", SCRIPTED if self.name else REACTIVE)
        ours = [SCRIPTED, REACTIVE][not self.name :]
        if self.driver not in ours and not re.fullmatch(r"\w+([.:]\w+)+", str(self.driver)):
            choices = f"{', '.join(ours)} or module.Class"
            raise StoryError(f"{path}.driver: must be {choices}, got {self.driver!r}")
        options = mapping_at(f"{path}.options", keys.pop("options", None))
        if options and not self.is_in_python:
            raise StoryError(f"{path}.options: are only for a driver in Python")
        self.options = json.dumps(options)  # so that each driver gets a copy of its own

    def _refuse_idle_keys(self) -> None:
        path, used, kind = self.path, self.section.keys, self.fixed["kind"]
        moving = sorted(used - {"x", "y", "heading", "length", "width"})
        moving += ["phases"] * bool(self.phases) + ["driver"] * (self.driver != SCRIPTED)
        if kind == Kind.STATIC and moving:
            raise StoryError(f"{path}.{moving[0]}: would do nothing, as its kind is static")
        if self.reacts and (kind != Kind.VEHICLE or "heading" in used):
            raise StoryError(f"{path}.driver: only a vehicle that follows the road can be reactive")
        if (changes := used & _ON_CUE.keys()) and not used & {"cue_time", "cue_gap"}:
            raise StoryError(f"{path}.{min(changes)}: needs a cue_time or a cue_gap")
        idle = _ONLY_SCRIPTED if self.reacts else _ONLY_REACTIVE
        for section in (self.section, *(phase.section for phase in self.phases)):
            for line in (line for line in section.lines if line.key in idle):
                cause = f"is only for `driver: {SCRIPTED if self.reacts else REACTIVE}`"
                raise StoryError(f"{line.where}: {cause}")

    def _require_lanes(self, user: ScriptedUser, setup: Setup) -> None:
        lane, forward = round(user.y / LANE), len(setup.lanes)
        if not -(user.x < setup.ramp_end) <= lane < forward + setup.oncoming_lanes:
            raise StoryError(
                f"{self.path}.y: a reactive driver must start in a lane, but can be at {user.y:g}"
            )


def _phases(path: str, given: Any, words: Vocabulary) -> list[Phase]:
    if not isinstance(given, list | None) or len(given or ()) > _MOST_PHASES:
        raise StoryError(
            f"{path}: expected a list of up to {_MOST_PHASES}, each like {{when: time > 2}}"
        )
    phases = []
    for k, keys in enumerate(given or ()):
        keys = mapping_at(where := f"{path}[{k}]", keys)
        refuse_misspelt(where, keys, [*_OF_A_PHASE, "when"])
        has_condition, text = "when" in keys, keys.pop("when", None)
        known = words.names, words.users, words.odds
        condition = Condition(f"{where}.when", text, *known) if has_condition else None
        section = Section(where, "phase.", keys, _OF_A_PHASE, words.odds, set(words.names))
        if not (condition or "hazard" in section.keys):
            raise StoryError(f"{where}: needs a `when` or a `hazard` to begin it")
        section.require(*section.keys & {"hazard"})
        for to, by in (("speed", "speed_change"), ("y", "shift")):
            if {to, by} <= section.keys:
                raise StoryError(f"{where}.{by}: cannot stand beside {to}; give one of them")
        phases.append(Phase(condition, section))
    return phases
