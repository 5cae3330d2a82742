"""The checks, parts, story and sampling of a driving config, as an experiment asks for them."""

from collections.abc import Collection
from contextlib import suppress
from pathlib import Path

from omegaconf import OmegaConf

from rakempc.conf.schema import RECORDED, ArgoverseConfig, Config, HighwayConfig, SumoConfig
from rakempc.driving.config.checks import check
from rakempc.driving.config.files import existing_file, scenario_files, scenario_folders
from rakempc.driving.config.parts import (
    ORACLE,
    drivers_of,
    kind_of,
    parts_of,
    settle_parts,
    settle_story,
)
from rakempc.driving.config.sampling import require_small_pilot, settle_sampling
from rakempc.driving.config.tree import KEYS_OF, settle_tree, shape_of
from rakempc.experiments.config.groups import options_of
from rakempc.experiments.config.keys import PART, assign, escaped, lookup
from rakempc.experiments.config.rules import Rules, Unused
from rakempc.mpc.settings import AUTO, BRANCHING_KINDS, COMB, FAN, KINDS
from rakempc.platform.errors import Refusal
from rakempc.platform.paths import absolute_path

_FOR_EVERY_POLICY = (
    *("policy.name", "policy._target_", "policy.kind", "policy.seen_users"),
    "solver.deadline_ms",
)
# The policies that a key does something for, unless that is all of our MPC policies.
_ONLY_FOR = {
    "policy.alpha": ("cvar", "nested_cvar"),
    **dict.fromkeys(("tree.shape", *KEYS_OF[COMB]), BRANCHING_KINDS),
    "policy.options": ("idm",),
    **dict.fromkeys(("policy.branching", "tree.width", "tree.max_nodes"), BRANCHING_KINDS),
    **dict.fromkeys(("policy.model.branch_leeway", "policy.model.reaction_time"), BRANCHING_KINDS),
    **dict.fromkeys(("tree.depth", "policy.model.branch_reach"), (*BRANCHING_KINDS, "robust")),
    **{
        f"policy.model.{name}": (*BRANCHING_KINDS, "robust", "guarded")
        for name in ("guard_time", "guard_fade", "likely_share")
    },
}


class DrivingRules(Rules):
    def settle(self, config: Config, given: Collection[str], config_dir: Path | None) -> Unused:
        if isinstance(config.env, HighwayConfig):
            _adopt_highway_options(config.env, given)
        check(config)
        unused = settle_parts(config) | settle_tree(config, given) | settle_sampling(config)
        settle_story(config.env, config_dir)
        if isinstance(env := config.env, RECORDED):
            env.path = str(absolute_path(str(env.path)))
        if isinstance(env, SumoConfig):
            env.network = env.network and existing_file("env.network", env.network)
            env.demand = [existing_file("env.demand", name) for name in env.demand]
            env.additional = [existing_file("env.additional", name) for name in env.additional]
        return unused

    def check_episodes(self, config: Config, episodes: int) -> None:
        require_small_pilot(config, episodes)

    def files(self, config: Config) -> list[Path]:
        listed = scenario_folders if isinstance(config.env, ArgoverseConfig) else scenario_files
        path = getattr(config.env, "path", None)
        return listed(Path(path), "env.path") if path else []

    def inputs(self, config: Config) -> list[str]:
        if not isinstance(env := config.env, SumoConfig):
            return []
        return [name for name in (env.network, *env.demand, *env.additional) if name]

    def marks(self, config: Config) -> list[str]:
        return [ORACLE] * (config.policy.predictor.name == ORACLE)

    def targets(self, config: Config) -> list[str | None]:
        parts = [part._target_ for part in parts_of(config.policy).values()]
        return [*parts, *drivers_of(config.env), getattr(config.env, "scenario", None)]

    def has_effect(self, key: str, config: Config, searched: list[str]) -> bool:
        if key.partition(".")[0] not in ("policy", "tree", "solver") or key in _FOR_EVERY_POLICY:
            return True
        if (kind := kind_of(config.policy)) is None:
            group, name = key.split(".")[:2]
            return group == "policy" and name not in ("alpha", "weights", "model")
        part = PART.fullmatch(key)
        owner = part[1] if part and part[2] not in (None, "name", "_target_") else None
        if owner and owner not in searched and not lookup(config, f"{owner}._target_"):
            return False
        if kind in BRANCHING_KINDS and key in _unused_by_the_shape(config, searched):
            return False
        if (key, kind) == ("tree.depth", "nominal"):
            return not searched  # it moves only the times of its steps, which is not worth a search
        kinds = (kinds for own, kinds in _ONLY_FOR.items() if f"{key}.".startswith(f"{own}."))
        return kind in next(kinds, KINDS)

    def taker_of(self, key: str, config: Config) -> str:
        if kind_of(config.policy) == "idm":
            return "rakempc.mpc.policies.idm_policy.IdmPolicy"
        part = None if config.policy._target_ else PART.fullmatch(key)
        return lookup(config, f"{part[1] if part else 'policy'}._target_")


def _unused_by_the_shape(config: Config, searched: list[str]) -> tuple[str, ...]:
    """A search over a fan's key makes the tree a fan, as setting it would."""
    is_fan = (shape := shape_of(config)) == FAN or set(searched) & set(KEYS_OF[FAN])
    if "tree.shape" in searched or (shape == AUTO and not is_fan):
        return ()
    return KEYS_OF[COMB if is_fan and kind_of(config.policy) != "nested_cvar" else FAN]


def _adopt_highway_options(env: HighwayConfig, given: Collection[str]) -> None:
    """A few of highway-env's options are keys of ours too, and the two must agree."""
    if not (env.options or "env.scenario" in given or env.name not in options_of("env")):
        return
    from rakempc.envs.highway.env import registered  # which loads highway-env
    from rakempc.envs.highway.options import TWINS

    with suppress(Exception):  # the preflight says why
        for name, value in registered(env.scenario)[1].items():
            if name in TWINS:
                is_given = f"env.{name}" in given
                env.options.setdefault(name, getattr(env, name) if is_given else value)
    typed = OmegaConf.create({"env": HighwayConfig()})
    for name in (name for name in TWINS if name in env.options):
        key, ours = f"env.{name}", getattr(env, name)
        assign(typed, key, escaped(env.options[name]))
        setattr(env, name, typed.env[name])
        if key in given and typed.env[name] != ours:
            raise Refusal(f"{key}: is {ours}, but env.options.{name} is {env.options[name]}")


RULES = DrivingRules()
