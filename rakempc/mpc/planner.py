"""Drives one car from a loop of the user's own.

    planner = Planner(budget_ms=2)
    while True:
        acceleration, steering = planner.plan(scene).control

It is a TreePolicy with a batch of one. The compiled replan cannot read a clock, so a budget is
kept by allowing it only as many iterations as are expected to fit.
"""

import gc
import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import jax
import numpy as np

from rakempc.cache_folder import cache_folder
from rakempc.envs.motion import bicycle
from rakempc.envs.scene import (
    EGO_POINT,
    Kind,
    Scene,
    Users,
    Vehicle,
    blank_scene,
    empty_slots,
    path_distances,
)
from rakempc.mpc.policies.budget import ReplanTime
from rakempc.mpc.policies.fallback import FALLBACK_BRAKING, PLAN_LIFETIME
from rakempc.mpc.policies.insight import Insight
from rakempc.mpc.policies.tree_policy import TreePolicy
from rakempc.mpc.policy import BRAKE, FALLBACKS, LAST_PLAN
from rakempc.solvers import Status, configure
from rakempc.solvers.backends.tracing import collector_paused

_LIMITS_AT_HAND = 100  # on the iterations. The first use of each takes a moment
_APART = 12.0  # metres between the cars that a replan is timed among


@dataclass(frozen=True)
class Plan:
    control: np.ndarray  # acceleration and steering angle, for the next `vehicle.dt`
    trajectory: np.ndarray  # (steps + 1, 4) x, y, heading and speed, if nothing new happens
    times: np.ndarray  # (steps + 1,) of those states, in seconds from now
    status: Status  # of this call's solve
    fallback: str | None  # "plan" for an unfinished or earlier one, "brake", or None if converged
    cut_short: bool  # by the budget
    iterations: int
    elapsed_ms: float
    _insight: Insight | None = field(repr=False, default=None)

    @cached_property
    def tree(self) -> "PlannedTree":
        """That of this call's solve, converged or not. Without a solve, just the trajectory."""
        if (own := self._insight) is None:
            count = len(self.times)
            return PlannedTree(np.arange(count) - 1, self.trajectory, self.times, np.ones(count))
        times = self.times[0] + np.append(0, own.dt.cumsum())[own.stages]
        return PlannedTree(own.parents, own.states, times, own.probability)


@dataclass(frozen=True)
class PlannedTree:
    """A row for each node. The first `steps + 1` are the likeliest branch."""

    parents: np.ndarray  # -1 at the root
    states: np.ndarray  # x, y, heading and speed
    times: np.ndarray
    probability: np.ndarray  # of reaching it


class Planner:
    """`kind` and the `options` are a TreePolicy's: its settings, and its parts."""

    def __init__(
        self, kind: str = "tree", *, budget_ms: float | None = None, **options: Any
    ) -> None:
        if unknown := sorted(options.keys() & {"batch", "lockstep"}):
            raise TypeError(f"a Planner drives one car, and takes no {unknown[0]}")
        configure()
        self.policy, self.budget_ms = TreePolicy(kind, **options), _checked(budget_ms)
        self._shapes: object = None  # of the Scenes that it is compiled for
        self.reset()

    def reset(self) -> None:
        """Forget the last plan and all beliefs, as for a new drive."""
        self._has_begun, self._last, self._age = False, list[Plan](), 0.0

    def prepare(self, scene: Scene | dict[str, Any]) -> None:
        """Compiles or loads the program for Scenes like this one, and times it. The first `plan`
        does so otherwise, outside its budget."""
        batch, policy = _as_batch(scene), self.policy
        _require_shapes(batch)
        self.reset()
        self._shapes = None
        with _compile_cache():
            policy.reset(batch)
        self._blank = policy.program.recall(policy.memories, 0)

        def timed(users: int, iterates: bool) -> tuple[int, float]:
            trial, most = _among_cars(batch, users), iterates * policy.settings.max_iterations
            self._begin(trial)
            policy.limit_iterations(most)
            plan = self._solved(trial, time.perf_counter(), most)
            return plan.iterations, plan.elapsed_ms

        for most in range(min(policy.settings.max_iterations, _LIMITS_AT_HAND)):
            policy.limit_iterations(most)
        gc.collect()  # what compiling has left
        self._time, self._shapes = ReplanTime(timed, batch.users.id.size), _shapes_of(batch)
        self.reset()

    @collector_paused()  # a collection may take far longer than any budget
    def plan(self, scene: Scene | dict[str, Any], budget_ms: float | None = None) -> Plan:
        """Call it every `scene.vehicle.dt` seconds of the car's time. `budget_ms` replaces the
        planner's own for this call."""
        began, batch = time.perf_counter(), _as_batch(scene)
        budget = _checked(budget_ms) or self.budget_ms
        if _shapes_of(batch) != self._shapes:
            self.prepare(scene)
            began = time.perf_counter()
        most, ways = self.policy.settings.max_iterations, self.policy.layout.ways
        users = int(np.count_nonzero(batch.users.kind))
        if budget is not None:
            most = min(most, self._time.iterations_within(budget, users) // ways)
        self._age += batch.vehicle.dt.item()
        if most < 0:  # there is no time even to look at the traffic
            self._has_begun = False
            self._time.note_none()
            return self._without_solving(batch, began)
        if not self._has_begun:
            self._begin(batch)
        self.policy.limit_iterations(most)
        plan = self._solved(batch, began, most)
        self._time.note(users, plan.iterations, plan.elapsed_ms)
        if plan.fallback is None:
            self._last, self._age = [plan], 0.0
        return plan

    def _begin(self, batch: Scene) -> None:
        policy, self._has_begun = self.policy, True
        policy.begin(batch)
        policy.memories = policy.program.start(1, predictor=self._blank.predictor)

    def _solved(self, batch: Scene, began: float, most: int) -> Plan:
        decision: Any = self.policy.act(batch, np.ones(1, bool))
        insight, control = self.policy.insight(0), decision.control[0]
        status, fallback = Status(decision.status[0]), decision.fallback[0]
        times = batch.vehicle.delay.item() + np.append(0, insight.dt.cumsum())
        trajectory, has_run_out = insight.states[: len(times)], status == Status.ITERATION_LIMIT
        if fallback == BRAKE or (fallback == LAST_PLAN and not has_run_out):
            trajectory, times = self._instead(batch, control, fallback)
        is_cut_short = has_run_out and most < self.policy.settings.max_iterations
        said = status, FALLBACKS[fallback], is_cut_short, int(decision.iterations[0])
        return Plan(control, trajectory, times, *said, 1e3 * (time.perf_counter() - began), insight)

    def _without_solving(self, batch: Scene, began: float) -> Plan:
        """As after a failed solve: the last converged plan while that is fresh, then the brakes."""
        (_, _, heading, speed), road = batch.ego[0].tolist(), batch.road
        vehicle = Vehicle(*(value.item() for value in batch.vehicle))
        fallback = LAST_PLAN if self._last and self._age <= PLAN_LIFETIME + 1e-9 else BRAKE
        if fallback == LAST_PLAN:
            now, then = self._last_plan_at(vehicle.delay + np.array([0, vehicle.dt])).tolist()
            acceleration = (then[3] - now[3]) / vehicle.dt
            curvature = (then[2] - now[2]) / max(math.dist(now[:2], then[:2]), 0.1)
        else:
            here, ahead = road.heading[0, EGO_POINT : EGO_POINT + 2].tolist()
            acceleration = -FALLBACK_BRAKING * vehicle.max_braking
            curvature = (ahead - here) / road.spacing.item()
            curvature += math.remainder(here - heading, math.tau) / max(speed, 3)
        steering = math.atan(2 * vehicle.half_wheelbase * curvature)
        control = np.array(
            [
                max(acceleration, -speed / vehicle.dt, -vehicle.max_braking),
                min(max(steering, -vehicle.max_steering), vehicle.max_steering),
            ]
        )
        said = Status.ITERATION_LIMIT, FALLBACKS[fallback], True, 0
        trajectory, times = self._instead(batch, control, fallback)
        return Plan(control, trajectory, times, *said, 1e3 * (time.perf_counter() - began))

    def _instead(self, batch: Scene, control: np.ndarray, fallback: int) -> tuple[Any, Any]:
        """The trajectory and the times of a fallback."""
        times = np.linspace(0, self.policy.numbers.horizon, self.policy.layout.steps + 1)
        if fallback == LAST_PLAN and self._last:
            return self._last_plan_at(times), times
        (x, y, heading, speed), vehicle = batch.ego[0].tolist(), batch.vehicle
        braking, slip = (
            FALLBACK_BRAKING * vehicle.max_braking.item(),
            bicycle.slip_angle(control[1]),
        )
        moving = np.minimum(times, max(speed, 0) / braking)
        distance = moving * (speed - braking * moving / 2)
        turn = distance * math.sin(slip) / vehicle.half_wheelbase.item()
        chord = distance * np.sinc(turn / math.tau) * np.exp(1j * (heading + slip + turn / 2))
        states = x + chord.real, y + chord.imag, heading + turn, speed - braking * moving
        return np.stack(states, 1), times

    def _last_plan_at(self, times: np.ndarray) -> np.ndarray:
        """Beyond its end it goes straight on."""
        known, states = self._last[0].times - self._age, self._last[0].trajectory
        found = np.stack([np.interp(times, known, column) for column in states.T], 1)
        _, _, heading, speed = states[-1].tolist()
        beyond = speed * np.maximum(times - known[-1], 0)
        found[:, :2] += np.outer(beyond, (math.cos(heading), math.sin(heading)))
        return found


@contextmanager
def _compile_cache() -> Iterator[None]:
    """That of runs, unless the caller has given JAX one."""
    own = jax.config.jax_compilation_cache_dir  # type: ignore[attr-defined]
    jax.config.update("jax_compilation_cache_dir", own or str(cache_folder()))
    try:
        yield
    finally:
        jax.config.update("jax_compilation_cache_dir", own)


def _checked(budget_ms: float | None) -> float | None:
    if budget_ms is not None and not 0 < budget_ms < math.inf:
        raise ValueError(f"budget_ms must be a positive number or None, got {budget_ms}")
    return budget_ms


def _as_batch(scene: Scene | dict[str, Any]) -> Scene:
    scene = scene if isinstance(scene, Scene) else Scene.of(scene)
    if (ego := np.asarray(scene.ego, float)).shape != (4,):
        raise ValueError(
            f"scene.ego has shape {ego.shape}, expected one car's x, y, heading and speed. "
            "For a batch, use a TreePolicy"
        )
    if not np.isfinite(ego).all():
        raise ValueError(f"scene.ego is not finite: {ego}")
    parts = (type(part)(*[np.asarray(a, float)[None] for a in part]) for part in scene[1:])
    return Scene._make([ego[None], *parts])


def _among_cars(batch: Scene, count: int) -> Scene:
    """With that many in a row ahead of the ego, and nobody else."""
    (x, y, heading, speed), users = batch.ego[0], empty_slots(batch.users.id.size)
    ahead, direction = (
        _APART * np.arange(2, count + 2),
        np.array([np.cos(heading), np.sin(heading)]),
    )
    users.id[:count], users.kind[:count], users.size[:count] = (
        range(count),
        Kind.VEHICLE,
        (4.5, 1.8),
    )
    users.paths[:count] = (x, y) + np.add.outer(ahead, path_distances(speed))[
        :, None, :, None
    ] * direction
    users.state[:count, :2], users.state[:count, 2:] = (
        users.paths[:count, 0, 0],
        (heading, speed / 2),
    )
    return batch._replace(users=Users(*(field[None] for field in users)))


def _shapes_of(batch: Scene) -> object:
    """All that the compiled program depends on."""
    arrays = [array.shape for part in batch[1:] for array in part]
    return arrays, batch.vehicle.substeps.tolist(), batch.vehicle.rear_axle.any()


def _require_shapes(batch: Scene) -> None:
    blank = jax.tree.leaves_with_path(blank_scene(batch.users.id.size))
    for (path, expected), array in zip(blank, jax.tree.leaves(batch), strict=True):
        if array.shape[1:] != np.shape(expected):
            raise ValueError(
                f"scene{jax.tree_util.keystr(path)} has shape {array.shape[1:]}, "
                f"expected {np.shape(expected)}"
            )
