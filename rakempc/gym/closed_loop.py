"""A batch of any env's episodes, and their rows."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pyarrow as pa

from rakempc.conf.schema import GymConfig
from rakempc.experiments.episodes.loop import (
    ClosedLoop,
    Hooks,
    Outcome,
    decision_columns,
    decision_counts,
    moments,
    returns,
    stacked,
)
from rakempc.experiments.running.chunk import Chunk
from rakempc.gym import spaces
from rakempc.gym.envs import Batch
from rakempc.gym.plans import Plans
from rakempc.mpc.policy import NO_FALLBACK, Policy
from rakempc.mpc.receding_horizon import RecedingHorizon
from rakempc.solvers.backends.compiler import cache

# Takes the returns, and says which episode is the worst of its point so far, if any is.
Watch = Callable[[np.ndarray], np.ndarray]


def logged_by(envs: Batch) -> dict[str, str]:
    observed = spaces.columns_for("observation", envs.single_observation_space)
    return observed | spaces.columns_for("action", envs.single_action_space)


class GymLoop(ClosedLoop):
    def __init__(
        self, chunk: Chunk, envs: Batch, policy: Policy, hooks: Hooks, is_worst: Watch
    ) -> None:
        self.chunk, self.is_worst, self.types = chunk, is_worst, logged_by(envs)
        self.observed, self.sent = list[dict[str, np.ndarray]](), list[dict[str, np.ndarray]]()
        self.plans = None
        if isinstance(policy, RecedingHorizon) and chunk.is_kept and chunk.config.record != "none":
            self.plans = Plans(policy, is_bounded=chunk.config.record != "all")
        super().__init__(envs, policy, chunk.seeds, hooks)

    def observe(self, observation: Any, info: Any) -> Any:
        self.observed.append(self._copies("observation", observation))
        if self.plans and self.rows:
            is_new = self.active & (self.rows[-1]["fallback"] == NO_FALLBACK)
            self.plans.note(len(self.rows) - 1, is_new)
        return observation

    def set_up(self) -> None:
        is_new = isinstance(self.policy, RecedingHorizon) and self.policy.plans is None
        made = len(cache.made)
        self.policy.reset(self.seen)
        if is_new or len(cache.made) > made:
            is_xla = getattr(self.policy, "backend", None) == "xla"
            self.built, self.from_cache = 1, None if is_xla else len(cache.made) == made

    def actions(self, control: Any) -> Any:
        actions = spaces.as_actions(self.envs.single_action_space, control, self.active)
        self.sent.append(self._copies("action", actions))
        return actions

    def outcome(self) -> Outcome:
        config, log = self.chunk.config, stacked(self.rows)
        endings = {"terminated": self.envs.terminated, "truncated": self.envs.truncated}
        episodes = endings | decision_counts(log, self.steps, config.solver.deadline_ms or np.inf)
        episodes |= {"return": returns(log), "weight": 1.0}
        episodes["backend"] = getattr(self.policy, "backend", None)
        if config.solver.deadline_ms is None:
            del episodes["deadline_misses"]
        step, episode = moments(self.steps)
        is_last = step == self.steps[episode] - 1
        steps = decision_columns(log, self.steps, self.seeds)
        steps |= {name: is_last & ended[episode] for name, ended in endings.items()}
        for name, values in (stacked(self.observed) | stacked(self.sent)).items():
            steps[name] = _column(values[step, episode], self.types[name])
        outcome = Outcome(episodes, steps)
        if self.envs.were_cut and config.max_steps == GymConfig.max_steps:
            cut = f"episodes are truncated at the default of max_steps={config.max_steps}"
            outcome = outcome._replace(warnings=[cut])
        if not self.plans:
            return outcome
        chosen = (episodes["fallbacks"] > 0) | self.is_worst(episodes["return"])
        chosen |= (np.array(self.seeds) == config.seed) | (config.record == "all")
        recording = self.plans.recording(self.chunk.labels["point"], self.seeds, chosen)
        return outcome._replace(recording=recording, is_recorded=chosen)

    def _copies(self, name: str, batch: Any) -> dict[str, np.ndarray]:
        """As a policy or an env may write to what it is given."""
        arrays = spaces.leaves(name, getattr(self.envs, f"single_{name}_space"), batch)
        return {name: np.array(array) for name, array in arrays.items() if name in self.types}


def _column(values: np.ndarray, kind: str) -> pa.Array:
    if kind != "floats":
        return pa.array(values.astype(kind))
    ends = values[0].size * np.arange(len(values) + 1, dtype=np.int32)
    return pa.ListArray.from_arrays(ends, values.astype(float).ravel())
