"""From overrides to a config: Hydra composes the groups, and OmegaConf applies the rest."""

import copy
from dataclasses import asdict
from pathlib import Path
from typing import Any, cast

from omegaconf import OmegaConf

from rakempc.conf.schema import CommonConfig, GymConfig, PolicyConfig
from rakempc.domains import GYM
from rakempc.experiments.config.hydra_groups import composed, is_custom
from rakempc.experiments.config.keys import assign, flattened, put, refusing, remove
from rakempc.experiments.config.overrides import ANY_VALUE, Overrides
from rakempc.experiments.config.shorthand import group_choices, spelt_out
from rakempc.platform.errors import Refusal

_DRIVING_POLICY = asdict(PolicyConfig())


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
                for key, value in spelt_out(tree, *given):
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
    choices, values = group_choices(dict(overrides), config_dir)
    tree = copy.deepcopy(composed(tuple(choices.items()), config_dir))
    if values.get("domain") == GYM:
        tree = _for_any_env(tree, choices)
    for key in [key for key in values if key.startswith("~")]:
        expected, found = values.pop(key), OmegaConf.select(tree, key[1:])
        remove(tree, key[1:])
        if expected is not ANY_VALUE and expected != found:
            raise Refusal(f"{key}: its value is {found}, not {expected}")
    for given in flattened(values, keep_empty=True):
        for key, value in spelt_out(tree, *given):
            assign(tree, key, value)
    return tree


def _for_any_env(tree: Any, choices: dict[str, str]) -> Any:
    """Hydra composes the keys of driving. This keeps those that any env has."""
    narrow = OmegaConf.structured(GymConfig)
    for group in choices.keys() - set(narrow):
        raise Refusal(f"{group}: is a setting of driving, and this env does not observe Scenes")
    if choices.get("env") != "custom" and not is_custom(tree.env):
        raise Refusal(f"domain: {GYM} needs an env of your own, or a registered id")
    if choices.get("policy") != "custom" and not is_custom(tree.policy):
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
