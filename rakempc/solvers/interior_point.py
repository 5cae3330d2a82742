"""The primal-dual interior point loop: one program, whichever method solves its Newton systems."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from rakempc.solvers.barrier import HARD_PRICE, Barrier, Iterate
from rakempc.solvers.derivatives import Linearization, linearize
from rakempc.solvers.fusion import between_kernels, choose, max_abs, sum_all
from rakempc.solvers.instance import Instance, Values
from rakempc.solvers.line_search import Filter, measure, search
from rakempc.solvers.newton import NewtonSystem
from rakempc.solvers.optimality import RUNNING, first_of, kkt_residuals, meets, multipliers_of, vet
from rakempc.solvers.settings import Settings
from rakempc.solvers.solution import Residuals, Solution, Status
from rakempc.solvers.start import (
    MARGIN,
    barrier_weight,
    cold_start,
    cost_scale,
    standing_start,
    warm_start,
)

# A barrier problem is solved at this many times mu. A warm start need not hug the central path.
_SOLVED_COLD, _SOLVED_WARM = 3.0, 300.0
# If a hard row is still violated at this mu, the scale grows, and with it the row's price.
_VERDICT_MU, _SCALE_GROWTH, _LARGEST_GROWTH = 0.05, 100.0, 1e6
_SECOND_BARRIER = 0.03
_DIVERGED = 1e20
_FAILURES_ALLOWED = 6


class _Start(NamedTuple):
    point: Iterate
    mu: Any
    solved_at: Any
    scale: Array
    weight: Array


class _State(NamedTuple):
    point: Iterate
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


def minimize(
    instance: Instance, settings: Settings, method: str, guess: Solution | None
) -> Solution:
    """Infeasibility and a failed line search are local verdicts, so they get a second start."""
    first_mu = settings.barrier if guess is None else settings.warm_barrier
    mu = jnp.asarray(first_mu, instance.x0.dtype)
    margin = jnp.minimum(mu, MARGIN)
    first = cold_start(instance, method) if guess is None else warm_start(instance, guess, margin)
    scale = cost_scale(instance, first)
    weight = barrier_weight(instance, warm=guess is not None)
    starts = (
        _Start(first, mu, _SOLVED_COLD if guess is None else _SOLVED_WARM, scale, weight),
        _Start(standing_start(instance), _SECOND_BARRIER, _SOLVED_COLD, scale, weight),
    )

    def attempt(carry: tuple[Array, Solution]) -> tuple[Array, Solution]:
        count, last = carry
        start = choose(count == 0, *starts)
        return count + 1, _iterate(instance, settings, method, start, last.iterations)

    def undecided(carry: tuple[Array, Solution]) -> Array:
        count, last = carry
        local = (last.status == Status.INFEASIBLE) | (last.status == Status.LINE_SEARCH_FAILED)
        spent = last.iterations
        affordable = (spent > 0) & (2 * spent < settings.max_iterations)
        return (count == 0) | ((count == 1) & local & affordable)

    none = Solution.starting_at(first.x.T, first.u.T, multipliers_of(instance, first))
    return lax.while_loop(undecided, attempt, (jnp.int32(0), none))[1]


def _iterate(
    instance: Instance, settings: Settings, method: str, start: _Start, spent: Array
) -> Solution:
    point, mu, solved_at, scale, weight = start
    dtype = instance.x0.dtype
    values = instance.evaluate(point.x, point.u)
    barrier = Barrier(instance, scale, weight, mu)
    point = barrier.centred(point, values.rows, jnp.sqrt(jnp.minimum(mu, 1)))
    violation_scale = jnp.maximum(measure(barrier, point, values)[0], 1)
    last_mu = 0.1 * settings.tolerance * jnp.minimum(scale, 1)

    def examine(state: _State) -> _State:
        """Stop, or tighten the barrier problem if it is solved well enough, and take a step."""
        point, values = state.point, state.values
        linear = linearize(instance, point.x, point.u)
        barrier = Barrier(instance, state.scale, weight, state.mu)
        residuals, size = kkt_residuals(linear, point, values)
        error = _barrier_error(barrier, point, values, residuals)
        solved = error <= solved_at * state.mu
        hard = instance.active & ~instance.soft
        too_cheap = max_abs(jnp.where(hard, point.z, 0)) > 0.9 * HARD_PRICE * state.scale
        violated = residuals.feasibility > settings.tolerance
        nearly_solved = (error <= _SOLVED_COLD * _VERDICT_MU) & (state.mu <= _VERDICT_MU)
        too_cheap &= nearly_solved | (state.failures > 1)
        priced_out = too_cheap & violated & (state.scale >= 0.5 * _LARGEST_GROWTH * scale)
        outcomes = {
            Status.UNBOUNDED: (max_abs(point.x) > _DIVERGED) & (state.iterations > 0),
            Status.NON_FINITE: ~jnp.isfinite(values.cost + sum(residuals)),
            Status.CONVERGED: meets(settings.tolerance, residuals, size, scale),
            Status.INFEASIBLE: priced_out,
            Status.LINE_SEARCH_FAILED: state.failures >= _FAILURES_ALLOWED,
            Status.ITERATION_LIMIT: state.iterations >= settings.max_iterations,
        }
        status = first_of(outcomes)
        if not (settings.one_kernel and method == "sequential"):
            status = between_kernels(status)
        state = state._replace(status=status, residuals=residuals)

        def go_on(state: _State) -> _State:
            state = _tightened(instance, state, solved, too_cheap & ~priced_out, last_mu)
            return advance(state, linear)

        return lax.cond(status == RUNNING, go_on, lambda state: state, state)

    def advance(state: _State, linear: Linearization) -> _State:
        barrier = Barrier(instance, state.scale, weight, state.mu)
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
        point=point,
        values=values,
        mu=mu,
        scale=scale,
        history=Filter.empty(dtype),
        least_shift=zero,
        last_shift=zero,
        failures=jnp.int32(0),
        iterations=spent,
        status=vet(instance),
        residuals=unknown,
    )
    last = lax.while_loop(lambda state: state.status == RUNNING, examine, first)
    return _solution(instance, last)


def _barrier_error(barrier: Barrier, point: Iterate, values: Values, residuals: Residuals) -> Array:
    """How far the barrier problem is from solved, in the units of mu."""
    errors = [
        residuals.stationarity / jnp.maximum(barrier.scale, 1e-2 * max_abs(point.z)),
        max_abs(jnp.concatenate([values.defect, barrier.residual(values.rows, point)])),
        barrier.centrality_error(point),
    ]
    return jnp.max(jnp.array(errors))


def _tightened(
    instance: Instance, state: _State, lower_mu: Array, raise_price: Array, last_mu: Array
) -> _State:
    lower = jnp.maximum(state.mu * jnp.minimum(0.2, state.mu**0.5), last_mu / state.scale)
    mu = jnp.where(lower_mu & ~raise_price, lower, state.mu)
    scale = state.scale * jnp.where(raise_price, _SCALE_GROWTH, 1)
    rise = HARD_PRICE * (scale - state.scale)
    widened = jnp.where(instance.soft, 0, rise)
    point = state.point._replace(
        z_s=state.point.z_s + jnp.where(instance.equality, widened, 0),
        z_e=state.point.z_e + widened,
    )
    history = choose((mu != state.mu) | raise_price, Filter.empty(mu.dtype), state.history)
    return state._replace(point=point, mu=mu, scale=scale, history=history)


def _solution(instance: Instance, state: _State) -> Solution:
    point, c = state.point, state.values.rows
    penalties = sum_all(instance.penalty * jnp.where(instance.equality, abs(c), jnp.maximum(c, 0)))
    return Solution(
        point.x.T,
        point.u.T,
        multipliers_of(instance, point),
        state.values.cost + penalties,
        state.residuals,
        state.iterations,
        state.status,
    )
