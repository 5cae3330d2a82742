"""Reads what a story file holds, and refuses one that cannot be played."""

import math
from collections.abc import Mapping
from typing import Any

from rakempc.envs.scene import MAX_USERS
from rakempc.envs.stories.flows import FlowReader
from rakempc.envs.stories.formulas import suggestion
from rakempc.envs.stories.roles import Role, Vocabulary
from rakempc.envs.stories.script import LANE, Bend, Odds, Setup, Story, StoryError, Uniform
from rakempc.envs.stories.sections import (
    PLACE,
    RATE,
    Range,
    Section,
    checked_name,
    mapping_at,
    plain_number,
    refuse_misspelt,
    whole_number,
)

_PARTS = ("truths", "numbers", "road", "ego", "users", "traffic")
_EGO = {"x": PLACE, "y": (-50, 50), "heading": (-90, 90), "speed": RATE}
_ROAD = {"speed_limit": (0.1, 60), "ramp_end": PLACE, "grip": (0.05, 1)}
_BEND = {"at": (0, 1e4), "radius": (5, 1e4), "degrees": (-180, 180)}
_MOST_LANES = 10


def read_story(document: Any) -> Story:
    script = _Script(document)
    return Story(script.tell, script.odds)


def drivers_in(document: Any) -> tuple[str, ...]:
    """The names of those in Python."""
    script = _Script(document)
    roles = [*script.roles.values(), *(flow.role for flow in script.flows.values())]
    return tuple(dict.fromkeys(role.driver for role in roles if role.is_in_python))


class _Script:
    def __init__(self, document: Any) -> None:
        document = mapping_at("the story", document)
        for key in document.keys() - set(_PARTS):
            raise StoryError(f"{key}: unknown key; {suggestion(key, _PARTS)}")
        self.odds = _odds(document.pop("truths", None))
        self.names = {"lane"}
        # In the file's order, in which they are drawn.
        self.sections: dict[str, Section | Role | FlowReader] = {}
        self.roles, self.flows = dict[str, Role](), dict[str, FlowReader]()
        users = mapping_at("users", document.get("users"))
        single = [name for name, keys in users.items() if not _is_counted(keys)]
        self.words = Vocabulary(self.odds, self.names, single)
        for part, given in ({**document, "road": None, "ego": None} | document).items():
            getattr(self, f"_read_{part}")(given if part == "traffic" else mapping_at(part, given))

    def tell(self, u: Uniform, truth: Mapping[str, Any]) -> Setup:
        known = {"lane": LANE}
        drawn: Any = {path: part.drawn(u, truth, known) for path, part in self.sections.items()}
        ego = dict.fromkeys(_EGO, 0.0) | drawn["ego"]
        start = ego["x"], ego["y"], math.radians(ego["heading"]), ego["speed"]
        flows = tuple(drawn[path] for path in self.flows)
        setup = Setup(start, [], **drawn["road"], **self.road, truth=dict(truth), flows=flows)
        for path, role in self.roles.items():
            setup.users += [role.cast(values, setup) for values in drawn[path]]
        return setup

    def _section(self, path: str, prefix: str, given: Any, ranges: Mapping[str, Range]) -> Section:
        self.sections[path] = section = Section(path, prefix, given, ranges, self.odds, self.names)
        return section

    def _read_numbers(self, given: dict[str, Any]) -> None:
        plain = [
            checked_name("numbers", key, self.names) for key in given if not key.startswith("if ")
        ]
        self._section("numbers", "", given, dict.fromkeys(plain, (-math.inf, math.inf)))

    def _read_ego(self, given: dict[str, Any]) -> None:
        self._section("ego", "ego.", given, _EGO).require("speed")

    def _read_road(self, given: dict[str, Any]) -> None:
        lanes, oncoming = (
            whole_number(f"road.{key}", given.pop(key, least), (least, _MOST_LANES))
            for key, least in (("lanes", 1), ("oncoming_lanes", 0))
        )
        self.road: dict[str, Any] = {
            "lanes": tuple(LANE * k for k in range(lanes)),
            "oncoming_lanes": oncoming,
            "shoulder": plain_number("road.shoulder", given.pop("shoulder", 0), (0, 20)),
            "bends": _bends(given.pop("bends", [])),
        }
        refuse_misspelt("road", given, [*_ROAD, *self.road])
        self._section("road", "road.", given, _ROAD).require("speed_limit")

    def _read_users(self, given: dict[str, Any]) -> None:
        for name, keys in given.items():
            path = f"users.{checked_name('users', name, {'ego', 'road'})}"
            self.sections[path] = self.roles[path] = Role(path, name, keys, self.words)
        if (count := sum(role.count for role in self.roles.values())) > MAX_USERS:
            raise StoryError(f"users: there are {count}, but a story may have {MAX_USERS}")

    def _read_traffic(self, given: Any) -> None:
        """One flow, or several under names of their own."""
        parts = mapping_at("traffic", given)
        is_named = all(isinstance(v, dict) and not k.startswith("if ") for k, v in parts.items())
        flows = {f"traffic.{name}": keys for name, keys in parts.items()}
        for path, keys in flows.items() if is_named else [("traffic", parts)]:
            self.sections[path] = self.flows[path] = FlowReader(path, keys, self.words)


def _is_counted(keys: Any) -> bool:
    return isinstance(keys, dict) and "count" in keys


def _odds(given: Any) -> Odds:
    odds: Odds = {}
    for name, chances in mapping_at("truths", given).items():
        path = f"truths.{checked_name('truths', name, ())}"
        if isinstance(chances, dict):
            options = {
                value: plain_number(f"{path}.{value}", p, (0, 1)) for value, p in chances.items()
            }
            if abs((total := sum(options.values())) - 1) > 1e-6:
                raise StoryError(f"{path}: its probabilities must sum to 1, but sum to {total:g}")
            odds[name] = dict(options.items())
        else:
            chance = plain_number(path, chances, (0, 1))
            odds[name] = {False: 1 - chance, True: chance}
    return odds


def _bends(given: Any) -> tuple[Bend, ...]:
    if not isinstance(given, list):
        raise StoryError("road.bends: expected a list such as [{at: 30, radius: 10, degrees: 90}]")
    bends: list[Bend] = []
    for k, keys in enumerate(given):
        keys = mapping_at(path := f"road.bends[{k}]", keys)
        refuse_misspelt(path, keys, list(_BEND))
        bend = Bend(*(plain_number(f"{path}.{key}", keys.get(key), _BEND[key]) for key in _BEND))
        if bends and bend.at < bends[-1].end:
            raise StoryError(f"{path}.at: the bend before it lasts until {bends[-1].end:g}")
        bends.append(bend)
    return tuple(bends)
