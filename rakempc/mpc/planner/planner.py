"""The Planner itself."""

import gc
import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import jax
import numpy as np

from rakempc.cache_folder import cache_folder
from rakempc.envs.scene import Scene
from rakempc.mpc.planner.budget import ReplanTime
from rakempc.mpc.planner.fallback import braking, following, states_of, stopping
from rakempc.mpc.planner.plan import Plan
from rakempc.mpc.planner.scenes import among_cars, as_batch, require_shapes, shapes_of
from rakempc.mpc.policies.fallback import PLAN_LIFETIME
from rakempc.mpc.policies.tree_policy import TreePolicy
from rakempc.mpc.policy import BRAKE, FALLBACKS, LAST_PLAN
from rakempc.solvers import Status, configure
from rakempc.solvers.backends.tracing import collector_paused

_LIMITS_AT_HAND = 100  # on the iterations. The first use of each takes a moment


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
        self._has_begun, self._age = False, 0.0
        self._last: Plan | None = None  # that converged, so many seconds ago

    def prepare(self, scene: Scene | dict[str, Any]) -> None:
        """Compiles or loads the program for Scenes like this one, and times it. The first `plan`
        does so otherwise, outside its budget."""
        batch, policy = as_batch(scene), self.policy
        require_shapes(batch)
        self.reset()
        self._shapes = None
        with _compile_cache():
            policy.reset(batch)
        self._blank = policy.program.recall(policy.memories, 0)

        def timed(users: int, iterates: bool) -> tuple[int, float]:
            trial, most = among_cars(batch, users), iterates * policy.settings.max_iterations
            self._begin(trial)
            policy.limit_iterations(most)
            plan = self._solved(trial, time.perf_counter(), most)
            return plan.iterations, plan.elapsed_ms

        for most in range(min(policy.settings.max_iterations, _LIMITS_AT_HAND)):
            policy.limit_iterations(most)
        gc.collect()  # what compiling has left
        self._time, self._shapes = ReplanTime(timed, batch.users.id.size), shapes_of(batch)
        self.reset()

    @collector_paused()  # a collection may take far longer than any budget
    def plan(self, scene: Scene | dict[str, Any], budget_ms: float | None = None) -> Plan:
        """Call it every `scene.vehicle.dt` seconds of the car's time. `budget_ms` replaces the
        planner's own for this call."""
        began, batch = time.perf_counter(), as_batch(scene)
        budget = _checked(budget_ms) or self.budget_ms
        if shapes_of(batch) != self._shapes:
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
            self._last, self._age = plan, 0.0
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
        if self._last and self._age <= PLAN_LIFETIME + 1e-9:
            fallback, control = LAST_PLAN, following(self._last, self._age, batch)
        else:
            fallback, control = BRAKE, braking(batch)
        said = Status.ITERATION_LIMIT, FALLBACKS[fallback], True, 0
        trajectory, times = self._instead(batch, control, fallback)
        return Plan(control, trajectory, times, *said, 1e3 * (time.perf_counter() - began))

    def _instead(self, batch: Scene, control: np.ndarray, fallback: int) -> tuple[Any, Any]:
        """The trajectory and the times of a fallback."""
        times = np.linspace(0, self.policy.numbers.horizon, self.policy.layout.steps + 1)
        if fallback == LAST_PLAN and self._last:
            return states_of(self._last, self._age + times), times
        return stopping(batch, control[1], times), times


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
