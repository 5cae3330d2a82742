"""One mapping of a story file, such as a road user: its keys, their ranges and their conditions."""

import keyword
import math
import re
from collections.abc import Collection, Mapping
from contextlib import suppress
from functools import lru_cache
from typing import Any, NamedTuple

from rakempc.envs.stories.formulas import Formula, formula_of, plain_spaces, suggestion
from rakempc.envs.stories.script import Odds, StoryError, Uniform

Range = tuple[float, float]
PLACE, RATE = (-1e4, 1e4), (0, 100)
_CONDITION = re.compile(r"if +(not +)?(\w+)(?: +is +(not +)?(\S+))?")


class _Line(NamedTuple):
    key: str
    where: str  # its whole path in the file
    formula: Formula
    conditions: tuple[tuple[str, frozenset[Any]], ...]  # truths, and the values that they must have


class Section:
    def __init__(
        self,
        path: str,
        prefix: str,
        given: Mapping[str, Any],
        ranges: Mapping[str, Range],
        odds: Odds,
        names: set[str],
    ) -> None:
        """Its keys become `names` that later formulas may use, with the `prefix`."""
        self.path, self.prefix, self.ranges, self.odds = path, prefix, ranges, odds
        self.lines: list[_Line] = []
        self._read(path, given, (), names)
        self.always = {line.key for line in self.lines if not line.conditions}

    @property
    def keys(self) -> set[str]:
        return {line.key for line in self.lines}

    def require(self, *keys: str) -> None:
        if missing := [key for key in keys if key not in self.always]:
            raise StoryError(f"{self.path}.{missing[0]}: is needed, outside any `if`")

    def drawn(self, u: Uniform, truth: Mapping[str, Any], known: dict[str, float]) -> Any:
        """Every range is drawn, whether or not its condition holds. One that holds wins."""
        values: dict[str, float] = {}
        for formula, wins, key, where, name, low, high in self._given(*truth.items()):
            value = formula(u, known)
            if wins:
                if not (low <= value <= high and math.isfinite(value)):
                    cause = f"must be from {low:g} to {high:g}, but can be {value:g}"
                    raise StoryError(f"{self.path}.{key}: {cause}", where)
                values[key] = known[name] = value
        return values

    @lru_cache(maxsize=4096)  # noqa: B019  stories are kept anyway
    def _given(self, *facts: tuple[str, Any]) -> list[tuple[Any, ...]]:
        """A line wins if its conditions hold, and no earlier winner's were more particular."""
        truth, depths, found = dict(facts), dict[str, int](), []
        for key, where, formula, conditions in self.lines:
            holds = all(truth[name] in allowed for name, allowed in conditions)
            if wins := holds and len(conditions) >= depths.get(key, 0):
                depths[key] = len(conditions)
            found.append((formula, wins, key, where, self.prefix + key, *self.ranges[key]))
        return found

    def _read(self, path: str, given: Any, conditions: Any, names: set[str]) -> None:
        for key, value in mapping_at(path, given).items():
            where = f"{path}.{key}"
            if key.startswith("if "):
                self._read(where, value, (*conditions, self._condition(where, key)), names)
            elif key in self.ranges:
                self.lines.append(_Line(key, where, formula_of(where, value, names), conditions))
                names.update(() if conditions else [self.prefix + key])
            elif conditions and key in ("when", "phases"):
                raise StoryError(f"{where}: cannot stand in an `if`; name the truth in a `when`")
            else:
                raise StoryError(f"{where}: unknown key here; {suggestion(key, self.ranges)}")

    def _condition(self, where: str, text: str) -> tuple[str, frozenset[Any]]:
        if not (match := _CONDITION.fullmatch(text.strip())):
            raise StoryError(f"{where}: expected `if TRUTH`, `if not TRUTH` or `if TRUTH is VALUE`")
        negated, name, other_than, value = match.groups()
        chosen = frozenset([value_of(where, name, value or "true", self.odds)])
        inverts = bool(negated) != bool(other_than)
        return name, frozenset(self.odds[name]) - chosen if inverts else chosen


def value_of(where: str, truth: str, text: str, odds: Odds) -> Any:
    if truth not in odds:
        raise StoryError(f"{where}: unknown truth; {suggestion(truth, odds)}")
    options = {str(o).lower() if isinstance(o, bool) else str(o): o for o in odds[truth]}
    if text not in options:
        raise StoryError(f"{where}: {truth} is one of {', '.join(options)}")
    return options[text]


def mapping_at(path: str, value: Any) -> dict[str, Any]:
    if not isinstance(value, dict | None):
        raise StoryError(f"{path}: expected a mapping of keys, got {str(value)[:60]!r}")
    return {plain_spaces(key): part for key, part in (value or {}).items()}


def split(path: str, given: Any, keys: Collection[str]) -> tuple[dict[str, Any], dict[str, Any]]:
    """These keys and the rest, each under the conditions that it had."""
    chosen, rest = dict[str, Any](), dict[str, Any]()
    for key, value in mapping_at(path, given).items():
        if key.startswith("if "):
            chosen[key], rest[key] = split(f"{path}.{key}", value, keys)
        else:
            (chosen if key in keys else rest)[key] = value
    return chosen, rest


def refuse_misspelt(path: str, given: dict[str, Any], valid: Collection[str]) -> None:
    for key in given:
        if key not in valid and not key.startswith("if "):
            raise StoryError(f"{path}.{key}: unknown key; {suggestion(key, valid)}")


def checked_name(path: str, name: str, taken: Any) -> str:
    if not name.isidentifier() or keyword.iskeyword(name) or name in taken:
        raise StoryError(f"{path}.{name}: choose another name, of letters, digits and _")
    return name


def plain_number(path: str, value: Any, limits: Range) -> float:
    with suppress(ValueError):
        value = float(value) if isinstance(value, str) else value
    if type(value) not in (int, float) or not limits[0] <= value <= limits[1]:
        raise StoryError(
            f"{path}: must be a plain number from {limits[0]:g} to {limits[1]:g}, got {value!r}"
        )
    return value


def whole_number(path: str, value: Any, limits: Range) -> int:
    if (value := plain_number(path, value, limits)) % 1:
        raise StoryError(f"{path}: must be a whole number, got {value}")
    return int(value)
