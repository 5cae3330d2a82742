"""Reads an experiment file into the overrides that it stands for."""

import os
from pathlib import Path
from typing import Any

from rakempc.documents import DocumentError, read_document
from rakempc.experiments.config.groups import GROUPS, is_yaml, options_of
from rakempc.experiments.config.keys import flattened
from rakempc.experiments.config.overrides import Axis, Overrides, parse_value
from rakempc.platform.errors import Refusal


def is_experiment_file(word: str) -> bool:
    """A word with `=` in it is an override, unless there is such a file."""
    return is_yaml(word) and ("=" not in word or os.path.isfile(word))


def read_experiment(path: Path, config_dir: Path | None = None) -> Overrides:
    def found(story: Any) -> Any:
        """A story file is also looked for beside the experiment's."""
        if isinstance(story, Axis):
            return Axis(list(map(found, story.values)))
        is_beside = is_yaml(story) and os.path.isfile(path.parent / story)
        return str(path.parent / story) if is_beside and not os.path.isfile(story) else story

    try:
        overrides = overrides_in(read_document(path), config_dir)
    except DocumentError as error:
        raise Refusal(str(error)) from None
    except Refusal as refusal:
        raise Refusal(f"{path}: {refusal}") from None
    return overrides | {
        key: found(overrides[key]) for key in overrides.keys() & {"env", "env.story"}
    }


def overrides_in(document: dict[Any, Any], config_dir: Path | None = None) -> Overrides:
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
    sweep = dict(sweep)
    for key, value in flattened(document, keep_empty=True):
        if key.startswith("hydra.sweeper.params."):
            sweep[key.removeprefix("hydra.sweeper.params.")] = value
        elif key != "hydra.mode" and not (key in GROUPS and value == {}):
            group, _, rest = key.partition(".")
            chooses = group in GROUPS and rest == "name" and value in options_of(group, config_dir)
            overrides[group if chooses else key] = value
    for key, values in flattened(sweep):
        axis = parse_value(key, values, config_dir) if isinstance(values, str) else values
        overrides[key] = (
            axis if isinstance(axis, Axis) else Axis(axis if isinstance(axis, list) else [axis])
        )
    return overrides
