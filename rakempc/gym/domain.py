"""Any gymnasium env, as the machinery of experiments sees it."""

from collections.abc import Callable, Hashable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from rakempc.conf.schema import GymConfig
from rakempc.experiments.config.own_env import make_env
from rakempc.experiments.config.points import Point
from rakempc.experiments.data.results import Run
from rakempc.experiments.domain import Domain, Logged
from rakempc.experiments.episodes.loop import ClosedLoop, Hooks
from rakempc.experiments.running.chunk import Chunk
from rakempc.gym import columns, policies
from rakempc.gym.closed_loop import GymLoop
from rakempc.gym.envs import Batch
from rakempc.gym.preflight import check_values, preflight
from rakempc.mpc.policy import Policy


class Gym(Domain):
    metrics, outline = columns.METRICS, columns.OUTLINE
    episodes, steps, recordings = columns.EPISODES, columns.STEPS, columns.RECORDINGS

    def __init__(self) -> None:
        self.lowest: dict[Hashable, float] = {}  # each point's return, in this process

    def claims(self, env: Any) -> bool:
        return True

    def check(self, points: list[Point]) -> Logged:
        return preflight(points)

    def check_values(self, point: Point) -> None:
        check_values(point)

    def stand_in(self, envs: Batch) -> Policy:
        return policies.Resting(envs.single_action_space)

    def nodes_of(self, config: GymConfig) -> int | None:
        return getattr(policies.make_policy(config), "nodes", None)

    def compile_key(self, config: GymConfig) -> Hashable:
        return policies.key_of(config)

    def make_envs(self, chunk: Chunk) -> Batch:
        return Batch(partial(make_env, chunk.config.env), len(chunk.seeds), chunk.config.max_steps)

    def make_policy(self, config: GymConfig, batch: int) -> Policy:
        return policies.make_policy(config)

    def begin(self, chunk: Chunk, envs: Batch, policy: Policy, hooks: Hooks) -> ClosedLoop:
        point = (
            chunk.destination and chunk.destination.uri,
            chunk.labels["point"],
            chunk.config.seed,
        )
        return GymLoop(chunk, envs, policy, hooks, partial(self._is_worst, point))

    # An actor needs neither of these two, nor matplotlib.

    def report(self, run: Run, at: Sequence[float] | None = None) -> Any:
        from rakempc.gym.report.page import GymReport

        return GymReport(run, at)

    def write_replay(
        self,
        run: Run,
        point: str,
        seed: int,
        output: str | Path | None,
        against: str | None,
        warn: Callable[[str], object],
        steps: Sequence[int] = (),
    ) -> tuple[str, float]:
        from rakempc.gym.report.replay import write_replay

        return write_replay(run, point, seed, output, against, warn, steps)

    def _is_worst(self, point: Hashable, returns: np.ndarray) -> np.ndarray:
        """So a point's worst episode of all has its plans recorded, and few others have."""
        before, worst = self.lowest.get(point, np.inf), returns.argmin()
        self.lowest[point] = min(before, returns[worst])
        return (np.arange(len(returns)) == worst) & (returns < before)


DOMAIN = Gym()
