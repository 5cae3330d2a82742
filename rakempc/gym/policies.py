"""Builds a user's policy, with the run's solver settings."""

import json
from dataclasses import asdict, replace
from functools import lru_cache
from typing import Any

import numpy as np

from rakempc.conf.schema import GymConfig, OwnSolverConfig
from rakempc.experiments.config import targets
from rakempc.gym import spaces
from rakempc.mpc.policy import Decision
from rakempc.mpc.receding_horizon import RecedingHorizon
from rakempc.solvers import PRESETS

_SETTINGS = ("tolerance", "max_iterations", "refinement")


class Resting:
    """Takes the action that is nearest to zero."""

    def __init__(self, action_space: Any) -> None:
        self.action_space = action_space

    def reset(self, observations: Any) -> None:
        pass

    def act(self, observations: Any, active: np.ndarray) -> Decision:
        return Decision(spaces.resting(self.action_space, len(active)))


def key_of(config: GymConfig) -> str:
    solver = replace(config.solver, deadline_ms=None)
    return json.dumps([config.policy._target_, config.policy.options, asdict(solver)])


def make_policy(config: GymConfig) -> Any:
    """A process keeps the last few, as they may have compiled or loaded something."""
    return _built(targets.resolve(str(config.policy._target_)), key_of(config))


@lru_cache(maxsize=8)
def _built(target: Any, key: str) -> Any:
    _, options, solver = json.loads(key)
    policy = targets.called(target, options)
    if missing := [name for name in ("reset", "act") if not hasattr(policy, name)]:
        raise TypeError(f"it gives a {type(policy).__name__}, which has no method `{missing[0]}`")
    if not isinstance(policy, RecedingHorizon) or OwnSolverConfig(**solver) == OwnSolverConfig():
        return policy
    given = {name: solver[name] for name in _SETTINGS if solver[name] is not None}
    settings = replace(PRESETS.get(solver["name"], policy.solver.settings), **given)
    return policy.with_solver(solver["method"], settings, solver["backend"])
