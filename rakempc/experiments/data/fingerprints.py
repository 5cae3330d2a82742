"""What a point depends on beyond its config: a user's code, and the files that its options name.

Each has a digest under a name that a user would know it by. Episodes from before and after one of
them changed must not be pooled without a word.
"""

import hashlib
import itertools
import os
import re
import sys
from collections.abc import Iterator
from contextlib import suppress
from functools import cache, partial
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np

from rakempc.experiments.config import targets
from rakempc.experiments.config.points import rules_of, targets_of
from rakempc.platform.paths import absolute_path
from rakempc.platform.sources import files_behind

Fingerprint = dict[str, str]
_MOST_FILES = 10_000  # of a folder that an option names
_DOTTED = re.compile(r"\w+([.:]\w+)+")
_NOT_CODE = ("__doc__", "__dict__", "__weakref__", "__firstlineno__", "__slotnames__", "_abc_impl")


class Fingerprints:
    """For one look at the disk. Nothing is read twice."""

    def __init__(self, output: str) -> None:
        # A folder that holds the run itself changes with every episode.
        self.own = absolute_path(output).resolve()
        self.of_target, self.of_text = cache(self._of_target), cache(self._of_text)
        self.digest = cache(_digest)

    def of(self, config: Any, identity: dict[str, Any]) -> Fingerprint:
        texts = *_options(identity), *rules_of(config.domain).inputs(config)
        found = [*map(self.of_target, targets_of(config)), *map(self.of_text, texts)]
        return {name: digest for own in found for name, digest in own.items()}

    def _of_target(self, name: str) -> Fingerprint:
        spec = targets.spec_of(name)
        modules = [] if targets.travels(name) else [name.partition(":")[0]]
        found = {}
        if spec or targets.travels(name):
            held = (spec.entry_point, spec.kwargs, spec.max_episode_steps) if spec else None
            modules += (
                [spec.entry_point.partition(":")[0]] if held and isinstance(held[0], str) else []
            )
            text = "\0".join(_described(held or targets.resolve(name), set(), modules))
            # Another Python compiles the same text to other bytes.
            found[name] = f"{sys.implementation.cache_tag} {_digest_of(text)}"
        return found | self._of_modules(modules)

    def _of_text(self, text: str) -> Fingerprint:
        if os.path.isfile(path := absolute_path(text)):
            return {text: self.digest(path)}
        is_folder = text and os.path.isdir(path)
        if is_folder and not any(p.is_relative_to(path.resolve()) for p in (self.own, Path.cwd())):
            files = itertools.islice(_files_in(path), _MOST_FILES)
            listed = [(str(file.relative_to(path)), self.digest(file)) for file in files]
            return {text: _digest_of(repr(listed))}
        return self._of_modules([text.partition(":")[0]]) if _DOTTED.fullmatch(text) else {}

    def _of_modules(self, names: list[str]) -> Fingerprint:
        return {name: self.digest(path) for name, path in files_behind(names).items()}


def changed(before: Fingerprint, now: Fingerprint) -> list[str]:
    """The names of what is different or gone."""

    def differs(old: str, new: str) -> bool:
        return old != new and (not new or old.rpartition(" ")[0] == new.rpartition(" ")[0])

    return sorted(name for name, digest in before.items() if differs(digest, now.get(name, "")))


def _options(value: Any, is_option: bool = False) -> Iterator[str]:
    if isinstance(value, str) and is_option:
        yield value
    elif isinstance(value, dict):
        for key, part in value.items():
            yield from _options(part, is_option or key == "options")
    elif isinstance(value, list):
        for part in value:
            yield from _options(part, is_option)


def _files_in(folder: Path) -> Iterator[Path]:
    for place, below, names in os.walk(folder):
        below[:] = sorted(name for name in below if name != "__pycache__" and name[0] != ".")
        yield from filter(Path.is_file, (Path(place, name) for name in sorted(names)))


def _digest(path: Path) -> str:
    with suppress(OSError), path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
    return "unreadable"


def _digest_of(text: str) -> str:
    return hashlib.sha256(text.encode(errors="replace")).hexdigest()


def _described(value: Any, seen: set[int], modules: list[str]) -> Iterator[str]:
    """What a class or a function of a script or a notebook does and reads, without its place in the
    file or the rest of that. What it takes from modules is added to `modules`."""
    parts: Any = ()
    if isinstance(value, str | bytes | int | float | complex | None | np.generic):
        yield repr(value)
    elif isinstance(value, set | frozenset):
        yield from sorted("".join(_described(item, seen, modules)) for item in value)
    elif isinstance(value, tuple):
        parts = value
    elif id(value) in seen:
        return
    elif isinstance(value, ModuleType):
        modules.append(value.__name__)
    elif isinstance(value, CodeType):
        parts = value.co_code, value.co_names, value.co_consts
    elif isinstance(value, type | FunctionType) and not _is_loose(value):
        modules.append(value.__module__)
        yield value.__qualname__
    elif isinstance(value, FunctionType):
        read = [value.__globals__.get(name) for name in _names_in(value.__code__)]
        held = [cell.cell_contents for cell in value.__closure__ or ()]
        parts = value.__code__, value.__defaults__, value.__kwdefaults__, *read, *held
    elif isinstance(value, type):
        parts = *value.__bases__, *(p for name, p in vars(value).items() if name not in _NOT_CODE)
    elif isinstance(value, list | dict):
        parts = [*value.keys(), *value.values()] if isinstance(value, dict) else value
    elif isinstance(value, partial):
        parts = value.func, value.args, value.keywords
    elif hasattr(type(value), "__array__"):
        with suppress(Exception):  # of a library that will not hand it over
            array = np.asarray(value)
            yield "" if array.dtype.hasobject else hashlib.sha256(array.tobytes()).hexdigest()
    else:  # such as a property, or a function under jax.jit
        inner = [getattr(value, name, None) for name in ("__wrapped__", "fget")]
        parts = type(value), *(f for f in inner if callable(f))
    if parts and not isinstance(value, tuple):
        seen.add(id(value))
    for part in parts:
        yield from _described(part, seen, modules)


def _is_loose(value: Any) -> bool:
    return value.__module__ in ("__main__", None) or "<" in value.__qualname__


def _names_in(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        yield from _names_in(constant) if isinstance(constant, CodeType) else ()
