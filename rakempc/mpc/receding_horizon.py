"""Any tree problem as a policy.

At each step a forecast turns the observation into the problem's numbers. The policy solves it, and
applies the first control. One of the root's branches then comes true, and the rest of that branch
is both the next solve's start and what is done if that solve fails.
"""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from rakempc.mpc.policy import DEFAULT_CONTROL, LAST_PLAN, NO_FALLBACK, Decision
from rakempc.mpc.shifting import Shifts, branch_that_came_true
from rakempc.solvers import Problem, Settings, Solution, Solver, Status
from rakempc.solvers.backends.tracing import default_platform


class Forecast(NamedTuple):
    x0: Any
    params: Any
    probability: Any


class Plan(NamedTuple):
    """An episode's last solution that converged, what it was for, and where in it we are now."""

    solution: Solution
    forecast: Forecast
    node: int


class RecedingHorizon:
    """`forecast(observation)` gets one episode's observation, and returns `x0, params, probability`
    as `Solver.solve` takes them.

    If a solve fails from the last plan, it is tried afresh. If that fails too, the last plan goes
    on while it lasts. After that the control is `fallback(observation)`, or else the one nearest to
    zero. Every control is within the problem's bounds.
    """

    def __init__(
        self,
        problem: Problem,
        forecast: Callable[[Any], tuple[Any, Any, Any]],
        *,
        fallback: Callable[[Any], Any] | None = None,
        method: str = "auto",
        settings: Settings | str = "accurate",
        backend: str = "auto",
    ) -> None:
        if not isinstance(problem, Problem):
            raise TypeError(f"RecedingHorizon needs a Problem, not {type(problem).__name__}")
        for name, function in (("forecast", forecast), ("fallback", fallback or abs)):
            if not callable(function):
                raise TypeError(f"{name} must be a function of an observation, not {function!r}")
        self.tree, on_edges = problem.tree, problem.controls == "edge"
        first = self.tree.children[self.tree.root]
        if not first:
            raise ValueError("the tree is only a root, and so has no control to apply")
        if on_edges and len(first) > 1:
            raise ValueError(
                f"with controls='edge' each of the root's {len(first)} branches has a first "
                "control of its own, and none can be applied: use controls='node', or branch later"
            )
        self.problem, self.forecast, self.fallback = problem, forecast, fallback
        self.solver = Solver(problem, method, settings, backend)
        self.nodes, self.plans = self.tree.size, list[Plan | None]()
        self._shifts = Shifts(self.tree, problem.controls)
        self._solve = jax.jit(self._solve_all)
        shape, sides = (self.tree.size, problem.control_size), problem.control_bounds
        row = first[0] if on_edges else self.tree.root
        self._bounds = [np.broadcast_to(side, shape)[row] for side in sides or (-np.inf, np.inf)]

    @property
    def method(self) -> str:
        return self.solver.method

    @property
    def backend(self) -> str:
        return self.solver.backend

    def reset(self, observations: Any) -> None:
        """Start an episode for each row of the observations, and compile if need be."""
        if jax.dtypes.canonicalize_dtype(float) != np.float64:
            raise RuntimeError("the policy needs float64: call rakempc.solvers.configure() first")
        self.plans = [None] * len(jax.tree.leaves(observations)[0])
        self._like: Forecast | None = None
        self._like = self._forecast_for(_row(observations, 0))
        self._blank = self._solved({}, None)
        self._solved({}, {})

    def act(self, observations: Any, active: np.ndarray | None = None) -> Decision:
        """A control for each row. Rows that are not `active` have ended, and cost no solve."""
        count = len(jax.tree.leaves(observations)[0])
        if count != len(self.plans):
            raise ValueError(f"reset began {len(self.plans)} episodes, but act is given {count}")
        began = time.perf_counter()
        rows = range(count) if active is None else np.flatnonzero(active).tolist()
        forecasts = {k: self._forecast_for(_row(observations, k)) for k in rows}
        guesses = {k: guess for k in rows if (guess := self._moved_on(k, forecasts[k]))}
        iterations, status, fallback = np.zeros((3, count), int)
        unsolved = dict(forecasts)
        for starts in (guesses, None):
            if not (wanted := unsolved if starts is None else {k: forecasts[k] for k in starts}):
                continue
            found = self._solved(wanted, starts)
            for k in list(wanted):
                iterations[k], status[k] = iterations[k] + found.iterations[k], found.status[k]
                if status[k] == Status.CONVERGED:
                    self.plans[k] = Plan(_row(found, k), unsolved.pop(k), self.tree.root)

        control = np.zeros((count, self.problem.control_size))
        for k in rows:
            if plan := self.plans[k]:
                control[k] = plan.solution.u[
                    self._shifts.control_at(plan.node, plan.forecast.probability)
                ]
                fallback[k] = LAST_PLAN if k in unsolved else NO_FALLBACK
            else:
                control[k], fallback[k] = self._default(_row(observations, k)), DEFAULT_CONTROL
        elapsed_ms = 1e3 * (time.perf_counter() - began)
        return Decision(np.clip(control, *self._bounds), iterations, status, fallback, elapsed_ms)

    def _moved_on(self, episode: int, now: Forecast) -> Solution | None:
        """Follows the episode's plan one stage down, and gives the rest of it as a guess."""
        if not (plan := self.plans[episode]):
            return None
        old, branches = plan.forecast, self.tree.children[plan.node]
        foreseen = plan.solution.x, old.params
        seen = now.x0, _row(now.params, self.tree.root)
        node = branch_that_came_true(branches, foreseen, seen, old.probability)
        self.plans[episode] = None if self.tree.is_leaf[node] else plan._replace(node=node)
        return self._shifts.shifted(plan.solution, node, old.probability, now.probability)

    def _forecast_for(self, observation: Any) -> Forecast:
        given = self.forecast(observation)
        if not isinstance(given, tuple | list) or len(given) != len(Forecast._fields):
            raise TypeError(f"forecast must return x0, params and probability, not {given!r:.80}")
        x0, params, probability = given
        forecast = Forecast(
            np.array(x0, float),
            jax.tree.map(np.array, params),
            np.ones(self.nodes) if probability is None else np.array(probability, float),
        )
        if self._like and (shapes := _shapes(forecast)) != (first := _shapes(self._like)):
            raise ValueError(f"forecast must keep its shapes, but gave {first} and then {shapes}")
        return forecast

    def _default(self, observation: Any) -> Any:
        control = np.asarray(self.fallback(observation) if self.fallback else 0.0, float)
        if control.size not in (1, self.problem.control_size) or not np.isfinite(control).all():
            size = self.problem.control_size
            raise ValueError(f"fallback must return {size} finite numbers, but gave {control}")
        return control.ravel()

    def _solved(self, wanted: dict[int, Forecast], guesses: dict[int, Solution] | None) -> Solution:
        """For the whole batch, whose shape is compiled in. A start of NaN ends a solve at once."""
        assert self._like
        idle = self._like._replace(x0=np.full_like(self._like.x0, np.nan))
        rows = range(len(self.plans))
        starts = None
        if guesses is not None:
            starts = _stacked([guesses.get(k) or _row(self._blank, k) for k in rows])
        found = self._solve(_stacked([wanted.get(k, idle) for k in rows]), starts)
        return jax.tree.map(np.asarray, found)

    def _solve_all(self, forecasts: Forecast, guesses: Solution | None) -> Solution:
        def one(given: tuple[Forecast, Solution | None]) -> Solution:
            return self.solver.solve(*given[0], given[1])

        found = jax.vmap(one)((forecasts, guesses))
        # XLA's rounding would depend on the size of a batch, and a CPU gains nothing from one.
        takes_turns = self.backend == "xla" and default_platform() == "cpu"
        return jax.lax.map(one, (forecasts, guesses)) if takes_turns else found


def _row(batch: Any, k: int) -> Any:
    return jax.tree.map(lambda rows: rows[k], batch)


def _stacked(rows: list[Any]) -> Any:
    return jax.tree.map(lambda *parts: np.array(parts), *rows)


def _shapes(forecast: Forecast) -> Any:
    return jax.tree.map(lambda array: str(array.shape), forecast)
