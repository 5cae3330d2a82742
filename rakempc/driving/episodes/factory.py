"""Builds the environments and the policy that a config describes."""

import json
from collections.abc import Hashable, Sequence
from dataclasses import asdict, replace
from functools import lru_cache, partial
from pathlib import Path
from typing import Any

import gymnasium
from gymnasium.envs.registration import load_env_creator
from gymnasium.vector import VectorEnv

from rakempc.conf.schema import (
    RECORDED,
    CommonRoadConfig,
    Config,
    EnvConfig,
    HighwayConfig,
    PartConfig,
    SumoConfig,
    TrafficConfig,
)
from rakempc.driving.config.parts import ORACLE, kind_of, parts_of, story_document
from rakempc.envs.batching import FirstOf, Lockstep
from rakempc.envs.mapped import MappedVectorEnv
from rakempc.envs.scene import USER_SLOTS
from rakempc.envs.stories.simulator import TrafficVectorEnv
from rakempc.experiments.config import targets
from rakempc.experiments.config.own_env import make_env
from rakempc.experiments.domain import CPU_BATCH
from rakempc.mpc import Policy
from rakempc.mpc.branch.shape import layout_of_policy
from rakempc.mpc.branch.topology import Layout, build_topology
from rakempc.mpc.parts import Part
from rakempc.mpc.policies.idm_policy import IdmPolicy
from rakempc.mpc.policies.lineup import Lineup
from rakempc.mpc.policies.tree_policy import TreePolicy
from rakempc.mpc.predict.oracle import Oracle
from rakempc.mpc.settings import KINDS
from rakempc.platform.errors import Refusal
from rakempc.solvers import PRESETS
from rakempc.solvers.backends.tracing import default_platform

ScenarioFile = tuple[Path, bytes]
_GPU_BATCH = 2048
_SUMO_BATCH = 4  # each episode has a process
_NODES_ON_A_GPU = 2**18  # of a whole batch


def make_envs(
    config: Config,
    count: int,
    files: Sequence[ScenarioFile] = (),
    tilts: Sequence[Any] | None = None,
) -> VectorEnv[Any, Any, Any]:
    """With `tilts`, a story is drawn from that proposal."""
    env, seen = config.env, config.policy.seen_users
    if isinstance(env, TrafficConfig):
        settings = env.duration, env.noise, None, tilts, env.delay, seen
        return TrafficVectorEnv(count, story_document(env), *settings, resolve=targets.resolve)
    options = {key: value for key, value in asdict(env).items() if key not in ("name", "_target_")}
    own = {key: value for key, value in options.items() if key not in ("options", "path")}
    if isinstance(env, RECORDED):
        name = "CommonRoad" if isinstance(env, CommonRoadConfig) else "Argoverse"
        entry: Any = gymnasium.spec(f"rakempc/{name}-v0").entry_point
        make: Any = partial(load_env_creator(entry), seen_users=seen, **own)
        return MappedVectorEnv(
            [partial(make, path=path, content=content) for path, content in files]
        )
    if isinstance(env, SumoConfig):
        return MappedVectorEnv([partial(_make, "rakempc/Sumo-v0", seen_users=seen, **own)] * count)
    if isinstance(env, HighwayConfig):
        from rakempc.envs.highway.options import TWINS

        # In a run of version 0.1.0 a key may disagree with highway-env's option of that name.
        options |= {key: env.options[key] for key in TWINS if key in env.options}
        return Lockstep([partial(_make, "rakempc/Highway-v0", seen_users=seen, **options)] * count)
    return Lockstep([partial(_single, env, seen)] * count)


def _single(config: EnvConfig, seen_users: int) -> Any:
    env = make_env(config)
    if seen_users != USER_SLOTS:
        if not hasattr(inner := getattr(env, "unwrapped", env), "show"):
            raise Refusal(
                f"policy.seen_users: {config._target_} makes its Scenes itself, so their size "
                "cannot be set. A SceneEnv's can"
            )
        inner.show(seen_users)
    return FirstOf(env) if isinstance(env, VectorEnv) else env


def _make(name: str, **options: Any) -> gymnasium.Env[Any, Any]:
    return gymnasium.make(name, disable_env_checker=True, **options).unwrapped


def batch_of(config: Config, on_a_gpu: bool) -> int:
    """`cluster.batch`, or else what suits the device. A card needs many episodes to be busy, which
    is of no use with a simulator that steps them one by one."""
    if isinstance(config.env, SumoConfig):
        return config.cluster.batch or _SUMO_BATCH
    layout = tree_layout(config) if on_a_gpu and config.cluster.batch is None else None
    if layout is None or not isinstance(config.env, TrafficConfig):
        return config.cluster.batch or CPU_BATCH
    fitting = _NODES_ON_A_GPU // build_topology(layout).tree.size
    return max(min(_GPU_BATCH, 1 << fitting.bit_length() - 1, config.episodes), CPU_BATCH)


def make_policy(config: Config, batch: int | None = None) -> Policy:
    """For batches of up to that many episodes, by default the config's."""
    policy, solver = config.policy, config.solver
    if policy._target_:
        return targets.resolve(policy._target_)(**policy.options)
    if kind_of(policy) == "idm":
        return IdmPolicy(**policy.options)
    settings = replace(
        PRESETS["realtime"],
        tolerance=solver.tolerance,
        max_iterations=solver.max_iterations,
        refinement=solver.refinement,
    )
    return TreePolicy(
        policy.kind or policy.name,
        policy.alpha,
        config.tree,
        policy.weights,
        policy.model,
        solver.method,
        settings,
        batch or batch_of(config, default_platform() != "cpu"),
        solver.backend,
        predictor=_predictor(policy.predictor),
        branching=make_part(policy.branching),
        vehicle=make_part(policy.vehicle),
        terms={name: make_part(term) for name, term in policy.terms.items()},
    )


def _predictor(part: PartConfig) -> Any:
    return Oracle() if part.name == ORACLE else make_part(part)


def make_part(part: PartConfig) -> Any:
    return part._target_ and _built(targets.resolve(part._target_), json.dumps(part.options))


@lru_cache(maxsize=16)
def _built(target: Any, options: str) -> Any:
    """Once for each process, as a predictor may load a network."""
    return targets.called(target, json.loads(options))


def tree_layout(config: Config) -> Layout | None:
    if (kind := kind_of(config.policy)) not in KINDS:
        return None
    policy = config.policy
    lineup = Lineup.of(_predictor(policy.predictor), make_part(policy.branching))
    return layout_of_policy(kind, config.tree, policy.model, *lineup[:2])


def compile_key(config: Config) -> Hashable:
    """Equal for points that share a compiled solver, and None for those that need none."""
    policy, solver, env = config.policy, config.solver, config.env
    if (layout := tree_layout(config)) is None:
        return None
    physics = None if isinstance(env, TrafficConfig) else getattr(env, "scenario", env.name)
    return (
        layout,
        kind_of(policy) == "cvar",
        *(_compiled_for(key, part) for key, part in parts_of(policy).items()),
        physics,
        policy.seen_users,
        solver.method,
        solver.backend,
        solver.tolerance,
        solver.max_iterations,
        solver.refinement,
    )


def _compiled_for(key: str, part: PartConfig) -> Hashable:
    if (instance := make_part(part)) is None:
        return part.name
    # Of a predictor outside the program, only the number of its futures counts.
    runs_outside = key == "policy.predictor" and not hasattr(instance, "predict")
    return part._target_ if runs_outside else Part(key, instance)
