"""A user's classes and functions by name, those that no other process could import included."""

import inspect
import re
import sys
from collections.abc import Iterable
from functools import partial
from importlib import import_module
from pkgutil import resolve_name
from types import ModuleType
from typing import Any

import cloudpickle

from rakempc.experiments.config.groups import nearest
from rakempc.platform.errors import Refusal

_METHODS = {"env": ("reset", "step"), "policy": ("reset", "act")}
_known: dict[str, Any] = {}


def is_env_id(name: str) -> bool:
    """As gymnasium writes them, such as `Pendulum-v1` or `module:Space/Name-v0`."""
    return bool(re.fullmatch(r"([\w.]+:)?([\w-]+/)?[\w.-]+-v\d+", name))


def name_of(target: Any, if_lambda: str = "lambda") -> str:
    """The name under which `resolve` finds it from now on."""
    own = target.__qualname__.replace("<lambda>", if_lambda)
    name = f"{target.__module__}.{own}".replace("<", "").replace(">", "")
    _known.pop(name, None)
    try:
        is_importable = resolve_name(name) is target
    except (ImportError, AttributeError, ValueError):
        is_importable = False
    if not is_importable:
        _known[name] = target
    return name


def resolve(name: str) -> Any:
    if name in _known:
        return _known[name]
    if is_env_id(name):
        return partial(resolve_name("gymnasium.make"), name)
    return resolve_name(name)


def require(key: str, name: str, options: dict[str, Any] | None) -> Any:
    """The class or function that `key` names, if it can be found and takes those options."""
    try:
        target = resolve(name)
    except Exception as error:  # importing runs the user's code
        cause = error.__cause__ or error
        raise Refusal(f"{key}._target_: cannot import {name}: {cause}".splitlines()[0]) from None
    if not callable(target):
        raise Refusal(f"{key}._target_: names a {type(target).__name__}, not a class or function")
    for method in _METHODS.get(key, ()) if isinstance(target, type) else ():
        if not hasattr(target, method):
            raise Refusal(f"{key}._target_: {name} has no method `{method}`")
    if options is not None:
        require_options(key, target, options)
    return target


def require_options(key: str, target: Any, options: dict[str, Any]) -> None:
    try:
        signature = inspect.signature(target)
    except ValueError:  # compiled code need not say what it takes
        return
    valid = list(signature.parameters)
    takes_any = any(p.kind is p.VAR_KEYWORD for p in signature.parameters.values())
    if not takes_any and (unknown := [name for name in options if name not in valid]):
        hint = f"did you mean {nearest(unknown[0], valid)}?" if valid else "there are none"
        raise Refusal(f"{key}.options.{unknown[0]}: unknown option; {hint}")
    try:
        signature.bind(**options)
    except TypeError as error:
        raise Refusal(f"{key}.options: {error}") from None


def called(target: Any, options: dict[str, Any]) -> Any:
    """A whole number becomes a float where one is expected, since only floats change without a
    recompile."""
    arguments = dict(options)
    for name, parameter in inspect.signature(target).parameters.items() if options else ():
        takes_float = isinstance(parameter.default, float) or re.search(
            r"^(<class '|typing.Optional\[)?float\b", str(parameter.annotation)
        )
        if takes_float and type(arguments.get(name)) is int:
            arguments[name] = float(arguments[name])
    return target(**arguments)


def cause_of(error: BaseException) -> str:
    """What a user's code raised, in one line."""
    return f"{type(error).__name__}: {error}".splitlines()[0]


def pickled(names: Iterable[str]) -> dict[str, bytes]:
    """Those that must travel to the actors as they are."""
    found = {}
    for name in names:
        if (spec := spec_of(name)) or travels(name):
            try:
                found[name] = cloudpickle.dumps(spec or resolve(name))
            except Exception as error:  # whatever its globals hold
                raise Refusal(
                    f"{name} cannot be sent to the actors: {error}. Define it in a module"
                ) from None
    return found


def adopt(pickles: dict[str, bytes]) -> None:
    for name, content in pickles.items():
        found = cloudpickle.loads(content)
        if is_env_id(name) and isinstance(found.entry_point, str):
            # A package may skip registering its ids once it finds one of them there.
            import_module(found.entry_point.partition(":")[0])
        (resolve_name("gymnasium.registry") if is_env_id(name) else _known)[name] = found


def travels(name: str) -> bool:
    """Whether no other process could import it."""
    return name in _known or _is_main(name)


def modules_of(name: str) -> list[str]:
    """Where to begin the search for the files that it needs. Of `__main__`, what that imported."""
    if (spec := spec_of(name)) and ":" not in name:
        entry = spec.entry_point
        name = entry if isinstance(entry, str) else f"{getattr(entry, '__module__', 'gymnasium')}:"
    if not _is_main(name):
        return [name.partition(":")[0]]
    homes = (
        value.__name__ if isinstance(value, ModuleType) else getattr(value, "__module__", None)
        for value in list(vars(sys.modules["__main__"]).values())
    )
    return [home for home in homes if isinstance(home, str) and home != "__main__"]


def spec_of(name: str) -> Any:
    """Of an id that this process has registered, which an actor may not have."""
    return resolve_name("gymnasium.registry").get(name) if is_env_id(name) else None


def _is_main(name: str) -> bool:
    return name.startswith(("__main__.", "__main__:"))
