"""Any tree problem as a policy.

At each step a forecast turns the observation into the problem's numbers. The policy solves it, and
applies the first control. One of the root's branches then comes true, and the rest of that branch
is both the next solve's start and what is done if that solve fails.
"""

import copy
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from rakempc.mpc.policy import DEFAULT_CONTROL, LAST_PLAN, NO_FALLBACK, Decision
from rakempc.mpc.shifting import Shifts, branch_that_came_true
from rakempc.solvers import Problem, Settings, Solution, Solver, Status
from rakempc.solvers.backends.tracing import default_platform

_NO_PLAN = -1


class Forecast(NamedTuple):
    x0: Any
    params: Any
    probability: Any


class RecedingHorizon:
    """`forecast(observation)` gets one episode's observation, and returns `x0, params, probability`
    as `Solver.solve` takes them.

    If a solve fails from the last plan, it is tried afresh. If that fails too, the last plan goes
    on while it lasts. After that the control is `fallback(observation)`, or else the one nearest to
    zero. Every control is within the problem's bounds. It is the env's action, unless you give
    `action(control)` to make that from it.
    """

    # With a row for each episode: the last solution that converged, what it was for, and the node
    # of it that the episode has come to.
    plans: Any
    _planned_for: Any
    _at: np.ndarray

    def __init__(
        self,
        problem: Problem,
        forecast: Callable[[Any], tuple[Any, Any, Any]],
        *,
        fallback: Callable[[Any], Any] | None = None,
        action: Callable[[np.ndarray], Any] | None = None,
        method: str = "auto",
        settings: Settings | str = "accurate",
        backend: str = "auto",
    ) -> None:
        if not isinstance(problem, Problem):
            raise TypeError(f"RecedingHorizon needs a Problem, not {type(problem).__name__}")
        functions = {"forecast": forecast, "fallback": fallback or abs, "action": action or abs}
        for name, function in functions.items():
            if not callable(function):
                raise TypeError(f"{name} must be a function, not {function!r}")
        self.tree, on_edges = problem.tree, problem.controls == "edge"
        first = self.tree.children[self.tree.root]
        if not first:
            raise ValueError("the tree is only a root, and so has no control to apply")
        if on_edges and len(first) > 1:
            raise ValueError(
                f"with controls='edge' each of the root's {len(first)} branches has a first "
                "control of its own, and none can be applied: use controls='node', or branch later"
            )
        self.problem, self.forecast, self.fallback, self.action = (
            problem,
            forecast,
            fallback,
            action,
        )
        self.nodes, self._shifts = self.tree.size, Shifts(self.tree, problem.controls)
        shape, sides = (self.tree.size, problem.control_size), problem.control_bounds
        row = first[0] if on_edges else self.tree.root
        self.bounds = [np.broadcast_to(side, shape)[row] for side in sides or (-np.inf, np.inf)]
        self._use_solver(method, settings, backend)

    @property
    def method(self) -> str:
        return self.solver.method

    @property
    def backend(self) -> str:
        return self.solver.backend

    @property
    def probability(self) -> np.ndarray:
        """Of each node of the `plans`."""
        return self._planned_for.probability

    def with_solver(self, method: str, settings: Settings, backend: str) -> "RecedingHorizon":
        """A copy. A method or a back end that is `auto` stays as it is."""
        other, (own_method, own_backend) = copy.copy(self), self._asked
        other._use_solver(
            own_method if method == "auto" else method,
            settings,
            own_backend if backend == "auto" else backend,
        )
        return other

    def check(self, observation: Any) -> None:
        """Raises if the forecast for this observation does not fit the problem."""
        self.solver.check(*self._forecast_for(observation))

    def reset(self, observations: Any) -> None:
        """Start an episode for each row of the observations, and compile if need be."""
        if jax.dtypes.canonicalize_dtype(float) != np.float64:
            raise RuntimeError("the policy needs float64: call rakempc.solvers.configure() first")
        self._count, first = _rows_in(observations), self._forecast_for(_row(observations, 0))
        shapes = jax.eval_shape(self.solver.solve, *first)  # which settles the back end
        # XLA takes long to compile for another size of batch, so a smaller one is padded.
        room = max(self._count, len(self._at) if self.backend == "xla" else 0)
        self._at = np.full(room, _NO_PLAN)
        self._planned_for = self._now = jax.tree.map(lambda a: np.stack([a] * room), first)
        self.plans = jax.tree.map(lambda a: np.zeros((room, *a.shape), a.dtype), shapes)
        for guesses in (None, self.plans):
            self._solved(np.arange(room) == -1, guesses)

    def act(self, observations: Any, active: np.ndarray | None = None) -> Decision:
        """A control for each row. Rows that are not `active` have ended, and cost no solve."""
        if (count := _rows_in(observations)) != self._count:
            raise ValueError(f"reset began {self._count} episodes, but act is given {count}")
        began, unsolved = time.perf_counter(), np.zeros(len(self._at), bool)
        unsolved[:count] = True if active is None else active
        self._forecast(observations, np.flatnonzero(unsolved))
        iterations, status = np.zeros((2, len(unsolved)), int)
        if (is_warm := unsolved & (self._at != _NO_PLAN)).any():
            unsolved &= ~self._replan(is_warm, self._moved_on(is_warm), iterations, status)
        if unsolved.any():
            unsolved &= ~self._replan(unsolved, None, iterations, status)

        rows = self._shifts.controls_at(self._at, self.probability)
        control = self.plans.u[np.arange(len(unsolved)), rows]
        fallback = np.where(unsolved, LAST_PLAN, NO_FALLBACK)
        for k in np.flatnonzero(unsolved & (self._at == _NO_PLAN)).tolist():
            control[k], fallback[k] = self._default(_row(observations, k)), DEFAULT_CONTROL
        actions = self.actions_for(control[:count])
        elapsed_ms = 1e3 * (time.perf_counter() - began)
        return Decision(actions, iterations[:count], status[:count], fallback[:count], elapsed_ms)

    def actions_for(self, controls: np.ndarray) -> Any:
        controls = np.clip(controls, *self.bounds)
        return _stacked(list(map(self.action, controls))) if self.action else controls

    def _use_solver(self, method: str, settings: Settings | str, backend: str) -> None:
        self._asked, self.solver = (
            (method, backend),
            Solver(self.problem, method, settings, backend),
        )
        self._solve_all = jax.jit(jax.vmap(self.solver.solve))
        self.plans, self._at, self._count = None, np.zeros(0, int), 0

    def _forecast(self, observations: Any, episodes: np.ndarray) -> None:
        form: Any = jax.tree.structure(self._now)
        tables = [table.copy() for table in jax.tree.leaves(self._now)]
        shapes = [table.shape[1:] for table in tables]
        for k in episodes.tolist():
            forecast = self._forecast_for(_row(observations, k))
            values, own_form = jax.tree.flatten(forecast)
            if form != own_form or [value.shape for value in values] != shapes:
                first, now = _shapes(_row(self._now, 0)), _shapes(forecast)
                raise ValueError(f"forecast must keep its shapes, but gave {first} and then {now}")
            for j, value in enumerate(values):
                if value.dtype != tables[j].dtype:  # as where it began with whole numbers
                    tables[j] = tables[j].astype(np.result_type(tables[j], value), copy=False)
                tables[j][k] = value
        self._now = form.unflatten(tables)

    def _forecast_for(self, observation: Any) -> Forecast:
        given = self.forecast(observation)
        if not isinstance(given, tuple | list) or len(given) != len(Forecast._fields):
            raise TypeError(f"forecast must return x0, params and probability, not {given!r:.80}")
        x0, params, probability = given
        return Forecast(
            np.asarray(x0, float),
            jax.tree.map(np.asarray, params, is_leaf=_is_numbers),
            np.ones(self.nodes) if probability is None else np.asarray(probability, float),
        )

    def _moved_on(self, wanted: np.ndarray) -> Solution:
        """Follows those episodes' plans one stage down, and gives the rest of each as a guess."""
        old, now, tree = self._planned_for, self._now, self.tree
        tops = np.where(wanted, self._at, tree.root)
        for node in np.unique(self._at[wanted]).tolist():
            own = np.flatnonzero(wanted & (self._at == node))
            branches, choice = np.array(tree.children[node]), np.zeros(len(own), int)
            if len(branches) > 1:
                rows, count = np.ix_(own, branches), len(own)
                foreseen = [a[rows] for a in (self.plans.x, *jax.tree.leaves(old.params))]
                seen = [now.x0[own], *(a[own, tree.root] for a in jax.tree.leaves(now.params))]
                choice = branch_that_came_true(
                    np.dstack([a.reshape(count, len(branches), -1) for a in foreseen]),
                    np.hstack([a.reshape(count, -1) for a in seen]),
                    old.probability[rows],
                )
            tops[own] = branches[choice]
        self._at = np.where(wanted, np.where(tree.is_leaf[tops], _NO_PLAN, tops), self._at)
        return self._shifts.shifted(self.plans, tops, old.probability, now.probability)

    def _replan(
        self,
        wanted: np.ndarray,
        guesses: Solution | None,
        iterations: np.ndarray,
        status: np.ndarray,
    ) -> np.ndarray:
        """Notes how each solve went, and returns which episodes now have a new plan."""
        found = self._solved(wanted, guesses)
        iterations[wanted] += found.iterations[wanted]
        status[wanted] = found.status[wanted]
        solved = wanted & (status == Status.CONVERGED)
        new, old = (found, self._now), (self.plans, self._planned_for)
        self.plans, self._planned_for = new if solved.all() else _where(solved, new, old)
        self._at = np.where(solved, self.tree.root, self._at)
        return solved

    def _solved(self, wanted: np.ndarray, guesses: Solution | None) -> Any:
        """For the whole batch, whose shape is compiled in. A start of NaN ends a solve at once."""
        given = (np.where(wanted[:, None], self._now.x0, np.nan), *self._now[1:], guesses)
        if self.backend != "xla" or default_platform() != "cpu":
            return jax.tree.map(np.asarray, self._solve_all(*given))
        # XLA's rounding would depend on the size of a batch, and a CPU gains nothing from one.
        rows = np.flatnonzero(wanted).tolist() or [0]
        found = {k: self.solver.solve(*_row(given, k)) for k in rows}
        return _stacked([found.get(k, found[rows[0]]) for k in range(len(wanted))])

    def _default(self, observation: Any) -> Any:
        control = np.asarray(self.fallback(observation) if self.fallback else 0.0, float)
        if control.size not in (1, self.problem.control_size) or not np.isfinite(control).all():
            size = self.problem.control_size
            raise ValueError(f"fallback must return {size} finite numbers, but gave {control}")
        return control.ravel()


def _rows_in(batch: Any) -> int:
    return len(jax.tree.leaves(batch)[0])


def _row(batch: Any, k: int) -> Any:
    return jax.tree.map(lambda rows: rows[k], batch)


def _stacked(rows: list[Any]) -> Any:
    return jax.tree.map(lambda *parts: np.array(parts), *rows, is_leaf=_is_numbers)


def _where(rows: np.ndarray, new: Any, old: Any) -> Any:
    return jax.tree.map(
        lambda a, b: np.where(rows.reshape(-1, *[1] * (a.ndim - 1)), a, b), new, old
    )


def _is_numbers(value: Any) -> bool:
    """A list of them is one array, and no pytree."""
    return isinstance(value, list) and all(np.isscalar(v) or _is_numbers(v) for v in value)


def _shapes(forecast: Forecast) -> Any:
    return jax.tree.map(lambda array: str(array.shape), forecast)
