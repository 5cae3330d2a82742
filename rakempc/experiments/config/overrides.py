"""Reads `key=value` words into overrides: a mapping of dotted keys to values or sweeps."""

import itertools
import os
from dataclasses import dataclass
from typing import Any

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import HydraException

from rakempc.experiments.config.groups import GROUPS, options_of
from rakempc.platform.errors import Refusal

MAX_POINTS = 10_000
# Paths and labels are taken as typed, whatever they would mean to Hydra's grammar.
_TEXT_KEYS = ("output", "label", "cluster.address", "cluster.cache_dir", "env.path")
_INCOMPLETE = ("custom", "commonroad")  # they need a further key, so glob() leaves them out


@dataclass(frozen=True)
class Axis:
    """The values of a swept key."""

    values: list[Any]


Overrides = dict[str, Any]


def parse_overrides(words: list[str], multirun: bool) -> Overrides:
    overrides: Overrides = {}
    for word in words:
        key, equals, text = word.partition("=")
        key = key.lstrip("+")
        if not equals or not key:
            raise Refusal(f"{word!r} is neither key=value nor a .yaml or .yml file")
        may_be_several = multirun and key == "env.path" and not os.path.exists(text)
        if key in _TEXT_KEYS and text != "null" and not may_be_several:
            quoted = len(text) > 1 and text[0] == text[-1] and text[0] in "'\""
            overrides[key] = text[1:-1] if quoted else text
        else:
            overrides[key] = parse_value(key, text)
        if isinstance(overrides[key], Axis) and not multirun:
            raise Refusal(f"{key}: {text} is a sweep; add -m to run one")
    return overrides


def parse_value(key: str, text: str) -> Any:
    try:
        override = OverridesParser.create().parse_override(f"key={text}")
    except (HydraException, RecursionError, ValueError):
        return text  # what it is not is said once its type is known
    if not override.is_sweep_override():
        return override.value()
    if key in GROUPS and text.startswith("glob("):
        glob: Any = override.value()
        return Axis(glob.filter([name for name in options_of(key) if name not in _INCOMPLETE]))
    try:
        values = list(itertools.islice(override.sweep_iterator(), MAX_POINTS + 1))
    except (HydraException, ValueError):
        raise Refusal(f"{key}: {text} is not a finite sweep; use a list or range()") from None
    return Axis(values)
