"""The primal-dual interior point loop: one program, whichever method solves its Newton systems."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from rakempc.solvers.barrier import HARD_PRICE, Barrier, Point, max_abs, sum_all
from rakempc.solvers.blocks import nodes_first, tmv
from rakempc.solvers.derivatives import Linearization, linearize
from rakempc.solvers.line_search import Filter, choose, measure, search
from rakempc.solvers.model import Model, Values
from rakempc.solvers.newton import NewtonSystem
from rakempc.solvers.settings import Settings
from rakempc.solvers.solution import Multipliers, Residuals, Solution, Status
from rakempc.solvers.start import (
    MARGIN,
    barrier_weight,
    cold_start,
    cost_scale,
    standing_start,
    warm_start,
)

_RUNNING = -1
# A barrier problem is solved at this many times mu. A warm start need not hug the central path.
_SOLVED_COLD, _SOLVED_WARM = 3.0, 300.0
# If a hard row is still violated at this mu, the scale grows, and with it the row's price.
_VERDICT_MU, _SCALE_GROWTH, _LARGEST_GROWTH = 0.05, 100.0, 1e6
_SECOND_BARRIER = 0.03
_DIVERGED = 1e20
_FAILURES_ALLOWED = 6
# Rounding grows with the cost's gradient, so past this size the tolerance is relative to it.
_LARGE_GRADIENT = 1e3


class _Start(NamedTuple):
    point: Point
    mu: Any
    solved_at: Any
    scale: Array
    weight: Array


class _State(NamedTuple):
    point: Point
    values: Values
    mu: Array
    scale: Array
    history: Filter
    least_shift: Array
    last_shift: Array
    failures: Array
    iterations: Array
    status: Array
    residuals: Residuals


def minimize(model: Model, settings: Settings, method: str, guess: Solution | None) -> Solution:
    """Infeasibility and a failed line search are local verdicts, so they get a second start."""
    mu = jnp.asarray(settings.barrier if guess is None else settings.warm_barrier, model.x0.dtype)
    margin = jnp.minimum(mu, MARGIN)
    first = cold_start(model, method) if guess is None else warm_start(model, guess, margin)
    scale, weight = cost_scale(model, first), barrier_weight(model, warm=guess is not None)
    starts = (
        _Start(first, mu, _SOLVED_COLD if guess is None else _SOLVED_WARM, scale, weight),
        _Start(standing_start(model), _SECOND_BARRIER, _SOLVED_COLD, scale, weight),
    )

    def attempt(carry: tuple[Array, Solution]) -> tuple[Array, Solution]:
        count, last = carry
        start = choose(count == 0, *starts)
        return count + 1, _iterate(model, settings, method, start, last.iterations)

    def undecided(carry: tuple[Array, Solution]) -> Array:
        count, last = carry
        local = (last.status == Status.INFEASIBLE) | (last.status == Status.LINE_SEARCH_FAILED)
        spent = last.iterations
        return (count == 0) | (
            (count == 1) & local & (spent > 0) & (2 * spent < settings.max_iterations)
        )

    none = Solution.starting_at(first.x.T, first.u.T, _multipliers(model, first))
    return lax.while_loop(undecided, attempt, (jnp.int32(0), none))[1]


def _iterate(
    model: Model, settings: Settings, method: str, start: _Start, spent: Array
) -> Solution:
    point, mu, solved_at, scale, weight = start
    dtype = model.x0.dtype
    values = model.evaluate(point.x, point.u)
    barrier = Barrier(model, scale, weight, mu)
    point = barrier.centred(point, values.rows, jnp.sqrt(jnp.minimum(mu, 1)))
    violation_scale = jnp.maximum(measure(barrier, point, values)[0], 1)
    last_mu = 0.1 * settings.tolerance * jnp.minimum(scale, 1)

    def examine(state: _State) -> _State:
        """Stop, or tighten the barrier problem if it is solved well enough, and take a step."""
        point, values = state.point, state.values
        linear = linearize(model, point.x, point.u)
        barrier = Barrier(model, state.scale, weight, state.mu)
        residuals, size = _residuals(linear, point, values)
        error = jnp.max(
            jnp.array(
                [
                    residuals.stationarity / jnp.maximum(state.scale, 1e-2 * max_abs(point.z)),
                    max_abs(jnp.concatenate([values.defect, barrier.residual(values.rows, point)])),
                    barrier.centrality_error(point),
                ]
            )
        )
        solved = error <= solved_at * state.mu
        hard = model.active & ~model.soft
        too_cheap = max_abs(jnp.where(hard, point.z, 0)) > 0.9 * HARD_PRICE * state.scale
        violated = residuals.feasibility > settings.tolerance
        too_cheap &= ((error <= _SOLVED_COLD * _VERDICT_MU) & (state.mu <= _VERDICT_MU)) | (
            state.failures > 1
        )
        priced_out = too_cheap & violated & (state.scale >= 0.5 * _LARGEST_GROWTH * scale)
        stuck = state.failures >= _FAILURES_ALLOWED
        converged = (
            ~violated
            & (residuals.stationarity <= settings.tolerance * size)
            & (residuals.complementarity <= settings.tolerance * size * jnp.minimum(scale, 1))
        )
        finite = jnp.isfinite(values.cost + sum(residuals))
        outcomes = {
            Status.UNBOUNDED: (max_abs(point.x) > _DIVERGED) & (state.iterations > 0),
            Status.NON_FINITE: ~finite,
            Status.CONVERGED: converged,
            Status.INFEASIBLE: priced_out,
            Status.LINE_SEARCH_FAILED: stuck,
            Status.ITERATION_LIMIT: state.iterations >= settings.max_iterations,
        }
        if not (settings.one_kernel and method == "sequential"):
            # XLA never makes one kernel of a loop that sorts. This is `stuck` once more.
            outcomes[Status.LINE_SEARCH_FAILED] = lax.sort(jnp.array([stuck, finite & stuck]))[1]
        status = jnp.select(list(outcomes.values()), [jnp.int32(s) for s in outcomes], _RUNNING)
        state = state._replace(status=status, residuals=residuals)

        def go_on(state: _State) -> _State:
            return advance(
                _tightened(model, state, solved, too_cheap & ~priced_out, last_mu), linear
            )

        return lax.cond(status == _RUNNING, go_on, lambda state: state, state)

    def advance(state: _State, linear: Linearization) -> _State:
        barrier = Barrier(model, state.scale, weight, state.mu)
        shifts = (state.least_shift, state.last_shift)
        system = NewtonSystem(method, linear, barrier, state.point, shifts)
        fraction = jnp.maximum(0.99, 1 - jnp.maximum(state.mu, 1e-6))
        trial, history = search(
            system, state.values, state.history, violation_scale, fraction, settings.refinement
        )
        # After a failure, forget the history and damp the step towards a feasibility step.
        failed = ~trial.accepted
        damping = jnp.where(state.least_shift > 1e-4, state.least_shift / 10, 0)
        return state._replace(
            point=trial.point._replace(y=jnp.where(failed, 0, trial.point.y)),
            values=trial.values,
            history=choose(failed, Filter.empty(dtype), history),
            least_shift=jnp.where(failed, jnp.maximum(100 * system.shift, 1e-2), damping),
            last_shift=jnp.where(system.shift > 0, system.shift, state.last_shift),
            failures=jnp.where(failed, state.failures + 1, 0),
            iterations=state.iterations + 1,
        )

    zero = jnp.zeros((), dtype)
    unknown = Residuals(*[zero + jnp.inf] * 3)
    first = _State(
        point,
        values,
        mu,
        scale,
        Filter.empty(dtype),
        zero,
        zero,
        jnp.int32(0),
        spent,
        _vet(model),
        unknown,
    )
    return _solution(model, lax.while_loop(lambda state: state.status == _RUNNING, examine, first))


def _vet(model: Model) -> Array:
    """The status that the data alone decide."""
    crossed, broken = jnp.array(False), jnp.array(False)
    for box, used in (
        (model.state_box, model.tree.has_parent),
        (model.control_box, model.has_control),
    ):
        broken |= (used[None] & (jnp.isnan(box.lower) | jnp.isnan(box.upper))).any()
        empty = (box.lower > box.upper) | (box.lower == jnp.inf) | (box.upper == -jnp.inf)
        crossed |= (used[None] & empty).any()
    for weights in (model.probability, model.penalty):
        broken |= ~((weights >= 0) & (weights < jnp.inf)).all()
    statuses = [jnp.int32(Status.NON_FINITE), jnp.int32(Status.INFEASIBLE)]
    return jnp.select([broken, crossed], statuses, _RUNNING)


def _residuals(linear: Linearization, point: Point, values: Values) -> tuple[Residuals, Array]:
    """The original problem's KKT residuals, and the size that the dual ones are relative to."""
    model, c = linear.model, values.rows
    above, below = jnp.maximum(c, 0), jnp.maximum(-c, 0)
    broken = jnp.where(model.soft, 0, jnp.where(model.equality, c, above))
    loose = jnp.where(model.equality & ~model.soft, 0, below * point.z_s)
    residuals = Residuals(
        max_abs(jnp.concatenate(linear.lagrangian_gradient(point.y, point.z))),
        max_abs(jnp.concatenate([values.defect, broken])),
        max_abs(loose + jnp.where(model.soft, above * point.z_e, 0)),
    )
    slope = max_abs(jnp.concatenate([linear.cost_x, linear.cost_u]))
    return residuals, jnp.maximum(slope / _LARGE_GRADIENT, 1)


def _tightened(
    model: Model, state: _State, lower_mu: Array, raise_price: Array, last_mu: Array
) -> _State:
    lower = jnp.maximum(state.mu * jnp.minimum(0.2, state.mu**0.5), last_mu / state.scale)
    mu = jnp.where(lower_mu & ~raise_price, lower, state.mu)
    scale = state.scale * jnp.where(raise_price, _SCALE_GROWTH, 1)
    rise = HARD_PRICE * (scale - state.scale)
    widened = jnp.where(model.soft, 0, rise)
    point = state.point._replace(
        z_s=state.point.z_s + jnp.where(model.equality, widened, 0), z_e=state.point.z_e + widened
    )
    history = choose((mu != state.mu) | raise_price, Filter.empty(mu.dtype), state.history)
    return state._replace(point=point, mu=mu, scale=scale, history=history)


def _multipliers(model: Model, point: Point) -> Multipliers:
    state_bounds, node_rows, control_bounds, edge_rows = model.split(point.z)
    signed = [
        tmv(jnp.asarray(box.selector, z.dtype)[..., None], z)
        for box, z in ((model.state_box, state_bounds), (model.control_box, control_bounds))
    ]
    return nodes_first(Multipliers(point.y, signed[0], signed[1], node_rows, edge_rows))


def _solution(model: Model, state: _State) -> Solution:
    point, c = state.point, state.values.rows
    penalties = sum_all(model.penalty * jnp.where(model.equality, abs(c), jnp.maximum(c, 0)))
    return Solution(
        point.x.T,
        point.u.T,
        _multipliers(model, point),
        state.values.cost + penalties,
        state.residuals,
        state.iterations,
        state.status,
    )
