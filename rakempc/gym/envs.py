"""A user's envs or vector envs as one batch, in which each episode follows from its own seed."""

from collections.abc import Callable
from contextlib import closing, suppress
from typing import Any

import gymnasium
import numpy as np
from gymnasium.utils.env_checker import data_equivalence
from gymnasium.vector import AsyncVectorEnv, AutoresetMode, SyncVectorEnv, VectorEnv

from rakempc.gym import spaces

Result = tuple[Any, float, bool, bool]  # observation, reward, terminated, truncated


class Batch:
    """An episode that has ended is no longer stepped. It keeps its last observation."""

    def __init__(self, make: Callable[[], Any], count: int, max_steps: int) -> None:
        self.num_envs, self.max_steps = count, max_steps
        self.groups: list[_Single | _Vector] = []
        try:
            self._fill(make)
        except BaseException:
            self.close()
            raise

    def reset(self, *, seed: list[int]) -> tuple[Any, dict[str, Any]]:
        self.seen = [seen for group in self.groups for seen in group.reset(seed[group.episodes])]
        self.terminated, self.truncated = np.zeros((2, self.num_envs), bool)
        self.steps, self.were_cut = 0, False
        return spaces.stacked_observations(self.single_observation_space, self.seen), {}

    def step(self, actions: Any) -> tuple[Any, np.ndarray, np.ndarray, np.ndarray, dict[str, Any]]:
        rewards, running = np.zeros(self.num_envs), ~(self.terminated | self.truncated)
        for group in self.groups:
            members = range(self.num_envs)[group.episodes]
            if any(running[k] for k in members):
                for k, result in zip(members, group.step(actions), strict=False):
                    if running[k]:
                        self.seen[k], rewards[k], self.terminated[k], self.truncated[k] = result
        if not np.isfinite(rewards).all():
            raise ValueError(f"the env's reward is {rewards[~np.isfinite(rewards)][0]}")
        self.steps += 1
        if self.steps >= self.max_steps:
            self.were_cut = not (self.terminated | self.truncated).all()
            self.truncated |= ~self.terminated
        seen = spaces.stacked_observations(self.single_observation_space, self.seen)
        return seen, rewards, self.terminated.copy(), self.truncated.copy(), {}

    def close(self) -> None:
        for group in self.groups:
            group.env.close()

    def _fill(self, make: Callable[[], Any]) -> None:
        first = make()
        is_vector, prefix = isinstance(first, VectorEnv), "single_" * isinstance(first, VectorEnv)
        self.single_observation_space = getattr(first, f"{prefix}observation_space")
        self.single_action_space = getattr(first, f"{prefix}action_space")
        share = first.num_envs if is_vector and _takes_a_seed_for_each(first, make) else 1
        for start in range(0, self.num_envs, share):
            if (env := make() if start else first) is first and start:
                raise ValueError("it is the same env each time, and each episode needs a new one")
            episodes = slice(start, min(start + share, self.num_envs))
            self.groups.append(
                _Vector(env, episodes, share) if is_vector else _Single(env, episodes)
            )


class _Single:
    def __init__(self, env: gymnasium.Env[Any, Any], episodes: slice) -> None:
        self.env, self.episodes, self.action_space = env, episodes, env.action_space

    def reset(self, seeds: list[int]) -> list[Any]:
        return [_unpacked("reset", self.env.reset(seed=seeds[0]), 2)[0]]

    def step(self, actions: Any) -> list[Result]:
        action = spaces.row(self.action_space, actions, self.episodes.start)
        seen, reward, terminated, truncated, _ = _unpacked("step", self.env.step(action), 5)
        return [(seen, np.asarray(reward, float).item(), terminated, truncated)]


class _Vector:
    """Its envs beyond the episodes repeat the last one's actions, and are not looked at."""

    def __init__(self, env: VectorEnv[Any, Any, Any], episodes: slice, share: int) -> None:
        self.env, self.episodes, self.is_shared = env, episodes, share > 1
        self.rows = np.minimum(episodes.start + np.arange(env.num_envs), episodes.stop - 1)
        mode = getattr(env.unwrapped, "autoreset_mode", env.metadata.get("autoreset_mode"))
        self.needs_resets = mode in (AutoresetMode.DISABLED, AutoresetMode.DISABLED.value)

    def reset(self, seeds: list[int]) -> list[Any]:
        each: Any = [seeds[k] for k in self.rows - self.episodes.start]
        result = self.env.reset(seed=each if self.is_shared else seeds[0])
        return self._rows(_unpacked("reset", result, 2)[0])

    def step(self, actions: Any) -> list[Result]:
        own = spaces.row(self.env.single_action_space, actions, self.rows)
        seen, *rest, _ = _unpacked("step", self.env.step(own), 5)
        results = list(zip(self._rows(seen), *(np.array(part) for part in rest), strict=False))
        if self.needs_resets and (ended := np.logical_or(*rest[1:])).any():
            self.env.reset(options={"reset_mask": ended})  # or it would refuse the next step
        return results

    def _rows(self, seen: Any) -> list[Any]:
        count = self.episodes.stop - self.episodes.start
        return [spaces.row(self.env.single_observation_space, seen, k) for k in range(count)]


def _takes_a_seed_for_each(first: VectorEnv[Any, Any, Any], make: Callable[[], Any]) -> bool:
    """Many vector envs draw from one generator. Such a one can hold a single episode only."""
    if type(first) in (SyncVectorEnv, AsyncVectorEnv) or (count := first.num_envs) == 1:
        return True

    def opening(env: Any, seeds: list[int]) -> list[Any]:
        group = _Vector(env, slice(0, count), count)
        results = group.reset(seeds), group.step(spaces.resting(env.single_action_space, count))
        return [result[seeds.index(0)] for result in results]

    with suppress(Exception), closing(make()) as env:
        as_first = opening(env, list(range(count)))
        return data_equivalence(as_first, opening(env, [*range(count, 2 * count - 1), 0]), True)
    return False


def _unpacked(method: str, result: Any, count: int) -> tuple[Any, ...]:
    if not isinstance(result, tuple) or len(result) != count:
        found = f"{len(result)}" if isinstance(result, tuple) else f"a {type(result).__name__}"
        raise TypeError(f"the env's {method} must return {count} values, but gives {found}")
    return result
