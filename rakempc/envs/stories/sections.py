"""One mapping of a story file, such as a road user: its keys, their ranges and their conditions."""

import math
import re
from collections.abc import Mapping
from functools import lru_cache
from typing import Any, NamedTuple

from rakempc.envs.stories.formulas import Formula, formula_of, plain_spaces, suggestion
from rakempc.envs.stories.script import Odds, StoryError, Uniform

Range = tuple[float, float]
_CONDITION = re.compile(r"if +(not +)?(\w+)(?: +is +(not +)?(\S+))?")


class _Line(NamedTuple):
    key: str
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

    def require(self, *keys: str) -> None:
        if missing := [key for key in keys if key not in self.always]:
            raise StoryError(f"{self.path}.{missing[0]}: is needed, outside any `if`")

    def drawn(self, u: Uniform, truth: Mapping[str, Any], known: dict[str, float]) -> Any:
        """Every range is drawn, whether or not its condition holds. One that holds wins."""
        values: dict[str, float] = {}
        for formula, wins, key, name, low, high in self._given(*truth.items()):
            value = formula(u, known)
            if wins:
                if not (low <= value <= high and math.isfinite(value)):
                    raise StoryError(
                        f"{self.path}.{key}: must be from {low:g} to {high:g}, but can be {value:g}"
                    )
                values[key] = known[name] = value
        return values

    @lru_cache(maxsize=4096)  # noqa: B019  stories are kept anyway
    def _given(self, *facts: tuple[str, Any]) -> list[tuple[Any, ...]]:
        """A line wins if its conditions hold, and no earlier winner's were more particular."""
        truth, depths, found = dict(facts), dict[str, int](), []
        for key, formula, conditions in self.lines:
            holds = all(truth[name] in allowed for name, allowed in conditions)
            if wins := holds and len(conditions) >= depths.get(key, 0):
                depths[key] = len(conditions)
            found.append((formula, wins, key, self.prefix + key, *self.ranges[key]))
        return found

    def _read(self, path: str, given: Any, conditions: Any, names: set[str]) -> None:
        for key, value in mapping_at(path, given).items():
            where = f"{path}.{key}"
            if key.startswith("if "):
                self._read(where, value, (*conditions, self._condition(where, key)), names)
            elif key in self.ranges:
                self.lines.append(_Line(key, formula_of(where, value, names), conditions))
                names.update(() if conditions else [self.prefix + key])
            else:
                raise StoryError(f"{where}: unknown key here; {suggestion(key, self.ranges)}")

    def _condition(self, where: str, text: str) -> tuple[str, frozenset[Any]]:
        if not (match := _CONDITION.fullmatch(text.strip())):
            raise StoryError(f"{where}: expected `if TRUTH`, `if not TRUTH` or `if TRUTH is VALUE`")
        negated, name, other_than, value = match.groups()
        if name not in self.odds:
            raise StoryError(f"{where}: unknown truth; {suggestion(name, self.odds)}")
        options = {str(o).lower() if isinstance(o, bool) else o: o for o in self.odds[name]}
        if (value := value or "true") not in options:
            raise StoryError(f"{where}: {name} is one of {', '.join(options)}")
        chosen = frozenset([options[value]])
        inverts = bool(negated) != bool(other_than)
        return name, frozenset(options.values()) - chosen if inverts else chosen


def mapping_at(path: str, value: Any) -> dict[str, Any]:
    if not isinstance(value, dict | None):
        raise StoryError(f"{path}: expected a mapping of keys, got {str(value)[:60]!r}")
    return {plain_spaces(key): part for key, part in (value or {}).items()}
