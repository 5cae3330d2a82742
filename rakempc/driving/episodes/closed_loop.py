"""Drives a batch of episodes in lockstep and records what happened."""

import json
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeGuard

import numpy as np
from gymnasium.vector import VectorEnv

from rakempc.driving.episodes.near_users import near_enough
from rakempc.driving.episodes.tape import Tape
from rakempc.envs import Scene, Vehicle
from rakempc.envs.batching import member
from rakempc.envs.scene import EGO_POINT
from rakempc.envs.view.world import everyone_in
from rakempc.experiments.episodes.loop import ClosedLoop, Hooks, run_in_turns, stacked
from rakempc.mpc import Policy, TreePolicy
from rakempc.mpc.policies.kernel_program import kernel_program
from rakempc.mpc.policies.program import compiled_program


@dataclass(frozen=True)
class Trace:
    """Arrays of (time, episode, ...). `states` has one more time than `decisions`. Its road
    users are those of the whole world that could decide a metric, in no lasting order."""

    states: dict[str, np.ndarray]
    decisions: dict[str, np.ndarray]
    steps: np.ndarray  # how long each episode lasted
    final: dict[str, Any]  # the environment's last word on each episode
    last_scene: Scene
    solver_seconds: float
    simulator_seconds: float
    setup_seconds: float  # in the policy's reset, which is where it compiles
    has_goal: Any = False  # whether each episode had one to reach
    most_steps: Any = 0  # that each could have lasted, or 0 if its env does not say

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
    loop = DrivingLoop(envs, policy, seeds, Hooks(before_setup, on_step), tape)
    run_in_turns([loop])
    return loop.trace()


class DrivingLoop(ClosedLoop):
    def __init__(
        self, envs: Any, policy: Policy, seeds: Sequence[int], hooks: Hooks, tape: Tape | None
    ) -> None:
        self.tape, self.states, self.controls = tape, list[Any](), list[np.ndarray]()
        super().__init__(envs, policy, seeds, hooks)

    def observe(self, observation: Any, info: Any) -> Scene:
        scene, self.info = Scene.of(observation), info
        everyone = everyone_in(self.envs, scene, info.get("true_states"))
        self.states.append(_state(scene, info, near_enough(everyone, scene)))
        self.note(scene, everyone)
        if self.tape:
            if self.controls:
                self.tape.note_plans(self.active)
            self.tape.look(scene, self.active, everyone)
        return scene

    def note(self, scene: Scene, everyone: np.ndarray) -> None:
        """Called with each Scene, and the whole world at that step."""

    def set_up(self) -> None:
        if isinstance(self.policy, TreePolicy):
            self.policy.tell_oracle(self.envs)
        before = _programs_made()
        self.policy.reset(self.seen)
        self.built = _programs_made() - before
        if isinstance(self.policy, TreePolicy):
            self.from_cache = self.policy.program.from_cache

    def submit(self, active: np.ndarray) -> Callable[[], Any]:
        if is_ours(self.policy):
            return self.policy.submit(self.seen, active)
        return super().submit(active)

    def actions(self, control: Any) -> np.ndarray:
        control, shape = np.asarray(control, float), (len(self.active), 2)
        if control.shape != shape:
            raise ValueError(f"the policy's control has shape {control.shape}, expected {shape}")
        if not np.isfinite(control[self.active]).all():
            raise ValueError("the policy's control is not finite")
        self.controls.append(np.where(self.active[:, None], control, 0))
        return self.controls[-1]

    def trace(self) -> Trace:
        logs = _stacked(self.states), stacked(self.rows) | {"control": np.stack(self.controls)}
        seconds = self.solving, self.simulating, self.setup
        has_goal = getattr(self.envs, "has_goal", False)
        most_steps = getattr(self.envs, "most_steps", 0)
        return Trace(*logs, self.steps, self.info, self.seen, *seconds, has_goal, most_steps)


def is_ours(policy: Policy) -> TypeGuard[TreePolicy]:
    """Whether its `act` is one that may be taken in two halves."""
    return getattr(policy.act, "__func__", None) is TreePolicy.act


def _programs_made() -> int:
    return compiled_program.cache_info().misses + kernel_program.cache_info().misses


def _stacked(states: list[dict[str, np.ndarray]]) -> dict[str, np.ndarray]:
    """The number of road users differs from step to step."""
    rows = [state["users"] for state in states]
    episodes, _, fields = rows[0].shape
    users = np.zeros((len(rows), episodes, max(own.shape[1] for own in rows), fields))
    for place, own in zip(users, rows, strict=True):
        place[:, : own.shape[1]] = own
    parts = {"kinds": users[..., 1], "users": users[..., 2:6], "sizes": users[..., 6:]}
    return stacked([{k: v for k, v in state.items() if k != "users"} for state in states]) | parts


def _state(scene: Scene, info: dict[str, Any], users: np.ndarray) -> dict[str, np.ndarray]:
    road = scene.road
    beside = road.centre, road.heading, road.speed
    # Copies, so that a view does not keep the whole observation alive.
    return {
        "ego": scene.ego.copy(),
        "users": users,
        "in_junction": np.array(info.get("in_junction", np.zeros(len(scene.ego), bool))),
        "road": np.column_stack([*(part[:, EGO_POINT] for part in beside), road.lane_width]),
    }
