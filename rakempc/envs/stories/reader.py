"""Reads what a story file holds, and refuses one that cannot be played."""

import keyword
import math
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from rakempc.envs.scene import USER_SLOTS, Kind
from rakempc.envs.stories.formulas import suggestion
from rakempc.envs.stories.script import (
    LANE,
    Bend,
    Odds,
    ScriptedUser,
    Setup,
    Story,
    StoryError,
    Uniform,
)
from rakempc.envs.stories.sections import Range, Section, mapping_at

_PARTS = ("truths", "numbers", "road", "ego", "users")
_PLACE, _SIZE, _RATE = (-1e4, 1e4), (0.1, 100), (0, 100)
_EGO = {"x": _PLACE, "y": (-50, 50), "heading": (-90, 90), "speed": _RATE}
_ROAD = {"speed_limit": (0.1, 60), "ramp_end": _PLACE, "grip": (0.05, 1)}
_USER: dict[str, Range] = {
    **dict.fromkeys(("x", "y", "cue_gap", "too_late_gap", "shift"), _PLACE),
    **dict.fromkeys(("length", "width"), _SIZE),
    **dict.fromkeys(("speed", "headway", "attention", "braking"), _RATE),
    **dict.fromkeys(("speed_rate", "shift_speed", "shift_rate"), _RATE),
    "heading": (-360, 360),
    "cue_time": (0, 1e4),
    "speed_change": (-100, 100),
}
_BEND = {"at": (0, 1e4), "radius": (5, 1e4), "degrees": (-180, 180)}
_KINDS = {kind.name.lower(): kind for kind in Kind if kind != Kind.EMPTY}
_ON_FOOT = {"length": 0.5, "width": 0.5, "attention": 0.0}
_MOST_LANES = 10


def read_story(document: Any) -> Story:
    script = _Script(document)
    return Story(script.tell, script.odds)


class _Script:
    def __init__(self, document: Any) -> None:
        document = mapping_at("the story", document)
        for key in document.keys() - set(_PARTS):
            raise StoryError(f"{key}: unknown key; {suggestion(key, _PARTS)}")
        self.odds = _odds(document.pop("truths", None))
        self.names = {"lane"}
        self.sections: dict[str, Section] = {}  # in the file's order, in which they are drawn
        self.users: dict[str, dict[str, Any]] = {}
        for part, given in ({**document, "road": None, "ego": None} | document).items():
            getattr(self, f"_read_{part}")(mapping_at(part, given))

    def tell(self, u: Uniform, truth: Mapping[str, Any]) -> Setup:
        known = {"lane": LANE}
        drawn = {path: section.drawn(u, truth, known) for path, section in self.sections.items()}
        users = [ScriptedUser(**fixed | drawn[path]) for path, fixed in self.users.items()]
        ego = dict.fromkeys(_EGO, 0.0) | drawn["ego"]
        start = ego["x"], ego["y"], math.radians(ego["heading"]), ego["speed"]
        return Setup(start, users, **drawn["road"], **self.road, truth=dict(truth))

    def _section(self, path: str, prefix: str, given: Any, ranges: Mapping[str, Range]) -> Section:
        self.sections[path] = Section(path, prefix, given, ranges, self.odds, self.names)
        return self.sections[path]

    def _read_numbers(self, given: dict[str, Any]) -> None:
        plain = [_name("numbers", key, self.names) for key in given if not key.startswith("if ")]
        self._section("numbers", "", given, dict.fromkeys(plain, (-math.inf, math.inf)))

    def _read_ego(self, given: dict[str, Any]) -> None:
        self._section("ego", "ego.", given, _EGO).require("speed")

    def _read_road(self, given: dict[str, Any]) -> None:
        lanes, oncoming = (
            _count(f"road.{key}", given.pop(key, least), least)
            for key, least in (("lanes", 1), ("oncoming_lanes", 0))
        )
        self.road: dict[str, Any] = {
            "lanes": tuple(LANE * k for k in range(lanes)),
            "oncoming_lanes": oncoming,
            "shoulder": _number("road.shoulder", given.pop("shoulder", 0), (0, 20)),
            "bends": _bends(given.pop("bends", [])),
        }
        _refuse_misspelt("road", given, [*_ROAD, *self.road])
        self._section("road", "road.", given, _ROAD).require("speed_limit")

    def _read_users(self, given: dict[str, Any]) -> None:
        if len(given) > USER_SLOTS:
            raise StoryError(f"users: there are {len(given)}, but a Scene holds {USER_SLOTS}")
        for name, keys in given.items():
            path = f"users.{_name('users', name, {'ego', 'road'})}"
            keys = mapping_at(path, keys)
            kind, blocks_view = keys.pop("kind", "vehicle"), keys.pop("blocks_view", False)
            if str(kind) not in _KINDS:
                raise StoryError(f"{path}.kind: must be one of {', '.join(_KINDS)}, got {kind!r}")
            if not isinstance(blocks_view, bool):
                raise StoryError(f"{path}.blocks_view: must be true or false, got {blocks_view!r}")
            _refuse_misspelt(path, keys, [*_USER, "kind", "blocks_view"])
            section = self._section(path, f"{name}.", keys, _USER)
            used = {line.key for line in section.lines}
            section.require("x", *used & {"heading"})
            moving = sorted(used - {"x", "y", "heading", "length", "width"})
            if kind == "static" and moving:
                raise StoryError(f"{path}.{moving[0]}: would do nothing, as its kind is static")
            if (changes := used & {"speed_change", "shift"}) and not used & {"cue_time", "cue_gap"}:
                raise StoryError(f"{path}.{min(changes)}: needs a cue_time or a cue_gap")
            self.users[path] = {"y": 0.0, "speed": 0.0, "kind": _KINDS[kind]}
            self.users[path] |= (_ON_FOOT if kind == "pedestrian" else {}) | {
                "blocks_view": blocks_view
            }


def _refuse_misspelt(path: str, given: dict[str, Any], valid: list[str]) -> None:
    for key in given:
        if key not in valid and not key.startswith("if "):
            raise StoryError(f"{path}.{key}: unknown key; {suggestion(key, valid)}")


def _odds(given: Any) -> Odds:
    odds: Odds = {}
    for name, chances in mapping_at("truths", given).items():
        path = f"truths.{_name('truths', name, ())}"
        if isinstance(chances, dict):
            options = {value: _number(f"{path}.{value}", p, (0, 1)) for value, p in chances.items()}
            if abs((total := sum(options.values())) - 1) > 1e-6:
                raise StoryError(f"{path}: its probabilities must sum to 1, but sum to {total:g}")
            odds[name] = dict(options.items())
        else:
            chance = _number(path, chances, (0, 1))
            odds[name] = {False: 1 - chance, True: chance}
    return odds


def _bends(given: Any) -> tuple[Bend, ...]:
    if not isinstance(given, list):
        raise StoryError("road.bends: expected a list such as [{at: 30, radius: 10, degrees: 90}]")
    bends: list[Bend] = []
    for k, keys in enumerate(given):
        keys = mapping_at(path := f"road.bends[{k}]", keys)
        _refuse_misspelt(path, keys, list(_BEND))
        bend = Bend(*(_number(f"{path}.{key}", keys.get(key), _BEND[key]) for key in _BEND))
        if bends and bend.at < bends[-1].end:
            raise StoryError(f"{path}.at: the bend before it lasts until {bends[-1].end:g}")
        bends.append(bend)
    return tuple(bends)


def _name(path: str, name: str, taken: Any) -> str:
    if not name.isidentifier() or keyword.iskeyword(name) or name in taken:
        raise StoryError(f"{path}.{name}: choose another name, of letters, digits and _")
    return name


def _number(path: str, value: Any, limits: Range) -> float:
    with suppress(ValueError):
        value = float(value) if isinstance(value, str) else value
    if type(value) not in (int, float) or not limits[0] <= value <= limits[1]:
        raise StoryError(
            f"{path}: must be a plain number from {limits[0]:g} to {limits[1]:g}, got {value!r}"
        )
    return value


def _count(path: str, value: Any, least: int) -> int:
    if (value := _number(path, value, (least, _MOST_LANES))) % 1:
        raise StoryError(f"{path}: must be a whole number, got {value}")
    return int(value)
