"""The config groups, listed without loading Hydra, and the nearest valid name."""

import difflib
import os
import unicodedata
from collections.abc import Iterable, Sequence
from functools import cache
from importlib import resources
from pathlib import Path
from typing import Any

from rakempc.platform.errors import Refusal
from rakempc.platform.paths import absolute_path

GROUPS = ("experiment", "env", "policy", "tree", "solver", "cluster", "sampling")


def config_folder(given: str | os.PathLike[str] | None) -> Path | None:
    if given is not None and not absolute_path(os.fspath(given)).is_dir():
        raise Refusal(f"--config-dir: {given} is not a folder")
    return None if given is None else absolute_path(os.fspath(given))


def options_of(group: str, config_dir: Path | None = None) -> list[str]:
    own = _listed(config_dir / group) if config_dir else []
    return _packaged(group) + [name for name in own if name not in _packaged(group)]


def require_option(group: str, name: Any, config_dir: Path | None) -> str:
    name = require_name(group, name, options_of(group, config_dir))
    if config_dir and name in _packaged(group) and name in _listed(config_dir / group):
        raise Refusal(f"{config_dir / group / name}.yaml: Hydra would take our {name}; rename it")
    return name


def is_yaml(word: Any) -> bool:
    return isinstance(word, str) and word.lower().endswith((".yaml", ".yml"))


@cache
def _packaged(group: str) -> list[str]:
    return _listed(resources.files("rakempc.conf") / group)


def _listed(folder: Any) -> list[str]:
    names = [file.name for file in folder.iterdir()] if folder.is_dir() else []
    return sorted(name.removesuffix(".yaml") for name in names if name.endswith(".yaml"))


def require_name(key: str, name: object, valid: Sequence[str]) -> str:
    if name not in valid:
        raise Refusal(
            f"{key}: unknown name {name!r}; did you mean {nearest(str(name), valid)}? "
            f"(choices: {', '.join(valid)})"
        )
    return str(name)


def nearest(word: str, valid: Iterable[str]) -> str:
    """The valid word that is most like `word`; a dotted key also matches by its last part."""
    word = unicodedata.normalize("NFKC", word).casefold()
    ending = word.rpartition(".")[2]

    def likeness(candidate: str) -> float:
        whole = difflib.SequenceMatcher(None, word, candidate).ratio()
        tail = difflib.SequenceMatcher(None, ending, candidate.rpartition(".")[2]).ratio()
        return max(whole, 0.8 * tail + 0.15 * whole)

    return max(valid, key=likeness)
