"""Has Hydra compose one option of each group, a user's own among them."""

import warnings
from functools import cache
from pathlib import Path
from typing import Any

from hydra import compose, initialize_config_module
from hydra.core.config_store import ConfigStore
from hydra.core.global_hydra import GlobalHydra
from hydra.core.override_parser.types import Quote, QuotedString
from omegaconf import OmegaConf

from rakempc.conf.schema import (
    ENV_SCHEMAS,
    GROUP_SCHEMAS,
    Config,
    EnvConfig,
    TrafficConfig,
    env_schema,
)
from rakempc.experiments.config.groups import GROUPS, options_of
from rakempc.experiments.config.keys import escaped
from rakempc.platform.errors import Refusal

_store = ConfigStore.instance()
_store.store("base_config", Config)
for _name, _schema in ENV_SCHEMAS.items():
    _store.store(f"base_{_name}", _schema, group="env")
for _name, _node in GROUP_SCHEMAS.items():
    _store.store(f"base_{_name}", _node, group=_name)
# What is run, where that is not what the name says.
BEHIND_THE_NAME = {"env": "story", "policy": "kind"}
DEFAULTS = {"env": "cut_in", "policy": "tree"}


def is_custom(group: Any) -> bool:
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
        node, behind = tree[group], BEHIND_THE_NAME.get(group, "")
        ours, what = options_of(group), node.get(behind) if behind in node else None
        if group not in own:
            node.update({behind: None} if what else {})
            continue
        if behind in node and not is_custom(node):
            if node.name != what and {node.name, what} <= set(ours):
                raise Refusal(f"{group}={own[group]}: is both {node.name} and {what}; extend one")
            node[behind] = what or (
                node.name if node.name in set(ours) - {"custom"} else DEFAULTS[group]
            )
        if node.name in ours and group != "sampling":  # whose name is the method
            node.name = escaped(own[group])


def _quoted(text: str) -> str:
    return QuotedString(escaped(text), Quote.single).with_quotes()
