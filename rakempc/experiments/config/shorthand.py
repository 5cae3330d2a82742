"""The short ways to write a key, such as `policy=module.Class` or `env=Pendulum-v1`."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from omegaconf import OmegaConf

from rakempc.conf.schema import ADDED_TO_POLICY, MetricConfig, PartConfig
from rakempc.experiments.config.groups import GROUPS, is_yaml, options_of, require_option
from rakempc.experiments.config.hydra_groups import BEHIND_THE_NAME, DEFAULTS, is_custom
from rakempc.experiments.config.keys import PART, escaped, refusing
from rakempc.experiments.config.overrides import Overrides
from rakempc.experiments.config.targets import is_env_id


def group_choices(values: Overrides, config_dir: Path | None) -> tuple[dict[str, str], Overrides]:
    choices = {}
    for group in GROUPS[1:]:
        if group in values:
            with refusing(group):
                choice = values.pop(group)
                choice = OmegaConf.create([choice])[0] if "${" in str(choice) else choice
            if group == "env" and is_yaml(choice):
                choice, values = DEFAULTS[group], {"env.story": escaped(choice), **values}
            elif group in DEFAULTS and _is_target(choice, options_of(group, config_dir)):
                choice, values = "custom", {f"{group}._target_": choice, **values}
            choices[group] = require_option(group, choice, config_dir)
        if group == "env" and "env.id" in values and choices.get(group, "custom") == "custom":
            values.setdefault("env._target_", "gymnasium.make")
        if (target := values.get(f"{group}._target_")) and group in DEFAULTS:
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


def spelt_out(tree: Any, key: str, value: Any) -> Iterator[tuple[str, Any]]:
    """Options need no `options.` before them, and a part is chosen by its key alone."""
    group, _, rest = key.partition(".")
    first = rest.partition(".")[0]
    if group in BEHIND_THE_NAME and rest and is_custom(tree[group]):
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
