"""Runs a batch of episodes in lockstep. A domain's subclass says what is seen, sent and scored."""

import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from rakempc.mpc.policy import FALLBACKS, Policy
from rakempc.solvers import Status

NO_SOLVER = -1
_STATUS_NAMES = pa.array([*(status.name.lower() for status in Status), "none"])
_FALLBACK_NAMES = pa.array(FALLBACKS)

Log = Mapping[str, np.ndarray]  # arrays of (step, episode, ...)


class Hooks(NamedTuple):
    before_setup: Callable[[], object] = lambda: None  # the policy's reset, which may compile
    on_step: Callable[[Any], object] = lambda seen: None


class Outcome(NamedTuple):
    episodes: dict[str, Any]  # columns, without those that only an actor knows
    steps: dict[str, Any]  # likewise
    recording: pa.Table | None = None
    is_recorded: np.ndarray | None = None  # each episode
    warnings: Sequence[str] = ()


class ClosedLoop(ABC):
    """Starts the episodes, which then take `ask` and `step` by turns."""

    built = 0  # programs that the policy's reset had to compile or load
    from_cache: bool | None = None  # whether it loaded them. None where that is up to JAX's cache

    def __init__(self, envs: Any, policy: Policy, seeds: Sequence[int], hooks: Hooks) -> None:
        self.envs, self.policy, self.seeds, self.hooks = envs, policy, list(seeds), hooks
        self.active, self.steps = np.ones(len(seeds), bool), np.zeros(len(seeds), int)
        self.rows = list[dict[str, np.ndarray]]()  # each step's decisions and rewards
        began = time.perf_counter()
        observation, info = envs.reset(seed=list(seeds))
        self.simulating, self.solving = time.perf_counter() - began, 0.0
        self.seen = self.observe(observation, info)
        hooks.before_setup()
        began = time.perf_counter()
        self.set_up()
        self.setup = time.perf_counter() - began

    @abstractmethod
    def observe(self, observation: Any, info: Any) -> Any:
        """Logs what a reset or a step gave, and returns what the policy gets. The episodes that
        have just ended are still `active`."""

    @abstractmethod
    def actions(self, control: Any) -> Any:
        """Checks and logs the policy's control, and returns what the envs get."""

    def outcome(self) -> Outcome:
        """Once all have ended. A loop that serves a run must have one."""
        raise NotImplementedError

    def set_up(self) -> None:
        self.policy.reset(self.seen)

    def submit(self, active: np.ndarray) -> Callable[[], Any]:
        """What this returns waits for the decision."""
        decision = self.policy.act(self.seen, active)
        return lambda: decision

    def ask(self) -> None:
        self.asked_at = time.perf_counter()
        self.answer = self.submit(self.active.copy())

    def step(self, batch: int) -> None:
        """`batch` counts the episodes that are running in all parts."""
        decision, active = self.answer(), self.active
        elapsed_ms = 1e3 * (time.perf_counter() - self.asked_at)
        actions = self.actions(control_in(decision))

        def column(values: Any, default: float | None) -> np.ndarray:
            return np.full(len(active), default if values is None else values)

        row = {
            "iterations": column(decision.iterations, 0),
            "status": column(decision.status, NO_SOLVER),
            "fallback": column(decision.fallback, 0),
            "solve_ms": column(decision.solve_ms, elapsed_ms),
            "batch": column(batch, None),
        }
        self.solving += row["solve_ms"][0] / 1e3 * (active.sum() / batch)
        self.hooks.on_step(self.seen)
        began = time.perf_counter()
        observation, reward, terminated, truncated, info = self.envs.step(actions)
        self.simulating += time.perf_counter() - began
        self.rows.append(row | {"reward": np.where(active, np.asarray(reward, float), 0)})
        self.seen = self.observe(observation, info)
        self.steps, self.active = self.steps + active, active & ~(terminated | truncated)


def control_in(decision: Any) -> Any:
    if not hasattr(decision, "control"):
        raise TypeError(f"the policy's act returned {type(decision).__name__}, not a Decision")
    return decision.control


def run_in_turns(parts: Sequence[ClosedLoop]) -> None:
    """The parts of one batch. While one is stepped, a card works on the others' decisions."""
    for part in parts:
        part.ask()
    while running := [part for part in parts if part.active.any()]:
        batch = sum(part.active.sum() for part in running)
        for part in running:
            part.step(batch)
            if part.active.any():
                part.ask()


def stacked(rows: Sequence[Mapping[str, np.ndarray]]) -> dict[str, np.ndarray]:
    return {key: np.stack([row[key] for row in rows]) for key in rows[0]}


def moments(steps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The step and the episode of each row of `steps/`, for episodes of these lengths."""
    episode, step = np.nonzero(np.arange(steps.max()) < steps[:, None])
    return step, episode


def decision_columns(log: Log, steps: np.ndarray, seeds: Sequence[int]) -> dict[str, Any]:
    """Those of `steps/` that every domain has, and whatever else the log holds."""
    step, episode = moments(steps)
    rows = {name: values[step, episode] for name, values in log.items()}
    status, fallback = rows.pop("status"), rows.pop("fallback")
    return rows | {
        "seed": np.array(seeds)[episode],
        "step": step,
        "converged": pa.array(status == Status.CONVERGED, mask=status == NO_SOLVER),
        "solver_status": _STATUS_NAMES.take(status % len(_STATUS_NAMES)),
        "fallback": fallback > 0,
        "fallback_to": _FALLBACK_NAMES.take(fallback),
    }


def decision_counts(log: Log, steps: np.ndarray, deadline_ms: Any) -> dict[str, np.ndarray]:
    """Those of `episodes/`."""
    ran = np.arange(len(log["status"]))[:, None] < steps
    return {
        "steps": steps,
        "solver_failures": (ran & (log["status"] > 0)).sum(0),
        "fallbacks": (ran & (log["fallback"] > 0)).sum(0),
        "deadline_misses": (ran & (log["solve_ms"] > deadline_ms)).sum(0),
    }


def returns(log: Log) -> np.ndarray:
    """Summed in order, so that no bit depends on the batch."""
    return np.cumsum(log["reward"], axis=0)[-1]
