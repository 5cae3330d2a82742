"""The composed config as `--cfg job` prints it, which is an experiment file again."""

from dataclasses import asdict
from pathlib import Path
from typing import Any

from omegaconf import OmegaConf

from rakempc.conf.schema import ADDED_TO_POLICY
from rakempc.experiments.config.compose import config_tree
from rakempc.experiments.config.groups import GROUPS
from rakempc.experiments.config.keys import escaped, flattened, refusing
from rakempc.experiments.config.overrides import Axis, Overrides
from rakempc.experiments.config.own_env import with_domain
from rakempc.experiments.config.points import Point
from rakempc.platform.errors import Refusal


def as_yaml(overrides: Overrides, config_dir: Path | None, resolve: bool) -> str:
    """Of a swept group it shows only the keys that were given, as the rest differ by point."""
    overrides = with_domain(overrides, config_dir)
    axes = {key: value.values for key, value in overrides.items() if isinstance(value, Axis)}
    for key in [key for key, values in axes.items() if not values]:
        raise Refusal(f"{key}: the sweep has no values")
    tree = config_tree(overrides | {key: values[0] for key, values in axes.items()}, config_dir)
    with refusing():
        shown: Any = OmegaConf.to_container(tree, resolve=resolve)
        for name in ADDED_TO_POLICY if shown["policy"]["_target_"] else ():
            shown["policy"].pop(name, None)
        for key in axes:
            *path, last = key.split(".")
            owner = shown
            for name in path:
                owner = owner.get(name, {})
            owner.pop(last, None) or owner.get("options", {}).pop(last, None)
        for key, value in flattened(overrides):
            if key.partition(".")[0] in set(GROUPS) & set(axes) and key not in axes:
                shown[key] = (
                    OmegaConf.select(tree, key) if resolve and "${" in str(value) else value
                )
    shown.pop("sweep")
    return OmegaConf.to_yaml(shown | ({"sweep": axes} if axes else {}))


def experiment_file(point: Point) -> str:
    """It holds every key, and so needs no other file and outlives a change of the defaults."""
    shown = escaped(point.identity) | {"seed": point.config.seed, "episodes": point.episodes}
    if metrics := point.config.metrics:
        shown["metrics"] = escaped({name: asdict(metric) for name, metric in metrics.items()})
    for name in ADDED_TO_POLICY if shown["policy"]["_target_"] else ():
        shown["policy"].pop(name, None)
    return OmegaConf.to_yaml(shown)
