"""Tries each env with its policy for one step, and compiles nothing."""

import json
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from dataclasses import asdict, replace
from functools import partial
from typing import Any

import jax
import numpy as np

from rakempc.conf.schema import OwnSolverConfig
from rakempc.experiments.config import targets
from rakempc.experiments.config.own_env import make_env
from rakempc.experiments.config.points import Point
from rakempc.experiments.console import plain_console
from rakempc.experiments.domain import Logged
from rakempc.experiments.episodes.loop import control_in
from rakempc.gym import spaces
from rakempc.gym.closed_loop import logged_by
from rakempc.gym.envs import Batch
from rakempc.gym.policies import make_policy
from rakempc.mpc.receding_horizon import RecedingHorizon
from rakempc.platform.errors import Refusal

_MOST_TRIED = 32  # points, beyond the first of each env and policy
_SEEDS = 3  # on which an env or a policy must fail to be refused. On fewer, that is a result
_EPISODES = 2  # so that a policy that is written for one shows it


def preflight(points: list[Point]) -> Logged:
    logged, envs, kinds, has_solver = Logged(), set[str](), set[Any](), False
    for k, point in enumerate(points):
        config = point.config
        for group, chosen in (("env", config.env), ("policy", config.policy)):
            targets.require(group, chosen._target_, chosen.options)
        env, kind = json.dumps(asdict(config.env)), (config.env._target_, config.policy._target_)
        is_tried = k < _MOST_TRIED or kind not in kinds
        if is_tried or env not in envs:
            with jax.enable_x64(True):
                own, policy = _tried(point, env not in envs, is_tried)
            _join(logged, own, config.env.name)
            has_solver |= isinstance(policy, RecedingHorizon)
        envs.add(env)
        kinds.add(kind)
    for point in points if not has_solver else ():
        solver = vars(replace(point.config.solver, deadline_ms=None))
        for key in (key for key, value in vars(OwnSolverConfig()).items() if solver[key] != value):
            raise Refusal(
                f"solver.{key}: only a RecedingHorizon takes the run's solver settings, and "
                f"policy={point.config.policy.name} is none"
            )
    return logged


def check_values(point: Point) -> None:
    targets.require("policy", point.config.policy._target_, point.config.policy.options)
    with jax.enable_x64(True):
        _tried(point, is_new_env=False, with_policy=True)


def _tried(point: Point, is_new_env: bool, with_policy: bool) -> tuple[Logged, Any]:
    """The columns that its env logs, and its policy."""
    config, env, policy = point.config, point.config.env, None
    with _refusing(f"env: {env.name} cannot be built"):
        batch = Batch(partial(make_env, env), _EPISODES, config.max_steps)
    with closing(batch):
        if is_new_env:
            with _refusing(f"env: {env.name} does not fit"):
                _say_what_is_left_out(batch)
                _on_some_seed(point, partial(_try_env, batch))
        if with_policy:
            with _refusing(f"policy: {config.policy.name} cannot be built"):
                policy = make_policy(config)
            with _refusing(f"policy: {config.policy.name} does not fit env={env.name}"):
                _on_some_seed(point, partial(_try_policy, policy, batch))
        return logged_by(batch), policy


@contextmanager
def _refusing(what: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:  # the user's code, or our checks of it
        raise Refusal(f"{what}: {targets.cause_of(error)}") from error


def _on_some_seed(point: Point, attempt: Callable[[list[int]], object]) -> None:
    """Raises what the first seed did, if none does better."""
    errors = []
    for seed in range(point.seeds[0].start, point.seeds[0].start + _SEEDS):
        try:
            attempt([seed] * _EPISODES)
            return
        except Exception as error:
            errors.append(error)
    raise errors[0]


def _try_env(batch: Batch, seeds: list[int]) -> None:
    batch.reset(seed=seeds)
    batch.step(spaces.resting(batch.single_action_space, len(seeds)))


def _join(logged: Logged, own: Logged, env: str) -> None:
    for name, kind in own.items():
        if logged.setdefault(name, kind) != kind:
            raise Refusal(
                f"env: the {name} of {env} is of type {kind}, and another env's of type "
                f"{logged[name]}. Run them into two folders"
            )


def _say_what_is_left_out(batch: Batch) -> None:
    for name, leaf in spaces.leaves("observation", batch.single_observation_space).items():
        if spaces.size_of(leaf) > spaces.MOST_LOGGED:
            plain_console(stderr=True).print(
                f"{name} is not logged, as it has more than {spaces.MOST_LOGGED} numbers"
            )


def _try_policy(policy: Any, batch: Batch, seeds: list[int]) -> None:
    observations, active = batch.reset(seed=seeds)[0], np.ones(len(seeds), bool)
    if isinstance(policy, RecedingHorizon):
        policy.check(spaces.row(batch.single_observation_space, observations, 0))
        _try_controls(policy, batch.single_action_space, active)
        return
    policy.reset(observations)
    control = control_in(policy.act(observations, active))
    spaces.as_actions(batch.single_action_space, control, active)


def _try_controls(policy: RecedingHorizon, space: Any, active: np.ndarray) -> None:
    """Those at the problem's bounds. Where it has none, only an episode can tell."""
    size, inner = policy.problem.control_size, np.zeros(policy.problem.control_size)
    if not policy.action:
        if not spaces.is_continuous(space):
            raise TypeError(
                f"its controls are continuous, and {space} is not. Make one from the other with "
                "RecedingHorizon(..., action=function)"
            )
        if size != (wanted := spaces.size_of(space)):
            raise ValueError(f"its problem has {size} control(s), but {space} has {wanted}")
        parts = spaces.leaves("action", space, spaces.resting(space, 1))
        inner = np.concatenate(list(parts.values()), axis=None)
    ends = np.where(np.isfinite(policy.bounds), policy.bounds, inner)
    try:
        spaces.as_actions(space, policy.actions_for(ends), active)
    except ValueError as error:
        raise ValueError(f"at the problem's control_bounds, {error}") from None
