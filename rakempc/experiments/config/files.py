"""Reads an experiment file into the overrides that it stands for."""

import itertools
import json
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import yaml

from rakempc.experiments.config.groups import GROUPS, options_of
from rakempc.experiments.config.keys import flattened
from rakempc.experiments.config.overrides import Axis, Overrides, parse_value
from rakempc.platform.errors import Refusal

MAX_FILE_BYTES = 2**20
_MAX_FILE_VALUES = 200_000
# Web pages and word processors put these where YAML needs spaces: to indent, and after - and :
_SPACES = " \u00a0\u2000-\u200a\u202f\u3000"
_BEFORE_VALUE = re.compile(rf"^[-{_SPACES}]*(?:[\w./ ]+:[{_SPACES}]+)?", re.MULTILINE)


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
for _tag in ("binary", "set"):  # a manifest could not hold them
    _Loader.add_constructor(f"tag:yaml.org,2002:{_tag}", _Loader.construct_undefined)
_Loader.add_implicit_resolver(
    "tag:yaml.org,2002:float", re.compile(r"[-+]?\d+\.?\d*[eE][-+]?\d+$"), list("-+0123456789")
)


def is_experiment_file(word: str) -> bool:
    """A word with `=` in it is an override, unless there is such a file."""
    return word.lower().endswith((".yaml", ".yml")) and ("=" not in word or os.path.isfile(word))


def read_experiment(path: Path) -> Overrides:
    text = ""
    try:
        with path.open("rb") as file:
            content = file.read(MAX_FILE_BYTES + 1)
        if len(content) > MAX_FILE_BYTES:
            raise Refusal(f"is larger than the limit of {MAX_FILE_BYTES >> 20} MiB")
        text = _BEFORE_VALUE.sub(
            lambda lead: re.sub(f"[{_SPACES}]", " ", lead[0]), _decoded(content)
        )
        documents = [d for d in yaml.load_all(text, _Loader) if d is not None]
        if len(documents) != 1 or not isinstance(documents[0], dict):
            raise Refusal("must hold one mapping of keys to values, such as `env: cut_in`")
        if any(itertools.islice(_values(documents[0]), _MAX_FILE_VALUES, None)):
            raise Refusal(f"expands to more than the limit of {_MAX_FILE_VALUES} values")
        return _overrides_in(documents[0])
    except OSError as error:
        cause = f"cannot be read: {error.strerror}"
    except UnicodeError:
        cause = "is not UTF-8, UTF-16 or Windows-1252; save it as UTF-8"
    except RecursionError:
        cause = "is nested too deeply, or refers to itself"
    except (yaml.YAMLError, ValueError) as error:
        mark = getattr(error, "problem_mark", None)
        cause = (
            f"line {mark.line + 1}: {getattr(error, 'problem', '')}"
            if mark
            else str(error).splitlines()[0]
        )
        if mark and text[mark.index : mark.index + 1] == "\t":
            cause = f"line {mark.line + 1}: has a tab, where YAML allows only spaces"
    except Refusal as refusal:
        cause = str(refusal)
    raise Refusal(f"{path}: {cause}")


def _decoded(content: bytes) -> str:
    encoding = json.detect_encoding(content)
    try:
        return content.decode(encoding)
    except UnicodeError:
        if encoding != "utf-8":
            raise
        return content.decode("cp1252")


def _overrides_in(document: dict[Any, Any]) -> Overrides:
    """Also reads the `defaults` list and `hydra.sweeper.params` of a Hydra experiment file."""
    document, overrides = dict(document), Overrides()
    defaults = document.pop("defaults", None) or []
    for entry in defaults if isinstance(defaults, list) else [defaults]:
        if isinstance(entry, dict):
            overrides |= {
                str(key).removeprefix("override ").lstrip("/"): name for key, name in entry.items()
            }
        elif entry != "_self_":
            raise Refusal(f"defaults: expected entries such as `- env: cut_in`, got {entry!r}")
    sweep = document.pop("sweep", None) or {}
    if not isinstance(sweep, dict):
        raise Refusal("sweep: must map keys to lists of values")
    for key, value in flattened(document, keep_empty=True):
        if key.startswith("hydra.sweeper.params."):
            sweep[key.removeprefix("hydra.sweeper.params.")] = value
        elif key != "hydra.mode" and not (key in GROUPS and value == {}):
            group, _, rest = key.partition(".")
            chooses = group in GROUPS and rest == "name" and value in options_of(group)
            overrides[group if chooses else key] = value
    for key, values in flattened(sweep):
        axis = parse_value(key, values) if isinstance(values, str) else values
        overrides[key] = (
            axis if isinstance(axis, Axis) else Axis(axis if isinstance(axis, list) else [axis])
        )
    return overrides


def _values(value: Any) -> Iterator[bool]:
    """Counts lazily, as aliases can make a small file stand for a huge one."""
    yield True
    if isinstance(value, dict | list):
        for part in value.values() if isinstance(value, dict) else value:
            yield from _values(part)
