"""Reads and sets dotted keys, with errors that name them."""

import dataclasses
import math
import types
from collections.abc import Iterator
from functools import cache
from typing import Any, get_args, get_origin, get_type_hints

from rakempc.experiments.config.groups import GROUPS, nearest
from rakempc.experiments.config.schema import Config
from rakempc.platform.errors import Refusal


def assign(config: Config, key: str, value: Any) -> None:
    owner: Any = config
    *path, last = key.split(".")
    for part in path:
        owner = (
            owner.setdefault(part, {}) if isinstance(owner, dict) else getattr(owner, part, None)
        )
    if isinstance(owner, dict) and path[0] != "sweep":
        owner[last] = value
        return
    hint = _hints(owner.__class__).get(last) if hasattr(owner, "__dataclass_fields__") else None
    if hint is None or key == "sweep":
        keys = [name for name, _ in flattened(dataclasses.asdict(config))]
        keys += [] if path else [*GROUPS, "sweep"]
        where = f" for env={config.env.name}" if key.startswith("env.") else ""
        raise Refusal(f"{key}: unknown key{where}; did you mean {nearest(key, keys)}?")
    if value == {} and (dataclasses.is_dataclass(hint) or get_origin(hint) is dict):
        return
    setattr(owner, last, _converted(key, value, hint))


def lookup(config: Config | dict[str, Any], key: str) -> Any:
    """The value of a key, or the name of a group, in a config or in its stored form.

    An option is also found without `options.` before it. None if there is no such key.
    """
    value: Any = config
    for part in f"{key}.name".split(".") if key in GROUPS else key.split("."):
        fields = _fields(value)
        value = fields.get(part, _fields(fields.get("options")).get(part))
    return dataclasses.asdict(value) if hasattr(value, "__dataclass_fields__") else value


def _fields(value: Any) -> dict[str, Any]:
    return value if isinstance(value, dict) else getattr(value, "__dict__", {})


@cache
def _hints(schema: Any) -> dict[str, Any]:
    return get_type_hints(schema)


def _converted(key: str, value: Any, hint: Any) -> Any:
    if isinstance(hint, types.UnionType):
        return None if value is None else _converted(key, value, get_args(hint)[0])
    if get_origin(hint) is list and isinstance(value, list):
        return [_converted(key, item, get_args(hint)[0]) for item in value]
    if hint is str and isinstance(value, str | int | float) and "\0" not in str(value):
        return str(value)
    if hint is bool and str(value).lower() in ("true", "yes", "on", "false", "no", "off"):
        return str(value).lower() in ("true", "yes", "on")
    if (
        hint in (int, float)
        and isinstance(value, str | int | float)
        and not isinstance(value, bool)
    ):
        try:
            number = float(value)
        except (ValueError, OverflowError):
            number = math.nan
        if hint is float and math.isfinite(number):
            return number
        if number.is_integer():
            return value if isinstance(value, int) else int(number)
    wanted = {
        int: "a whole number",
        float: "a finite number",
        bool: "true or false",
        str: "text",
        list: "a list",
    }
    raise Refusal(
        f"{key}: must be {wanted.get(get_origin(hint) or hint, 'a mapping of keys')}, "
        f"got {str(value)[:80]!r}"
    )


def flattened(
    mapping: dict[Any, Any], prefix: str = "", keep_empty: bool = False
) -> Iterator[tuple[str, Any]]:
    """Dotted keys and their values. Input keeps its empty mappings, whose keys may be misspelt."""
    for key, value in mapping.items():
        if isinstance(value, dict) and (value or not keep_empty):
            yield from flattened(value, f"{prefix}{key}.", keep_empty)
        else:
            yield f"{prefix}{key}", value
