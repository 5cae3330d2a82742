"""Drives a batch of episodes in lockstep and records what happened."""

import json
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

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
    clock, began = time.perf_counter, time.perf_counter()
    observation, info = envs.reset(seed=list(seeds))  # type: ignore[arg-type]
    simulating, scene = clock() - began, Scene.of(observation)
    if isinstance(policy, TreePolicy):
        policy.tell_oracle(envs)
    before_setup()
    began = clock()
    policy.reset(scene)
    setup = clock() - began

    active = np.ones(len(seeds), bool)
    steps = np.zeros(len(seeds), int)
    states, decisions = [_state(scene, info)], []
    if tape:
        tape.look(scene, active)
    while active.any():
        began = clock()
        decision = policy.act(scene, active.copy())
        decisions.append(_decision(decision, active, 1e3 * (clock() - began)))
        on_step(scene)
        began = clock()
        observation, _, terminated, truncated, info = envs.step(decisions[-1]["control"])
        simulating += clock() - began
        scene = Scene.of(observation)
        states.append(_state(scene, info))
        if tape:
            tape.note_plans(active)
            tape.look(scene, active)
        steps = steps + active
        active = active & ~(terminated | truncated)
    solving = sum(row["solve_ms"][0] for row in decisions) / 1e3
    seconds, has_goal = (solving, simulating, setup), getattr(envs, "has_goal", False)
    return Trace(_stacked(states), _stacked(decisions), steps, info, scene, *seconds, has_goal)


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
        "batch": np.full(count, active.sum()),
    }


def _stacked(rows: list[dict[str, np.ndarray]]) -> dict[str, np.ndarray]:
    return {key: np.stack([row[key] for row in rows]) for key in rows[0]}
