"""A user's classes and functions by name, those that no other process could import included."""

import sys
from collections.abc import Iterable
from pkgutil import resolve_name
from types import ModuleType
from typing import Any

import cloudpickle

from rakempc.platform.errors import Refusal

_known: dict[str, Any] = {}


def name_of(target: Any) -> str:
    """The name under which `resolve` finds it from now on."""
    name = f"{target.__module__}.{target.__qualname__}".replace("<", "").replace(">", "")
    _known.pop(name, None)
    try:
        is_importable = resolve_name(name) is target
    except (ImportError, AttributeError, ValueError):
        is_importable = False
    if not is_importable:
        _known[name] = target
    return name


def resolve(name: str) -> Any:
    return _known[name] if name in _known else resolve_name(name)


def pickled(names: Iterable[str]) -> dict[str, bytes]:
    """Those that must travel to the actors as they are."""
    found = {}
    for name in names:
        if name in _known or _is_main(name):
            try:
                found[name] = cloudpickle.dumps(resolve(name))
            except Exception as error:  # whatever its globals hold
                raise Refusal(
                    f"{name} cannot be sent to the actors: {error}. Define it in a module"
                ) from None
    return found


def adopt(pickles: dict[str, bytes]) -> None:
    _known.update({name: cloudpickle.loads(content) for name, content in pickles.items()})


def modules_of(name: str) -> list[str]:
    """Where to begin the search for the files that it needs. Of `__main__`, what that imported."""
    if not _is_main(name):
        return [name.partition(":")[0]]
    homes = (
        value.__name__ if isinstance(value, ModuleType) else getattr(value, "__module__", None)
        for value in list(vars(sys.modules["__main__"]).values())
    )
    return [home for home in homes if isinstance(home, str) and home != "__main__"]


def _is_main(name: str) -> bool:
    return name.startswith(("__main__.", "__main__:"))
