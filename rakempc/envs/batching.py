"""Many single environments as one vector env that does not reset by itself."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import gymnasium
import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from rakempc.envs.scene import Array

Seeds = int | Sequence[int | None] | None


def episode_seeds(seed: Seeds, count: int) -> list[int | None]:
    if seed is None or isinstance(seed, int | np.integer):
        return [None if seed is None else int(seed) + k for k in range(count)]
    if len(seed) != count:
        raise ValueError(f"{count} environments need {count} seeds, not {len(seed)}")
    return [None if one is None else int(one) for one in seed]


def chosen_for_reset(
    options: dict[str, Any] | None, count: int, has_begun: bool
) -> tuple[Array, dict[str, Any] | None]:
    """The episodes in gymnasium's `reset_mask`, by default all, and the other options."""
    if "reset_mask" not in (options := dict(options or {})):
        return np.arange(count), options or None
    mask = np.asarray(options.pop("reset_mask"))
    if mask.dtype != bool or mask.shape != (count,) or not mask.any():
        raise ValueError(f"reset_mask must be {count} booleans, and one of them true, not {mask!r}")
    if not (has_begun or mask.all()):
        raise ValueError("reset_mask leaves out an environment that has never been reset")
    return np.flatnonzero(mask), options or None


def member(batch: Any, index: int) -> Any:
    """One episode's share of a nested dictionary of arrays."""
    if isinstance(batch, dict):
        return {key: member(value, index) for key, value in batch.items()}
    return batch[index, ...].copy() if batch.dtype == float else batch[index].item()


def stack(members: Sequence[Any]) -> Any:
    if isinstance(members[0], dict):
        return {key: stack([m[key] for m in members]) for key in members[0]}
    return np.array(members)


def most_steps(env: Any) -> int:
    """After how many an episode is truncated, or 0 if the env does not say."""
    own = getattr(getattr(env, "unwrapped", env), "most_steps", 0)
    limit = getattr(getattr(env, "spec", None), "max_episode_steps", 0)
    return min(filter(None, (own, limit)), default=0)


class Episodes(VectorEnv):
    """The spaces of a batch take as long to build as many steps, so they wait until asked for."""

    @cached_property
    def observation_space(self) -> gymnasium.Space[Any]:  # type: ignore[override]
        return batch_space(self.single_observation_space, self.num_envs)

    @cached_property
    def action_space(self) -> gymnasium.Space[Any]:  # type: ignore[override]
        return batch_space(self.single_action_space, self.num_envs)


class Lockstep(Episodes):
    """An episode that has ended is no longer stepped, and repeats its last result."""

    metadata = {"autoreset_mode": AutoresetMode.DISABLED}  # noqa: RUF012

    def __init__(self, makers: Sequence[Callable[[], gymnasium.Env[Any, Any]]]) -> None:
        self.envs = [make() for make in makers]
        self.num_envs = len(self.envs)
        self.latest: list[Any] = [None] * self.num_envs
        self.single_observation_space = self.envs[0].observation_space
        self.single_action_space = self.envs[0].action_space

    def reset(
        self, *, seed: Seeds = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        seeds = episode_seeds(seed, self.num_envs)
        chosen, options = chosen_for_reset(options, self.num_envs, all(self.latest))
        for k in chosen:
            first, info = self.envs[k].reset(seed=seeds[k], options=options)
            self.latest[k] = first, 0.0, False, False, info
        observation, *_, info = self._stacked()
        return observation, info

    def step(self, actions: Array) -> Any:
        for k, (env, action) in enumerate(zip(self.envs, actions, strict=True)):
            if not any(self.latest[k][2:4]):
                self.latest[k] = env.step(action)
        return self._stacked()

    @property
    def has_goal(self) -> Array:
        return np.array([getattr(getattr(e, "unwrapped", e), "has_goal", False) for e in self.envs])

    @property
    def most_steps(self) -> Array:
        return np.array([most_steps(env) for env in self.envs])

    def close_extras(self, **_: Any) -> None:
        for env in self.envs:
            env.close()

    def _stacked(self) -> tuple[Any, ...]:
        return tuple(stack(column) for column in zip(*self.latest, strict=True))


class FirstOf(gymnasium.Env[Any, Any]):
    """The first env of a vector env. The others get the same actions, and are not looked at."""

    def __init__(self, envs: VectorEnv[Any, Any, Any]) -> None:
        if envs.metadata.get("autoreset_mode") == AutoresetMode.SAME_STEP:
            raise ValueError("a vector env that resets in the same step hides its last Scene")
        self.envs = envs
        self.observation_space = envs.single_observation_space
        self.action_space = envs.single_action_space
        self.most_steps = int(np.max(getattr(envs.unwrapped, "most_steps", 0)))

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> Any:
        seeds: Any = [seed] * self.envs.num_envs  # so that none ends before the first
        return tuple(member(part, 0) for part in self.envs.reset(seed=seeds, options=options))

    def step(self, action: Array) -> Any:
        actions = np.tile(action, (self.envs.num_envs, 1))
        return tuple(member(part, 0) for part in self.envs.step(actions))

    def everyone(self) -> Array | None:
        offered = getattr(self.envs.unwrapped, "everyone", None)
        return offered()[0] if offered else None

    def close(self) -> None:
        self.envs.close()
