"""Composes the groups with Hydra, and applies the other overrides with OmegaConf."""

import copy
import warnings
from collections.abc import Iterator
from dataclasses import asdict
from functools import cache
from pathlib import Path
from typing import Any, cast

from hydra import compose, initialize_config_module
from hydra.core.config_store import ConfigStore
from hydra.core.global_hydra import GlobalHydra
from hydra.core.override_parser.types import Quote, QuotedString
from omegaconf import OmegaConf

from rakempc.conf.schema import (
    ADDED_TO_POLICY,
    ENV_SCHEMAS,
    GROUP_SCHEMAS,
    CommonConfig,
    Config,
    EnvConfig,
    GymConfig,
    MetricConfig,
    PartConfig,
    TrafficConfig,
    env_schema,
)
from rakempc.domains import GYM
from rakempc.experiments.config.groups import GROUPS, is_yaml, options_of, require_option
from rakempc.experiments.config.keys import PART, assign, escaped, flattened, put, refusing, remove
from rakempc.experiments.config.overrides import ANY_VALUE, Overrides
from rakempc.experiments.config.targets import is_env_id
from rakempc.platform.errors import Refusal

_store = ConfigStore.instance()
_store.store("base_config", Config)
for _name, _schema in ENV_SCHEMAS.items():
    _store.store(f"base_{_name}", _schema, group="env")
for _name, _node in GROUP_SCHEMAS.items():
    _store.store(f"base_{_name}", _node, group=_name)
# What is run, where that is not what the name says.
_BEHIND_THE_NAME = {"env": "story", "policy": "kind"}
_DEFAULTS = {"env": "cut_in", "policy": "tree"}
_DRIVING_POLICY = asdict(GROUP_SCHEMAS["policy"]())


def build_config(overrides: Overrides, config_dir: Path | None = None) -> Any:
    return Composer(overrides, config_dir).config({})


class Composer:
    """The configs of one sweep, which agree on such things as the time `now`."""

    def __init__(self, overrides: Overrides, config_dir: Path | None) -> None:
        self.overrides, self.config_dir = overrides, config_dir
        self.resolved: dict[str, Any] = {}
        self.patterns: dict[str, tuple[Any, CommonConfig]] = {}

    def config(self, chosen: Overrides) -> CommonConfig:
        """OmegaConf takes milliseconds over a whole config. So one that differs from an earlier
        one only in numbers, on which nothing else depends, is made from that."""
        numbers = {key: value for key, value in chosen.items() if type(value) in (int, float)}
        if (pattern := repr(chosen | dict.fromkeys(numbers, float))) in self.patterns:
            tree, config = self.patterns[pattern]
            config = copy.deepcopy(config)
            for given in numbers.items():
                for key, value in _spelt_out(tree, *given):
                    assign(tree, key, value)
                    put(config, key, OmegaConf.select(tree, key))
            return config
        tree = config_tree(self.overrides | chosen, self.config_dir)
        OmegaConf.get_cache(tree).update(self.resolved)
        with refusing():
            config = cast(CommonConfig, OmegaConf.to_object(tree))
        self.resolved.update(OmegaConf.get_cache(tree))
        if numbers and "${" not in str(tree):
            self.patterns[pattern] = tree, copy.deepcopy(config)
        return config


def config_tree(overrides: Overrides, config_dir: Path | None = None) -> Any:
    """Unresolved. Groups are chosen first, so `env.noise=2 env=merge` means what it says."""
    choices, values = _choices(dict(overrides), config_dir)
    tree = copy.deepcopy(composed(tuple(choices.items()), config_dir))
    if values.get("domain") == GYM:
        tree = _for_any_env(tree, choices)
    for key in [key for key in values if key.startswith("~")]:
        expected, found = values.pop(key), OmegaConf.select(tree, key[1:])
        remove(tree, key[1:])
        if expected is not ANY_VALUE and expected != found:
            raise Refusal(f"{key}: its value is {found}, not {expected}")
    for given in flattened(values, keep_empty=True):
        for key, value in _spelt_out(tree, *given):
            assign(tree, key, value)
    return tree


def _choices(values: Overrides, config_dir: Path | None) -> tuple[dict[str, str], Overrides]:
    choices = {}
    for group in GROUPS[1:]:
        if group in values:
            with refusing(group):
                choice = values.pop(group)
                choice = OmegaConf.create([choice])[0] if "${" in str(choice) else choice
            if group == "env" and is_yaml(choice):
                choice, values = _DEFAULTS[group], {"env.story": escaped(choice), **values}
            elif group in _DEFAULTS and _is_target(choice, options_of(group, config_dir)):
                choice, values = "custom", {f"{group}._target_": choice, **values}
            choices[group] = require_option(group, choice, config_dir)
        if group == "env" and "env.id" in values and choices.get(group, "custom") == "custom":
            values.setdefault("env._target_", "gymnasium.make")
        if (target := values.get(f"{group}._target_")) and group in _DEFAULTS:
            named = {f"{group}._target_": target, f"{group}.name": _short_name(str(target), values)}
            choices[group], values = "custom", named | values  # first, as other keys depend on it
    if (story := values.get("env.story")) and choices.get("env") != "custom":
        is_inline = str(story).startswith("{") and not is_yaml(story)
        values.setdefault("env.name", "story" if is_inline else Path(str(story)).stem)
    return choices, values


def _short_name(target: str, values: Overrides) -> str:
    if target in ("gymnasium.make", "gymnasium.make_vec"):
        target = str(values.get("env.id") or values.get("env.options.id") or target)
    return target.rpartition(":" if is_env_id(target) else ".")[2]


def _for_any_env(tree: Any, choices: dict[str, str]) -> Any:
    """Hydra composes the keys of driving. This keeps those that any env has."""
    narrow = OmegaConf.structured(GymConfig)
    for group in choices.keys() - set(narrow):
        raise Refusal(f"{group}: is a setting of driving, and this env does not observe Scenes")
    if choices.get("env") != "custom" and not _is_custom(tree.env):
        raise Refusal(f"domain: {GYM} needs an env of your own, or a registered id")
    if choices.get("policy") != "custom" and not _is_custom(tree.policy):
        raise Refusal(
            f"policy: {tree.policy.name} needs an env that observes Scenes, and this one does not. "
            "Name your own with policy=module.function, or wrap the env in SceneEnv(env, adapter)"
        )
    policy: Any = OmegaConf.to_container(tree.policy)
    for key in [key for key in policy if key not in narrow.policy]:
        if policy.pop(key) != _DRIVING_POLICY[key]:
            raise Refusal(f"policy.{key}: is a setting of driving; write policy.options.{key}")
    solver = OmegaConf.to_container(tree.solver) if "solver" in choices else {}
    narrow.env, narrow.cluster = tree.env, tree.cluster
    narrow.merge_with({"policy": policy, "solver": solver})
    return narrow


def _spelt_out(tree: Any, key: str, value: Any) -> Iterator[tuple[str, Any]]:
    """Options need no `options.` before them, and a part is chosen by its key alone."""
    group, _, rest = key.partition(".")
    first = rest.partition(".")[0]
    if group in _BEHIND_THE_NAME and rest and _is_custom(tree[group]):
        is_ours = first in list(tree[group]) and first not in ADDED_TO_POLICY
        yield key if is_ours else f"{group}.options.{rest}", value
    elif group == "metrics" and key == f"metrics.{first}" and value is None:
        tree.metrics.pop(first, None)
    elif group == "metrics" and first:
        tree.metrics.setdefault(first, MetricConfig())
        yield f"{key}._target_" if rest == first else key, value
    elif not (match := PART.fullmatch(key)):
        yield key, value
    else:
        part, rest = match.groups()
        if first == "terms" and (name := part.rpartition(".")[2]) not in tree.policy.terms:
            tree.policy.terms[name] = PartConfig()
        if rest:
            is_own = rest.partition(".")[0] in vars(PartConfig())
            yield key if is_own else f"{part}.options.{rest}", value
        elif value is None or "." in str(value) or ":" in str(value):
            yield f"{part}._target_", value
        elif value != {}:
            yield from ((f"{part}._target_", None), (f"{part}.name", value))


def _is_target(choice: Any, options: list[str]) -> bool:
    is_new = isinstance(choice, str) and choice not in options
    return is_new and ("." in choice.strip(".") or is_env_id(choice))


def _is_custom(group: Any) -> bool:
    return OmegaConf.is_interpolation(group, "_target_") or bool(group._target_)


@cache
def composed(choices: tuple[tuple[str, str], ...], config_dir: Path | None) -> Any:
    words = [f"{group}={_quoted(name)}" for group, name in choices]
    words += [f"hydra.searchpath=[{_quoted(f'file://{config_dir}')}]"] if config_dir else []
    own = {group: name for group, name in choices if name not in options_of(group)}
    outer = GlobalHydra.instance().hydra  # the caller may be a Hydra application itself
    GlobalHydra.instance().clear()
    try:
        with (
            initialize_config_module("rakempc.conf", version_base="1.3"),
            warnings.catch_warnings(),
        ):
            warnings.simplefilter("ignore", UserWarning)  # of a `defaults` list without `_self_`
            tree = compose("config", words)
        if not issubclass(OmegaConf.get_type(tree.env) or dict, tuple(ENV_SCHEMAS.values())):
            schema = env_schema(
                list(tree.env), EnvConfig if "_target_" in tree.env else TrafficConfig
            )
            tree.env = OmegaConf.merge(schema, tree.env)
    except Exception as error:  # YAML's, a codec's, OmegaConf's or Hydra's
        if not own:
            raise
        files = " or ".join(f"{config_dir}/{group}/{name}.yaml" for group, name in own.items())
        cause = " ".join(str(error.__cause__ or error).split("\n    full_key")[0].split())
        raise Refusal(f"{files}: {cause[:300]}") from None
    finally:
        GlobalHydra.instance().hydra = outer
    OmegaConf.set_struct(tree, False)  # which opens the options; a schema stays closed
    _name_the_options(tree, own)
    return tree


def _name_the_options(tree: Any, own: dict[str, str]) -> None:
    """A user's option goes by its file's name, unless it gives itself a new one."""
    for group in GROUPS[1:]:
        node, behind = tree[group], _BEHIND_THE_NAME.get(group, "")
        ours, what = options_of(group), node.get(behind) if behind in node else None
        if group not in own:
            node.update({behind: None} if what else {})
            continue
        if behind in node and not _is_custom(node):
            if node.name != what and {node.name, what} <= set(ours):
                raise Refusal(f"{group}={own[group]}: is both {node.name} and {what}; extend one")
            node[behind] = what or (
                node.name if node.name in set(ours) - {"custom"} else _DEFAULTS[group]
            )
        if node.name in ours and group != "sampling":  # whose name is the method
            node.name = escaped(own[group])


def _quoted(text: str) -> str:
    return QuotedString(escaped(text), Quote.single).with_quotes()
