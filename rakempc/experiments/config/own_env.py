"""Builds a user's env, and finds out from it which domain the experiment is of."""

from contextlib import closing, suppress
from pathlib import Path
from typing import Any

from omegaconf import OmegaConf

from rakempc import domains
from rakempc.conf.schema import EnvConfig
from rakempc.experiments.config import targets
from rakempc.experiments.config.compose import config_tree
from rakempc.experiments.config.groups import require_name
from rakempc.experiments.config.keys import refusing
from rakempc.experiments.config.overrides import Axis, Overrides
from rakempc.platform.cards import keep_off_the_gpu
from rakempc.platform.errors import Refusal

_NEEDED = ("reset", "step", "observation_space", "action_space")
_CHOOSING = ("env", "env._target_", "env.id")


def make_env(config: EnvConfig) -> Any:
    """An env or a vector env. The target may also return a registered id."""
    env = targets.resolve(str(config._target_))(**config.options)
    if isinstance(env, str):
        env = targets.resolve("gymnasium.make")(env)
    if missing := [name for name in _NEEDED if not hasattr(env, name)]:
        raise TypeError(f"it gives a {type(env).__name__}, which has no `{missing[0]}`")
    return env


def require_env(config: EnvConfig) -> Any:
    targets.require("env", str(config._target_), config.options)
    try:
        return make_env(config)
    except Exception as error:  # the user's code
        raise Refusal(f"env: {config.name} cannot be built: {targets.cause_of(error)}") from error


def domain_of(config: EnvConfig) -> str:
    with closing(require_env(config)) as env:
        return next(name for name in domains.NAMES if domains.named(name).claims(env))


def with_domain(overrides: Overrides, config_dir: Path | None) -> Overrides:
    """With the key `domain`, if its envs are not of the default one."""
    if isinstance(given := overrides.get("domain"), Axis):
        raise Refusal("domain: is the same for a whole run and cannot be swept")
    if given is not None:
        require_name("domain", given, domains.NAMES)
        return overrides
    first = {
        key: next(iter(value.values), None) if isinstance(value, Axis) else value
        for key, value in overrides.items()
    }
    swept = [key for key in _CHOOSING if isinstance(overrides.get(key), Axis)]
    others = [first | {key: value} for key in swept for value in overrides[key].values[1:]]
    found = {_domain_in(keys, config_dir) for keys in (first, *others)}
    if len(found) > 1:
        raise Refusal("env: some observe Scenes and some do not, so run them into two folders")
    return overrides if found == {domains.DEFAULT} else overrides | {"domain": found.pop()}


def _domain_in(overrides: Overrides, config_dir: Path | None) -> str:
    if (env := _env_in(overrides, config_dir)) is None or not env._target_:
        return domains.DEFAULT
    keep_off_the_gpu()
    try:
        targets.resolve(env._target_)
    except Exception:  # the preflight says why, and `--cfg job` needs no module
        return domains.DEFAULT
    try:
        return domain_of(env)
    except Refusal as refusal:
        is_joined = overrides.get("cluster.address") or overrides.get("cluster") == "joined"
        if is_joined and refusal.__cause__:  # its nodes may have what this machine lacks
            return domains.DEFAULT
        raise


def _env_in(overrides: Overrides, config_dir: Path | None) -> EnvConfig | None:
    """Its own keys say what it is, unless they refer to others, which only a domain can read."""
    own = {key: value for key, value in overrides.items() if key.lstrip("~").split(".")[0] == "env"}
    for keys in (own, *(overrides | {"domain": name} for name in domains.NAMES)):
        with suppress(Refusal), refusing():
            env: Any = OmegaConf.to_object(config_tree(keys, config_dir).env)
            return env
    return None
