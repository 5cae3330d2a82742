"""Reads `key=value` words into overrides: a mapping of dotted keys to values or sweeps."""

import itertools
import math
import os
from dataclasses import dataclass
from fractions import Fraction
from pathlib import Path
from typing import Any

from hydra.core.override_parser.overrides_parser import OverridesParser, create_functions
from hydra.core.override_parser.types import ChoiceSweep, IntervalSweep
from hydra.errors import HydraException

from rakempc.experiments.config.groups import GROUPS, is_yaml, options_of
from rakempc.platform.errors import Refusal

MAX_POINTS = 10_000
# Paths and labels are taken as typed, whatever they would mean to Hydra's grammar.
_TEXT_KEYS = ("output", "label", "cluster.address", "cluster.cache_dir", "env.path", "env.story")
# These need a further key, so glob() leaves them out.
_INCOMPLETE = ("custom", "commonroad", "argoverse", "sumo")
ANY_VALUE = object()  # of a `~key` that names none


@dataclass(frozen=True)
class Axis:
    """The values of a swept key."""

    values: list[Any]


Overrides = dict[str, Any]


def parse_overrides(words: list[str], multirun: bool, config_dir: Path | None = None) -> Overrides:
    overrides: Overrides = {}
    for word in words:
        key, equals, text = word.partition("=")
        key = key.lstrip("+")
        if key.startswith("~") and not equals:
            overrides[key] = ANY_VALUE
            continue
        if not equals or not key:
            raise Refusal(f"{word!r} is neither key=value nor a .yaml or .yml file")
        may_be_several = multirun and key.startswith("env") and not os.path.exists(text)
        if (
            (key in _TEXT_KEYS or (key == "env" and is_yaml(text)))
            and text != "null"
            and not may_be_several
        ):
            quoted = len(text) > 1 and text[0] == text[-1] and text[0] in "'\""
            overrides[key] = text[1:-1] if quoted else text
        else:
            overrides[key] = parse_value(key, text, config_dir)
        if isinstance(overrides[key], Axis) and not multirun:
            raise Refusal(f"{key}: {text} is a sweep; add -m to run one")
    return overrides


def parsed(text: str) -> Any:
    """By Hydra's grammar, with a range of our own."""
    functions = create_functions()
    del functions.definitions["range"]
    functions.register("range", _range)
    return OverridesParser(functions).parse_override(f"key={text}")


def _range(start: Any, stop: Any = None, step: Any = 1) -> Any:
    """Hydra's counts in binary, so that it may pass its end, and `sort` changes its values."""
    ends = [0, start, step] if stop is None else [start, stop, step]
    if any(type(end) not in (int, float) for end in ends):
        raise TypeError("a range takes numbers")
    if not step or not all(abs(end) < math.inf for end in ends):
        return IntervalSweep(start=0.0, end=0.0)  # which has no finite list of values either
    first, last, stride = (Fraction(str(end)) for end in ends)
    kind = int if all(type(end) is int for end in ends) else float
    count = min(math.ceil((last - first) / stride), MAX_POINTS + 1)
    return ChoiceSweep(list=[kind(first + k * stride) for k in range(count)])


def parse_value(key: str, text: str, config_dir: Path | None = None) -> Any:
    try:
        override = parsed(text)
    except (HydraException, RecursionError, ValueError):
        return text  # what it is not is said once its type is known
    if not override.is_sweep_override():
        return override.value()
    if key in GROUPS and text.startswith("glob("):
        glob: Any = override.value()
        return Axis(
            glob.filter([name for name in options_of(key, config_dir) if name not in _INCOMPLETE])
        )
    try:
        values = list(itertools.islice(override.sweep_iterator(), MAX_POINTS + 1))
    except (HydraException, ValueError):
        raise Refusal(
            f"{key}: {text} is not a finite sweep; use a list or range(), or rakempc tune"
        ) from None
    return Axis(values)


def removed(overrides: Overrides, word: str, expected: Any) -> Overrides:
    """Without what a `~key` names. If nothing set that key, it is left for the composed config."""
    key = word.removeprefix("~")
    is_axis, name = key.partition(".")[0] == "sweep", key.removeprefix("sweep.")
    gone = [
        own
        for own, value in overrides.items()
        if (key == "sweep" or f"{own}.".startswith(f"{name}."))
        and (isinstance(value, Axis) or not is_axis)
    ]
    if not gone and (is_axis or key in GROUPS):
        raise Refusal(f"{word}: nothing sets it, so there is nothing to remove")
    if gone and expected is not ANY_VALUE and overrides.get(name) != expected:
        raise Refusal(f"{word}: its value is {overrides.get(name)}, not {expected}")
    kept = {own: value for own, value in overrides.items() if own not in gone}
    return kept if gone else kept | {word: expected}
