"""Drives a batch of episodes in lockstep and records what happened."""

import json
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeGuard

import numpy as np
from gymnasium.vector import VectorEnv

from rakempc.envs import Scene, Vehicle
from rakempc.envs.batching import member
from rakempc.envs.scene import EGO_POINT
from rakempc.experiments.episodes.tape import Tape
from rakempc.mpc import Decision, Policy, TreePolicy

NO_SOLVER = -1


@dataclass(frozen=True)
class Trace:
    """Arrays of (time, episode, ...). `states` has one more time than `decisions`."""

    states: dict[str, np.ndarray]
    decisions: dict[str, np.ndarray]
    steps: np.ndarray  # how long each episode lasted
    final: dict[str, Any]  # the environment's last word on each episode
    last_scene: Scene
    solver_seconds: float
    simulator_seconds: float
    setup_seconds: float  # in the policy's reset, which is where it compiles
    has_goal: Any = False  # whether each episode had one to reach

    @property
    def vehicle(self) -> Vehicle:
        return self.last_scene.vehicle

    @property
    def truths(self) -> list[str] | None:
        """What a story hid from the policy, as JSON for each episode."""
        truth = self.final.get("truth")
        return [json.dumps(member(truth, k)) for k in range(len(self.steps))] if truth else None


def drive(
    envs: VectorEnv[Any, Any, Any],
    policy: Policy,
    seeds: Sequence[int],
    before_setup: Callable[[], None] = lambda: None,
    on_step: Callable[[Scene], None] = lambda scene: None,
    tape: Tape | None = None,
) -> Trace:
    return drive_in_turns([ClosedLoop(envs, policy, seeds, before_setup, on_step, tape)])[0]


def drive_in_turns(parts: Sequence["ClosedLoop"]) -> list[Trace]:
    """The parts of one batch. While one is stepped, a card works on the others' decisions."""
    for part in parts:
        part.ask()
    while running := [part for part in parts if part.active.any()]:
        batch = sum(part.active.sum() for part in running)
        for part in running:
            part.step(batch)
            if part.active.any():
                part.ask()
    return [part.trace() for part in parts]


class ClosedLoop:
    """Starts the episodes, which then take `ask` and `step` by turns."""

    def __init__(
        self,
        envs: VectorEnv[Any, Any, Any],
        policy: Policy,
        seeds: Sequence[int],
        before_setup: Callable[[], None],
        on_step: Callable[[Scene], None],
        tape: Tape | None,
    ) -> None:
        self.envs, self.policy, self.on_step, self.tape = envs, policy, on_step, tape
        began = time.perf_counter()
        observation, self.info = envs.reset(seed=list(seeds))  # type: ignore[arg-type]
        self.simulating, self.scene = time.perf_counter() - began, Scene.of(observation)
        if isinstance(policy, TreePolicy):
            policy.tell_oracle(envs)
        before_setup()
        began = time.perf_counter()
        policy.reset(self.scene)
        self.setup, self.solving = time.perf_counter() - began, 0.0
        self.active, self.steps = np.ones(len(seeds), bool), np.zeros(len(seeds), int)
        self.states, self.decisions = [_state(self.scene, self.info)], list[dict[str, np.ndarray]]()
        if tape:
            tape.look(self.scene, self.active)

    def ask(self) -> None:
        policy, given = self.policy, (self.scene, self.active.copy())
        self.asked_at = time.perf_counter()
        if is_ours(policy):
            self.answer = policy.submit(*given)
        else:
            decision = policy.act(*given)
            self.answer = lambda: decision

    def step(self, batch: int) -> None:
        """`batch` counts the episodes that are running in all parts."""
        decision, active = self.answer(), self.active
        row = _decision(decision, active, 1e3 * (time.perf_counter() - self.asked_at))
        self.decisions.append(row | {"batch": np.full(len(active), batch)})
        self.solving += row["solve_ms"][0] / 1e3 * (active.sum() / batch)
        self.on_step(self.scene)
        began = time.perf_counter()
        observation, _, terminated, truncated, self.info = self.envs.step(row["control"])
        self.simulating += time.perf_counter() - began
        self.scene = Scene.of(observation)
        self.states.append(_state(self.scene, self.info))
        if self.tape:
            self.tape.note_plans(active)
            self.tape.look(self.scene, active)
        self.steps, self.active = self.steps + active, active & ~(terminated | truncated)

    def trace(self) -> Trace:
        logs = _stacked(self.states), _stacked(self.decisions)
        seconds = self.solving, self.simulating, self.setup
        has_goal = getattr(self.envs, "has_goal", False)
        return Trace(*logs, self.steps, self.info, self.scene, *seconds, has_goal)


def is_ours(policy: Policy) -> TypeGuard[TreePolicy]:
    """Whether its `act` is one that may be taken in two halves."""
    return getattr(policy.act, "__func__", None) is TreePolicy.act


def _state(scene: Scene, info: dict[str, Any]) -> dict[str, np.ndarray]:
    road = scene.road
    # Copies, so that a view does not keep the whole observation alive.
    return {
        "ego": scene.ego.copy(),
        "users": np.array(info.get("true_states", scene.users.state)),
        "sizes": scene.users.size.copy(),
        "kinds": scene.users.kind.copy(),
        "in_junction": np.array(info.get("in_junction", np.zeros(len(scene.ego), bool))),
        "road": np.c_[
            road.centre[:, EGO_POINT],
            road.heading[:, EGO_POINT],
            road.speed[:, EGO_POINT],
            road.lane_width,
        ],
    }


def _decision(decision: Decision, active: np.ndarray, elapsed_ms: float) -> dict[str, np.ndarray]:
    if not hasattr(decision, "control"):
        raise TypeError(f"the policy's act returned {type(decision).__name__}, not a Decision")
    control = np.asarray(decision.control, float)
    count = len(active)
    if control.shape != (count, 2):
        raise ValueError(f"the policy's control has shape {control.shape}, expected {(count, 2)}")
    if not np.isfinite(control[active]).all():
        raise ValueError("the policy's control is not finite")

    def column(values: Any, default: float) -> np.ndarray:
        return np.full(count, default if values is None else values)

    return {
        "control": np.where(active[:, None], control, 0),
        "iterations": column(decision.iterations, 0),
        "status": column(decision.status, NO_SOLVER),
        "fallback": column(decision.fallback, 0),
        "solve_ms": column(decision.solve_ms, elapsed_ms),
    }


def _stacked(rows: list[dict[str, np.ndarray]]) -> dict[str, np.ndarray]:
    return {key: np.stack([row[key] for row in rows]) for key in rows[0]}
