"""Builds the environments and the policy that a config describes."""

from collections.abc import Hashable, Sequence
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from pkgutil import resolve_name
from typing import Any

import gymnasium
from gymnasium.vector import VectorEnv

from rakempc.envs.batching import Lockstep
from rakempc.envs.simulator import TrafficVectorEnv
from rakempc.experiments.config.schema import (
    TWINS,
    CommonRoadConfig,
    Config,
    HighwayConfig,
    TrafficConfig,
)
from rakempc.mpc import Policy
from rakempc.mpc.idm_policy import IdmPolicy
from rakempc.mpc.topology import Layout, layout_of
from rakempc.mpc.tree_policy import BRANCHING_KINDS, KINDS, TreePolicy
from rakempc.solvers import PRESETS

ScenarioFile = tuple[Path, bytes]


def make_envs(
    config: Config, count: int, files: Sequence[ScenarioFile] = ()
) -> VectorEnv[Any, Any, Any]:
    env = config.env
    if isinstance(env, TrafficConfig):
        return TrafficVectorEnv(count, env.name, env.duration, env.noise)
    if isinstance(env, CommonRoadConfig):
        return Lockstep(
            [
                partial(_make, "rakempc/CommonRoad-v0", path=path, content=content)
                for path, content in files
            ]
        )
    if isinstance(env, HighwayConfig):
        options = {
            key: value for key, value in asdict(env).items() if key not in ("name", "_target_")
        }
        # In a run of version 0.1.0 a key may disagree with highway-env's option of that name.
        options |= {key: env.options[key] for key in TWINS if key in env.options}
        return Lockstep([partial(_make, "rakempc/Highway-v0", **options)] * count)
    return Lockstep([partial(resolve_name(env._target_), **env.options)] * count)


def _make(name: str, **options: Any) -> gymnasium.Env[Any, Any]:
    return gymnasium.make(name, disable_env_checker=True, **options).unwrapped


def make_policy(config: Config) -> Policy:
    policy, solver = config.policy, config.solver
    if policy._target_:
        return resolve_name(policy._target_)(**policy.options)
    if policy.name == "idm":
        return IdmPolicy(**policy.options)
    settings = replace(
        PRESETS["realtime"],
        tolerance=solver.tolerance,
        max_iterations=solver.max_iterations,
        refinement=solver.refinement,
    )
    return TreePolicy(
        policy.name,
        policy.alpha,
        config.tree,
        policy.weights,
        policy.model,
        solver.method,
        settings,
        config.cluster.batch,
        solver.backend,
    )


def tree_layout(config: Config) -> Layout | None:
    if config.policy._target_ or config.policy.name not in KINDS:
        return None
    return layout_of(config.tree, branching=config.policy.name in BRANCHING_KINDS)


def compile_key(config: Config) -> Hashable:
    """Equal for points that share a compiled solver, and None for those that need none."""
    policy, solver, env = config.policy, config.solver, config.env
    if (layout := tree_layout(config)) is None:
        return None
    physics = None if isinstance(env, TrafficConfig) else getattr(env, "scenario", env.name)
    return (
        layout,
        policy.name == "cvar",
        physics,
        solver.method,
        solver.backend,
        solver.tolerance,
        solver.max_iterations,
        solver.refinement,
    )
