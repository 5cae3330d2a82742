"""Composes the groups with Hydra, and applies the other overrides to the result."""

import copy
from functools import cache
from typing import Any

from hydra import compose, initialize_config_module
from hydra.core.config_store import ConfigStore
from hydra.core.global_hydra import GlobalHydra
from omegaconf import OmegaConf

from rakempc.experiments.config.groups import GROUPS, options_of, require_name
from rakempc.experiments.config.keys import assign, flattened
from rakempc.experiments.config.overrides import Overrides
from rakempc.experiments.config.schema import (
    ENV_SCHEMAS,
    GROUP_SCHEMAS,
    TWINS,
    Config,
    HighwayConfig,
)
from rakempc.platform.errors import Refusal

_store = ConfigStore.instance()
_store.store("base_config", Config)
for _name, _schema in ENV_SCHEMAS.items():
    _store.store(f"base_{_name}", _schema, group="env")
for _name, _node in GROUP_SCHEMAS.items():
    _store.store(f"base_{_name}", _node, group=_name)


def build_config(overrides: Overrides) -> Config:
    """Groups are chosen first, so `env.noise=2 env=merge` means what it says."""
    choices, values = {}, dict(overrides)
    for group in GROUPS[1:]:
        if group in values:
            choice = values.pop(group)
            if group in ("env", "policy") and isinstance(choice, str) and "." in choice.strip("."):
                choice, values = "custom", {f"{group}._target_": choice, **values}
            choices[group] = require_name(group, choice, options_of(group))
        if values.get(f"{group}._target_") and group in ("env", "policy"):
            choices[group] = "custom"
            values.setdefault(f"{group}.name", str(values[f"{group}._target_"]).rpartition(".")[2])
    config = copy.deepcopy(_composed(tuple(choices.items())))
    for key, value in flattened(values, keep_empty=True):
        group, _, rest = key.partition(".")
        if (
            choices.get(group) == "custom"
            and rest
            and not hasattr(getattr(config, group), rest.partition(".")[0])
        ):
            key = f"{group}.options.{rest}"
        assign(config, key, value)
    if isinstance(config.env, HighwayConfig):
        _join_twins(config, dict(flattened(values)))
    return config


def _join_twins(config: Config, given: dict[str, Any]) -> None:
    for name in TWINS:
        if name in config.env.options:
            key, ours = f"env.{name}", getattr(config.env, name)
            assign(config, key, config.env.options[name])
            if key in given and getattr(config.env, name) != ours:
                raise Refusal(
                    f"{key}: is {ours}, but env.options.{name} is {config.env.options[name]}"
                )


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
