"""The keys that a search may change, and the values that each may take, in Hydra's grammar."""

import math
from typing import Any, NamedTuple

from hydra.errors import HydraException
from optuna import distributions

from rakempc.experiments.config.overrides import MAX_POINTS, Axis, parse_value, parsed
from rakempc.platform.errors import Refusal

_FORMS = "interval(low, high), tag(log, interval(...)), int(interval(...)) or choice(a, b, ...)"
_STEPS = 200  # at least, that rounding leaves in a range


class Dimension(NamedTuple):
    """Optuna sees a choice by its number, since a value may be a list."""

    distribution: Any
    choices: list[Any]

    @property
    def extremes(self) -> list[Any]:
        return self.choices or [self.distribution.low, self.distribution.high]

    @property
    def text(self) -> str:
        is_log = not self.choices and self.distribution.log
        return f"{'choice' if self.choices else 'log ' * is_log + 'interval'} {self.extremes}"

    def value_of(self, param: Any) -> Any:
        """A number is rounded to the digits that matter, so that a person can read it."""
        if self.choices or isinstance(param, int):
            return self.choices[param] if self.choices else param
        low, high = self.extremes
        span = param * min(math.log(high / low), 2) if self.distribution.log else high - low
        return min(max(round(param, -math.floor(math.log10(span / _STEPS))), low), high)

    def param_of(self, value: Any) -> Any:
        """None if it is no value of this dimension."""
        if self.choices:
            return self.choices.index(value) if value in self.choices else None
        low, high = self.extremes
        fits = type(value) in (int, type(low)) and low <= value <= high
        return type(low)(value) if fits else None


def is_interval(text: Any) -> bool:
    return isinstance(text, str) and text.replace(" ", "").startswith(
        ("interval(", "tag(log,interval(", "int(interval(", "tag(log,int(interval(")
    )


def dimension_of(key: str, given: Any) -> Dimension:
    if not key.startswith(("policy.", "tree.", "solver.")) or key.endswith((".name", ".kind")):
        raise Refusal(f"{key}: only the settings under policy, tree and solver can be searched")
    if not is_interval(given):
        axis = parse_value(key, given) if isinstance(given, str) else given
        if not isinstance(axis, Axis) or len(axis.values) < 2:
            raise Refusal(f"tune.space.{key}: expected {_FORMS}, got {given!r}")
        if len(axis.values) > MAX_POINTS:
            raise Refusal(f"tune.space.{key}: has more than the limit of {MAX_POINTS} values")
        numbers = list(range(len(axis.values)))
        return Dimension(distributions.CategoricalDistribution(numbers), axis.values)
    try:
        found = parsed(given.replace(" ", "").replace("int(", "float(")).value()
        ends = found.start, found.end
    except (HydraException, ValueError):
        raise Refusal(f"{key}: expected {_FORMS}, got {given!r}") from None
    is_log, is_whole = "log" in found.tags, "int(" in given.replace(" ", "")
    if not (-math.inf < ends[0] < ends[1] < math.inf) or (is_log and ends[0] <= 0):
        raise Refusal(f"{key}: must go from low to high{', above 0' * is_log}, got {given}")
    if is_whole:
        if (low := math.ceil(ends[0])) >= (high := math.floor(ends[1])):
            raise Refusal(f"{key}: {given} holds fewer than two whole numbers")
        return Dimension(distributions.IntDistribution(low, high, is_log), [])
    return Dimension(distributions.FloatDistribution(float(ends[0]), float(ends[1]), is_log), [])
