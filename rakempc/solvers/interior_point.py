"""The primal-dual interior point loop: one program, whichever method solves its Newton systems."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from rakempc.solvers.barrier import Barrier, Point, max_abs, node_weights, sum_all
from rakempc.solvers.blocks import nodes_first, tmv
from rakempc.solvers.derivatives import Linearization, linearize
from rakempc.solvers.line_search import Filter, choose, measure, search
from rakempc.solvers.model import Model, Values
from rakempc.solvers.newton import NewtonSystem
from rakempc.solvers.settings import Settings
from rakempc.solvers.solution import Multipliers, Residuals, Solution, Status
from rakempc.solvers.start import cold_start, cost_scale, warm_start

_RUNNING = -1
_FIRST_PRICE, _PRICE_GROWTH, _LAST_PRICE = 1e4, 100.0, 1e10  # relative to the cost's scale
_DIVERGED = 1e20
_FAILURES_ALLOWED = 6
# Rounding grows with the cost's gradient, so past this size the tolerance is relative to it.
_LARGE_GRADIENT = 1e3


class _State(NamedTuple):
    point: Point
    values: Values
    mu: Array
    price: Array
    history: Filter
    least_shift: Array
    last_shift: Array
    failures: Array
    iterations: Array
    status: Array
    residuals: Residuals


def minimize(model: Model, settings: Settings, method: str, guess: Solution | None) -> Solution:
    dtype = model.x0.dtype
    mu = jnp.asarray(settings.barrier if guess is None else settings.warm_barrier, dtype)
    margin = jnp.minimum(mu, 1e-2)
    point = cold_start(model, method, margin) if guess is None else warm_start(model, guess, margin)
    scale = cost_scale(model, point)
    weight, price = scale * node_weights(model), _FIRST_PRICE * scale
    values = model.evaluate(point.x, point.u)
    barrier = Barrier(model, weight, mu, price)
    point = barrier.centred(point, values.rows, jnp.sqrt(mu))
    violation_scale = jnp.maximum(measure(barrier, point, values)[0], 1)
    last_mu = 0.1 * settings.tolerance / jnp.maximum(scale, 1)

    def examine(state: _State) -> _State:
        """Stop, or tighten the barrier problem if it is solved well enough, and take a step."""
        point, values = state.point, state.values
        linear = linearize(model, point.x, point.u)
        barrier = Barrier(model, weight, state.mu, state.price)
        residuals, size = _residuals(linear, point, values)
        error = jnp.max(
            jnp.array(
                [
                    residuals.stationarity / jnp.maximum(scale, 1e-2 * max_abs(point.z)),
                    max_abs(jnp.concatenate([values.defect, barrier.residual(values.rows, point)])),
                    barrier.centrality_error(point),
                ]
            )
        )
        solved = error <= 10 * state.mu
        hard = model.active & ~model.soft
        too_cheap = max_abs(jnp.where(hard, point.z, 0)) > 0.9 * state.price
        violated = residuals.feasibility > settings.tolerance
        priced_out = too_cheap & violated & (state.price >= 0.5 * _LAST_PRICE * scale)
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
            Status.INFEASIBLE: priced_out & (solved | stuck),
            Status.LINE_SEARCH_FAILED: stuck,
            Status.ITERATION_LIMIT: state.iterations >= settings.max_iterations,
        }
        status = jnp.select(list(outcomes.values()), [jnp.int32(s) for s in outcomes], _RUNNING)
        state = state._replace(status=status, residuals=residuals)

        def go_on(state: _State) -> _State:
            raise_price = too_cheap & (solved | (state.failures > 0)) & ~priced_out
            return advance(_tightened(model, state, solved & ~too_cheap, raise_price, last_mu), linear)

        return lax.cond(status == _RUNNING, go_on, lambda state: state, state)

    def advance(state: _State, linear: Linearization) -> _State:
        barrier = Barrier(model, weight, state.mu, state.price)
        shifts = (state.least_shift, state.last_shift)
        system = NewtonSystem(method, linear, barrier, state.point, weight, shifts)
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

    zero, none = jnp.zeros((), dtype), jnp.int32(0)
    unknown = Residuals(*[zero + jnp.inf] * 3)
    first = _State(
        point, values, mu, price, Filter.empty(dtype), zero, zero, none, none, _vet(model), unknown
    )
    return _solution(model, lax.while_loop(lambda state: state.status == _RUNNING, examine, first))


def _vet(model: Model) -> Array:
    """The status that the data alone decide."""
    crossed, broken = jnp.array(False), jnp.array(False)
    for box, used in ((model.state_box, model.tree.has_parent), (model.control_box, model.has_control)):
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


def _tightened(model: Model, state: _State, lower_mu: Array, raise_price: Array, last_mu: Array) -> _State:
    mu = jnp.where(lower_mu, jnp.maximum(state.mu * jnp.minimum(0.2, state.mu**0.5), last_mu), state.mu)
    rise = jnp.where(raise_price, (_PRICE_GROWTH - 1) * state.price, 0)
    widened = jnp.where(model.soft, 0, rise)
    point = state.point._replace(
        z_s=state.point.z_s + jnp.where(model.equality, widened, 0), z_e=state.point.z_e + widened
    )
    history = choose((mu != state.mu) | raise_price, Filter.empty(mu.dtype), state.history)
    return state._replace(point=point, mu=mu, price=state.price + rise, history=history)


def _solution(model: Model, state: _State) -> Solution:
    point, c = state.point, state.values.rows
    state_bounds, node_rows, control_bounds, edge_rows = model.split(point.z)
    signed = [
        tmv(box.selector.astype(z.dtype)[..., None], z)
        for box, z in ((model.state_box, state_bounds), (model.control_box, control_bounds))
    ]
    penalties = sum_all(model.penalty * jnp.where(model.equality, abs(c), jnp.maximum(c, 0)))
    return Solution(
        *nodes_first((point.x, point.u, Multipliers(point.y, *signed, node_rows, edge_rows))),
        state.values.cost + penalties,
        state.residuals,
        state.iterations,
        state.status,
    )
