"""The primal-dual interior point loop: one program, whichever method solves its Newton systems."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from rakempc.solvers.backends.passes import each, largest, summed
from rakempc.solvers.nonlinear import optimality
from rakempc.solvers.nonlinear.barrier import (
    HARD_PRICE,
    Barrier,
    Iterate,
    Level,
    Measures,
    max_abs,
    peak,
)
from rakempc.solvers.nonlinear.derivatives import Linearization, gathered, linearize
from rakempc.solvers.nonlinear.implicit import Optimum, optimum_of
from rakempc.solvers.nonlinear.instance import Instance, Node, Place, Values
from rakempc.solvers.nonlinear.line_search import Filter, choose, search
from rakempc.solvers.nonlinear.newton import Model, NewtonSystem
from rakempc.solvers.nonlinear.optimality import RUNNING
from rakempc.solvers.nonlinear.settings import Settings
from rakempc.solvers.nonlinear.solution import Residuals, Status
from rakempc.solvers.nonlinear.start import MARGIN, barrier_weight, standing_start, stepped_aside

# A barrier problem is solved at this many times mu. A warm start need not hug the central path.
_SOLVED_COLD, _SOLVED_WARM = 3.0, 300.0
# If a hard row is still violated at this mu, the scale grows, and with it the row's price.
_VERDICT_MU, _SCALE_GROWTH, _LARGEST_GROWTH = 0.05, 100.0, 1e6
_SECOND_BARRIER = 0.03
_DIVERGED = 1e20
_FAILURES_ALLOWED = 6
_RESCUES = 3
_HAIR = 1e-4  # of the tolerance
_LEAST_SHIFT = 1e-9  # that makes a derivative unique where the optimum is not


class State(NamedTuple):
    point: Iterate
    values: Values
    measures: Measures
    level: Level
    history: Filter
    violation_scale: Array
    least_shift: Array
    last_shift: Array
    failures: Array
    iterations: Array
    first_verdict: Array  # RUNNING until the second start
    rescues: Array  # from a jam against the bounds
    evasions: Array  # of points where a derivative is not finite


class Findings(NamedTuple):
    status: Array
    residuals: Residuals
    lower_mu: Array
    raise_price: Array
    is_jammed: Array
    linear: Linearization
    gradient: tuple[Array, Array]


class _Extremes(NamedTuple):
    """The largest of each over the nodes."""

    infeasibility: Array
    complementarity: Array
    barrier_error: Array
    multiplier: Array
    hard_multiplier: Array
    state: Array


class Loop:
    def __init__(
        self, instance: Instance, settings: Settings, method: str, scale: Array, is_warm: bool
    ) -> None:
        self.instance, self.settings, self.method, self.scale = instance, settings, method, scale
        self.is_warm = is_warm
        self.weight = barrier_weight(instance, is_warm)
        self.solved_at = _SOLVED_WARM if is_warm else _SOLVED_COLD
        self.vetted = optimality.vet(instance)

    def begin(self, start: Iterate, mu: Array, yielding: Array | bool = False) -> State:
        instance, level = self.instance, Level(mu, self.scale)

        def at_node(node: Node, weight: Array, point: Iterate, place: Place) -> Any:
            cost, values = instance.evaluate(node, place)
            barrier = Barrier(instance, level, node, weight)
            least = jnp.sqrt(jnp.minimum(mu, 1))
            if not self.is_warm:  # more slack than a near bound has would let steps overshoot it
                is_near = instance.is_bound & (values.rows < -1e-6) & (values.rows > -0.5)
                least = jnp.where(is_near, 0, least)
            point = barrier.centred(point, values.rows, least, yielding)
            return point, values, summed(barrier.measures(point, cost, values))

        places = instance.places(start.x, start.u)
        point, values, measures = each(at_node, instance.nodes, self.weight, start, places)
        return State(
            point=point,
            values=values,
            measures=measures,
            level=level,
            history=Filter.empty(mu.dtype),
            violation_scale=jnp.maximum(measures.violation, 1),
            least_shift=jnp.zeros_like(mu),
            last_shift=jnp.zeros_like(mu),
            failures=jnp.int32(0),
            iterations=jnp.int32(0),
            first_verdict=jnp.int32(RUNNING),
            rescues=jnp.int32(0),
            evasions=jnp.int32(0),
        )

    def examine(self, state: State) -> tuple[Array, Findings]:
        """Whether to go on, and whether the barrier problem is solved well enough to tighten."""
        settings, (mu, scale) = self.settings, state.level
        linear, gradient, (slope, cost_slope, stationarity, strict_cost_slope), most = (
            self._linearized(state)
        )
        residuals = Residuals(stationarity, most.infeasibility, most.complementarity)
        # How far the barrier problem is from solved, in the units of mu.
        error = jnp.maximum(slope / jnp.maximum(scale, 1e-2 * most.multiplier), most.barrier_error)
        is_second_start = state.first_verdict != RUNNING
        solved = error <= jnp.where(is_second_start, _SOLVED_COLD, self.solved_at) * mu
        nearly_solved = (error <= _SOLVED_COLD * _VERDICT_MU) & (mu <= _VERDICT_MU)
        too_cheap = most.hard_multiplier > 0.9 * HARD_PRICE * scale
        too_cheap &= nearly_solved | (state.failures > 1)
        violated = residuals.feasibility > settings.tolerance
        priced_out = too_cheap & violated & (scale >= 0.5 * _LARGEST_GROWTH * self.scale)
        is_stuck = state.failures >= _FAILURES_ALLOWED
        outcomes = {
            Status.UNBOUNDED: ~(most.state <= _DIVERGED) & (state.iterations > 0),
            Status.NON_FINITE: ~jnp.isfinite(state.measures.cost + sum(residuals)),
            Status.CONVERGED: optimality.meets(
                settings.tolerance, residuals, (strict_cost_slope, cost_slope), self.scale
            ),
            Status.INFEASIBLE: priced_out
            | (is_stuck & violated & (state.first_verdict == Status.INFEASIBLE)),
            Status.LINE_SEARCH_FAILED: is_stuck,
            Status.ITERATION_LIMIT: state.iterations >= settings.max_iterations,
        }
        sound = self.vetted == RUNNING
        status = jnp.where(sound, optimality.first_of(outcomes), self.vetted)
        residuals = Residuals(*(jnp.where(sound & ~jnp.isnan(r), r, jnp.inf) for r in residuals))

        # Infeasibility and a failed line search are local verdicts, so they get a second start.
        is_local = (status == Status.INFEASIBLE) | (status == Status.LINE_SEARCH_FAILED)
        affordable = (state.iterations > 0) & (2 * state.iterations < settings.max_iterations)
        has_values = sound & jnp.isfinite(state.measures.cost + residuals.feasibility)
        evades = (status == Status.NON_FINITE) & has_values & (state.evasions < 2)
        go_on = (status == RUNNING) | (is_local & affordable & ~is_second_start) | evades
        raise_price = too_cheap & ~priced_out
        is_jammed = (
            (status == RUNNING) & (state.failures > 0) & violated & (state.rescues < _RESCUES)
        )
        return go_on, Findings(
            status, residuals, solved & ~raise_price, raise_price, is_jammed, linear, gradient
        )

    def go_on(self, state: State, findings: Findings) -> State:
        def restart() -> State:
            evades, mu = findings.status == Status.NON_FINITE, state.level.mu
            stays = evades | findings.is_jammed
            distance = jnp.where(evades & (state.evasions == 0), MARGIN, 0 * mu)
            aside = stepped_aside(self.instance, state.point, distance)
            start = choose(stays, aside, standing_start(self.instance))
            mu = jnp.where(evades, mu, jnp.maximum(stays * mu, _SECOND_BARRIER))
            return self.begin(start, mu, findings.is_jammed)._replace(
                iterations=state.iterations,
                first_verdict=jnp.where(stays, state.first_verdict, findings.status),
                rescues=stays * (state.rescues + findings.is_jammed),
                evasions=stays * (state.evasions + evades),
            )

        def advance() -> State:
            return self._stepped(self._tightened(state, findings), findings)

        return lax.cond((findings.status == RUNNING) & ~findings.is_jammed, advance, restart)

    def optimum(self, state: State, findings: Findings) -> Optimum:
        instance, zero = self.instance, jnp.zeros_like(state.last_shift)
        weight, level = barrier_weight(instance, warm=True), state.level._replace(scale=self.scale)

        def at_node(node: Node, weight: Array, point: Iterate, rows: Array) -> Iterate:
            return Barrier(instance, level, node, weight).sharpened(point, rows)

        point = each(at_node, instance.nodes, weight, state.point, state.values.rows)
        last = state._replace(
            point=point, level=level, least_shift=zero, last_shift=zero + _LEAST_SHIFT
        )
        return optimum_of(self._system(last, findings, weight))

    def _hair(self, state: State) -> Array:
        """How far beside the iterate derivatives are taken. Steps may lead back to a point that has
        none, such as the zero of a squared norm. The tolerance cannot tell so small a distance."""
        return jnp.where(state.evasions > 1, _HAIR * self.settings.tolerance, 0 * state.level.mu)

    def _linearized(self, state: State) -> tuple[Linearization, Any, Any, _Extremes]:
        instance, hair = self.instance, self._hair(state)

        def at_node(node: Node, weight: Array, point: Iterate, values: Values, place: Place) -> Any:
            linear, barrier = (
                linearize(instance, node, place.beside(hair)),
                Barrier(instance, state.level, node, weight),
            )
            violation = peak(abs(jnp.append(values.defect, barrier.residual(values.rows, point))))
            extremes = _Extremes(
                optimality.infeasibility(instance, values, instance.strictness),
                optimality.complementarity(instance, point, values),
                jnp.maximum(violation, barrier.centrality_error(point)),
                peak(abs(point.z)),
                peak(abs(point.z * (1 / instance.firmness))[~instance.soft]),
                max_abs(point.x),
            )
            slope = linear.lagrangian_slope(instance, node, point.y, point.z)
            return linear, slope, largest(extremes)

        def sizes(gradient: tuple[Array, Array], of_cost: tuple[Array, Array]) -> Any:
            plain = [max_abs(*slopes) for slopes in (gradient, of_cost)]
            strict = [
                max_abs(*map(jnp.multiply, slopes, instance.strictness[2:]))
                for slopes in (gradient, of_cost)
            ]
            return gradient, largest((*plain, *strict))

        point, places = state.point, instance.places(state.point.x, state.point.u)
        linear, slopes, most = each(
            at_node, instance.nodes, self.weight, point, state.values, places
        )
        of_cost = gathered(instance, linear.cost, instance.on_edges)
        gradient, steepest = each(sizes, gathered(instance, slopes), of_cost)
        return linear, gradient, steepest, most

    def _tightened(self, state: State, findings: Findings) -> State:
        instance, (mu, scale) = self.instance, state.level
        last_mu = 0.1 * self.settings.tolerance * jnp.minimum(self.scale, 1)
        lower = jnp.maximum(mu * jnp.minimum(0.2, jnp.sqrt(mu)), last_mu / scale)
        level = Level(
            jnp.where(findings.lower_mu, lower, mu),
            scale * jnp.where(findings.raise_price, _SCALE_GROWTH, 1),
        )
        rise = HARD_PRICE * (level.scale - scale)

        def widened(z_s: Array, z_e: Array) -> tuple[Array, Array]:
            room = jnp.where(instance.soft, 0, instance.firmness * rise)
            return z_s + jnp.where(instance.equality, room, 0), z_e + room

        distances = state.point.z_s, state.point.z_e
        z_s, z_e = lax.cond(
            findings.raise_price, lambda: each(widened, *distances), lambda: distances
        )
        changed = (level.mu != mu) | findings.raise_price
        history = choose(changed, Filter.empty(mu.dtype), state.history)
        return state._replace(
            point=state.point._replace(z_s=z_s, z_e=z_e), level=level, history=history
        )

    def _system(self, state: State, findings: Findings, weight: Array) -> NewtonSystem:
        instance, shifts = self.instance, (state.least_shift, state.last_shift)
        model = Model(
            instance.nodes,
            weight,
            state.point,
            state.values,
            findings.linear,
            findings.gradient,
        )
        return NewtonSystem(instance, self.method, state.level, model, shifts, self._hair(state))

    def _stepped(self, state: State, findings: Findings) -> State:
        system = self._system(state, findings, self.weight)
        fraction = jnp.maximum(0.99, 1 - jnp.maximum(state.level.mu, 1e-6))
        found = search(
            system,
            state.measures,
            state.history,
            state.violation_scale,
            fraction,
            self.settings.refinement,
        )
        # After a failure, forget the history and damp the step towards a feasibility step.
        failed = ~found.accepted
        damping = jnp.where(state.least_shift > 1e-4, state.least_shift / 10, 0)
        return state._replace(
            point=found.point,
            values=found.values,
            measures=found.measures,
            history=choose(failed, Filter.empty(fraction.dtype), found.history),
            least_shift=jnp.where(failed, jnp.maximum(100 * system.shift, 1e-2), damping),
            last_shift=jnp.where(system.shift > 0, system.shift, state.last_shift),
            failures=jnp.where(failed, state.failures + 1, 0),
            iterations=state.iterations + 1,
        )
