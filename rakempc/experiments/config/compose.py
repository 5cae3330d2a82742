"""Composes the groups with Hydra, and sets single keys with errors that name them."""

import copy
import dataclasses
import math
import types
from functools import cache
from typing import Any, get_args, get_origin, get_type_hints

from hydra import compose, initialize_config_module
from hydra.core.config_store import ConfigStore
from hydra.core.global_hydra import GlobalHydra
from omegaconf import OmegaConf

from rakempc.experiments.config.groups import GROUPS, nearest, options_of
from rakempc.experiments.config.schema import ENV_SCHEMAS, GROUP_SCHEMAS, Config
from rakempc.experiments.config.sources import Settings, flattened
from rakempc.platform.errors import Refusal

_store = ConfigStore.instance()
_store.store("base_config", Config)
for _name, _schema in ENV_SCHEMAS.items():
    _store.store(f"base_{_name}", _schema, group="env")
for _name, _node in GROUP_SCHEMAS.items():
    _store.store(f"base_{_name}", _node, group=_name)


def build_config(settings: Settings) -> Config:
    """Groups are chosen first, so `env.noise=2 env=merge` means what it says."""
    choices, values = {}, dict(settings)
    for group in GROUPS[1:]:
        if group in values:
            choice = values.pop(group)
            if group in ("env", "policy") and isinstance(choice, str) and "." in choice.strip("."):
                choice, values = "custom", {f"{group}._target_": choice, **values}
            choices[group] = require_option(group, choice)
        if values.get(f"{group}._target_") and group in ("env", "policy"):
            choices[group] = "custom"
            values.setdefault(f"{group}.name", str(values[f"{group}._target_"]).rpartition(".")[2])
    config = copy.deepcopy(_composed(tuple(choices.items())))
    for key, value in flattened(values):
        group, _, rest = key.partition(".")
        if (
            choices.get(group) == "custom"
            and rest
            and not hasattr(getattr(config, group), rest.partition(".")[0])
        ):
            key = f"{group}.options.{rest}"
        assign(config, key, value)
    return config


def require_option(group: str, choice: Any) -> str:
    options = options_of(group)
    if choice not in options:
        raise Refusal(
            f"{group}: unknown name {choice!r}; did you mean {nearest(str(choice), options)}? "
            f"(choices: {', '.join(options)})"
        )
    return choice


@cache
def _composed(choices: tuple[tuple[str, str], ...]) -> Config:
    outer = GlobalHydra.instance().hydra  # the caller may be a Hydra application itself
    GlobalHydra.instance().clear()
    try:
        with initialize_config_module("rakempc.conf", version_base="1.3"):
            composed = compose("config", [f"{group}={name}" for group, name in choices])
    finally:
        GlobalHydra.instance().hydra = outer
    return OmegaConf.to_object(composed)  # type: ignore[return-value]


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
        keys = [*GROUPS, *(name for name, _ in flattened(dataclasses.asdict(config))), "sweep"]
        where = f" for env={config.env.name}" if key.startswith("env.") else ""
        raise Refusal(f"{key}: unknown key{where}; did you mean {nearest(key, keys)}?")
    setattr(owner, last, _converted(key, value, hint))


def lookup(config: Config, key: str) -> Any:
    """The value of a key, or the name of a group. None if this config has no such key."""
    value: Any = config
    for part in key.split("."):
        if isinstance(value, dict):
            value = value.get(part)
        else:
            value = getattr(value, part, getattr(value, "options", {}).get(part))
    return value.name if key in GROUPS else value


@cache
def _hints(schema: Any) -> dict[str, Any]:
    return get_type_hints(schema)


def _converted(key: str, value: Any, hint: Any) -> Any:
    if isinstance(hint, types.UnionType):
        return None if value is None else _converted(key, value, get_args(hint)[0])
    if get_origin(hint) is list and isinstance(value, list):
        return [_converted(key, item, get_args(hint)[0]) for item in value]
    if hint is str and isinstance(value, str | int | float):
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
