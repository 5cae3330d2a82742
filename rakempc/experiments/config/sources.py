"""Reads the command line and the user's file into one form: settings of keys to values."""

import itertools
import json
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import yaml
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import HydraException

from rakempc.experiments.config.groups import GROUPS, options_of
from rakempc.platform.errors import Refusal

MAX_FILE_BYTES = 2**20
MAX_POINTS = 10_000
_MAX_FILE_VALUES = 200_000
# Paths and labels are taken as typed, whatever they would mean to Hydra's grammar.
_TEXT_KEYS = ("output", "label", "cluster.address", "cluster.cache_dir", "env.path")


@dataclass(frozen=True)
class Axis:
    """The values of a swept key."""

    values: list[Any]


Settings = dict[str, Any]


def parse_overrides(words: list[str], multirun: bool) -> Settings:
    settings = {}
    for word in words:
        key, equals, text = word.partition("=")
        key = key.lstrip("+")
        if not equals or not key:
            raise Refusal(f"{word!r} is neither key=value nor a .yaml or .yml file")
        as_typed = key in _TEXT_KEYS and not (
            multirun and key == "env.path" and not Path(text).exists()
        )
        quoted = len(text) > 1 and text[0] == text[-1] and text[0] in "'\""
        settings[key] = (
            (text[1:-1] if quoted else text) if as_typed and text != "null" else _parsed(key, text)
        )
        if isinstance(settings[key], Axis) and not multirun:
            raise Refusal(f"{key}: {text} is a sweep; add -m to run one")
    return settings


def _parsed(key: str, text: str) -> Any:
    try:
        override = OverridesParser.create().parse_override(f"key={text}")
    except HydraException:
        return text  # what it is not is said once its type is known
    if not override.is_sweep_override():
        return override.value()
    if key in GROUPS and text.startswith("glob("):
        return Axis(override.value().filter([name for name in options_of(key) if name != "custom"]))  # type: ignore[union-attr]
    try:
        values = list(itertools.islice(override.sweep_iterator(), MAX_POINTS + 1))
    except HydraException:
        raise Refusal(f"{key}: {text} is not a finite sweep; use a list or range()") from None
    return Axis(values)


class _Loader(yaml.SafeLoader):
    """Refuses a key that stands twice, and reads 010, 1:30, no and dates as the text they are."""

    def construct_mapping(self, node: Any, deep: bool = False) -> Any:
        seen = set()
        for key, _ in node.value:
            if isinstance(key.value, str) and key.value in seen:
                raise Refusal(f"line {key.start_mark.line + 1}: {key.value} is given twice")
            seen.add(str(key.value))
        return super().construct_mapping(node, deep)

    def construct_plain(self, node: Any) -> Any:
        text = str(node.value)
        if text.lower() in ("true", "false"):
            return text.lower() == "true"
        if re.fullmatch(r"[-+]?(0|[1-9][0-9_]*)", text):
            return int(text)
        return (
            self.construct_yaml_float(node)
            if node.tag.endswith("float") and ":" not in text
            else text
        )


for _tag in ("bool", "int", "float", "timestamp"):
    _Loader.add_constructor(f"tag:yaml.org,2002:{_tag}", _Loader.construct_plain)
_Loader.add_implicit_resolver(
    "tag:yaml.org,2002:float", re.compile(r"[-+]?\d+\.?\d*[eE][-+]?\d+$"), list("-+0123456789")
)


def read_experiment(path: Path) -> Settings:
    try:
        with path.open("rb") as file:
            content = file.read(MAX_FILE_BYTES + 1)
        if len(content) > MAX_FILE_BYTES:
            raise Refusal(f"is larger than the limit of {MAX_FILE_BYTES >> 20} MiB")
        documents = [d for d in yaml.load_all(_decoded(content), _Loader) if d is not None]
        if len(documents) != 1 or not isinstance(documents[0], dict):
            raise Refusal("must hold one mapping of keys to values, such as `env: cut_in`")
        if (
            next(itertools.islice(_values(documents[0]), _MAX_FILE_VALUES, None), False)
            is not False
        ):
            raise Refusal(f"expands to more than the limit of {_MAX_FILE_VALUES} values")
        return settings_of(documents[0])
    except OSError as error:
        cause = f"cannot be read: {error.strerror}"
    except UnicodeError:
        cause = "is neither UTF-8 nor UTF-16; save it as UTF-8"
    except RecursionError:
        cause = "is nested too deeply, or refers to itself"
    except (yaml.YAMLError, ValueError) as error:
        mark = getattr(error, "problem_mark", None)
        cause = (
            f"line {mark.line + 1}: {getattr(error, 'problem', '')}"
            if mark
            else str(error).splitlines()[0]
        )
    except Refusal as refusal:
        cause = str(refusal)
    raise Refusal(f"{path}: {cause}")


def settings_of(document: dict[Any, Any]) -> Settings:
    """Also reads the `defaults` list and `hydra.sweeper.params` of a Hydra experiment file."""
    document, settings = dict(document), Settings()
    defaults = document.pop("defaults", None) or []
    for entry in defaults if isinstance(defaults, list) else [defaults]:
        if isinstance(entry, dict):
            settings |= {
                str(key).removeprefix("override ").lstrip("/"): name for key, name in entry.items()
            }
        elif entry != "_self_":
            raise Refusal(f"defaults: expected entries such as `- env: cut_in`, got {entry!r}")
    sweep = document.pop("sweep", None) or {}
    if not isinstance(sweep, dict):
        raise Refusal("sweep: must map keys to lists of values")
    for key, value in flattened(document):
        if key.startswith("hydra.sweeper.params."):
            sweep[key.removeprefix("hydra.sweeper.params.")] = value
        elif key != "hydra.mode":
            group, _, rest = key.partition(".")
            chooses = group in GROUPS and rest == "name" and value in options_of(group)
            settings[group if chooses else key] = value
    for key, values in flattened(sweep):
        axis = _parsed(key, values) if isinstance(values, str) else values
        settings[key] = (
            axis if isinstance(axis, Axis) else Axis(axis if isinstance(axis, list) else [axis])
        )
    return settings


def flattened(mapping: dict[Any, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in mapping.items():
        if isinstance(value, dict):
            yield from flattened(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", value


def _values(value: Any) -> Iterator[None]:
    """Counts lazily, as aliases can make a small file stand for a huge one."""
    yield None
    for part in (
        value.values() if isinstance(value, dict) else value if isinstance(value, list) else ()
    ):
        yield from _values(part)


def _decoded(content: bytes) -> str:
    return content.decode(json.detect_encoding(content))
