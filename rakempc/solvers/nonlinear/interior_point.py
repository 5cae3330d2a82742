"""One run of the primal-dual interior point method, after Waechter and Biegler (2006).

A run takes Newton steps on a barrier problem, and lowers the barrier parameter mu each time that
problem is nearly solved. It is one program, whichever method solves its Newton systems. It ends for
one of the reasons in `stopping`.
"""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from rakempc.solvers.backends.passes import each
from rakempc.solvers.nonlinear import stopping
from rakempc.solvers.nonlinear.barrier import (
    DUAL_REGULARIZATION,
    HARD_PRICE,
    Barrier,
    Compact,
    Iterate,
    Level,
    Measures,
)
from rakempc.solvers.nonlinear.instance import Instance, Node, Place
from rakempc.solvers.nonlinear.line_search import Filter, Test, choose, search
from rakempc.solvers.nonlinear.model import Model, Move, model_after
from rakempc.solvers.nonlinear.newton import NewtonSystem
from rakempc.solvers.nonlinear.settings import Settings
from rakempc.solvers.nonlinear.solution import Residuals, Status
from rakempc.solvers.nonlinear.start import barrier_weight
from rakempc.solvers.nonlinear.stopping import JAMMED, RUNNING, STATIONARY

# A barrier problem is solved at this many times mu. A warm start need not hug the central path.
_SOLVED_COLD, _SOLVED_WARM = 3.0, 300.0
# If a hard row is still violated at this mu, the scale grows, and with it the row's price.
_VERDICT_MU, _SCALE_GROWTH, _LARGEST_GROWTH = 0.05, 100.0, 1e6
_LEAST_REGULARIZATION = 1e-15
_DIVERGED = 1e20
_FAILURES_ALLOWED = 6
_SHORT, _SHORT_STEPS_ALLOWED = 0.1, 15
_BOLD_STEPS = 60  # a start that needs more was not near a solution


class Course(NamedTuple):
    """What earlier runs have taught this one."""

    is_careful: Array  # whether it hugs the central path even from a guess
    stops_if_jammed: Array
    offset: Array  # how far beside its end a step lands


class State(NamedTuple):
    move: Move  # that leads to the iterate
    test: Test  # that the move must pass
    is_untried: Array  # whether it has yet to
    is_bold: Array  # whether the next one is bold, and so goes untried
    must_step: Array  # before the level changes again, or the point counts as stationary
    level: Level
    history: Filter
    least_shift: Array
    last_shift: Array
    failures: Array
    short_steps: Array
    iterations: Array


class Findings(NamedTuple):
    reason: Array  # to stop
    residuals: Residuals
    multiplier: Array  # the largest
    is_rejected: Array  # then the rest is of no use
    lower_mu: Array
    raise_price: Array
    model: Model
    measures: Measures


class Run:
    def __init__(
        self,
        instance: Instance,
        settings: Settings,
        method: str,
        scale: Array,
        is_warm: bool,
        limit: Array | None = None,
    ) -> None:
        self.instance, self.settings, self.method, self.scale = instance, settings, method, scale
        self.is_warm = is_warm
        self.max_iterations: Array | int = settings.max_iterations
        if limit is not None:
            self.max_iterations = jnp.minimum(limit, settings.max_iterations).astype(jnp.int32)
        self.weight = barrier_weight(instance, is_warm)
        self.solved_at = _SOLVED_WARM if is_warm else _SOLVED_COLD
        self.vetted = stopping.vet(instance)

    def begin(
        self, start: Iterate, mu: Array, scale: Array, is_restored: Array | bool = False
    ) -> State:
        instance = self.instance
        level = Level(mu, scale, jnp.full_like(mu, DUAL_REGULARIZATION))

        def at_node(node: Node, weight: Array, point: Iterate, place: Place) -> Compact:
            rows = instance.evaluate(node, place)[1].rows
            barrier = Barrier(instance, level, node, weight)
            least = jnp.sqrt(jnp.minimum(mu, 1))
            # More slack than a near bound has would let steps overshoot it.
            is_near = instance.is_bound & (rows < -1e-6) & (rows > -0.5)
            least = jnp.where(is_near & (is_restored | (not self.is_warm)), 0, least)
            return barrier.compact(barrier.centred(point, rows, least, is_restored))

        places, zero = instance.places(start.x, start.u), jnp.zeros_like(mu)
        return State(
            move=Move.staying_at(each(at_node, instance.nodes, self.weight, start, places)),
            test=Test(Measures(*[zero] * len(Measures._fields)), zero, zero, jnp.array(False)),
            is_untried=jnp.array(False),
            is_bold=jnp.array(self.is_warm),
            must_step=jnp.array(False),
            level=level,
            history=Filter.empty(mu.dtype),
            least_shift=jnp.zeros_like(mu),
            last_shift=jnp.zeros_like(mu),
            failures=jnp.int32(0),
            short_steps=jnp.int32(0),
            iterations=jnp.int32(0),
        )

    def iterate(self, state: State, findings: Findings) -> Iterate:
        def at_node(node: Node, weight: Array, point: Compact) -> Iterate:
            return Barrier(self.instance, state.level, node, weight).whole(point)

        return each(at_node, self.instance.nodes, self.weight, findings.model.point)

    def examine(self, course: Course, state: State) -> tuple[Array, Findings]:
        """Whether to go on, and whether the barrier problem is solved well enough to tighten."""
        settings, (mu, scale, _) = self.settings, state.level
        model, measures, most, steepest = model_after(
            self.instance, state.level, self.weight, state.move, course.offset
        )
        infeasibility = jnp.where(jnp.isnan(measures.violation), jnp.nan, most.infeasibility)
        residuals = Residuals(steepest.lagrangian, infeasibility, most.complementarity)
        # How far the barrier problem is from solved, in the units of mu.
        slope = steepest.lagrangian / jnp.maximum(scale, 1e-2 * most.multiplier)
        error = jnp.maximum(slope, most.barrier_error)
        solved = error <= jnp.where(course.is_careful, _SOLVED_COLD, self.solved_at) * mu
        nearly_solved = (error <= _SOLVED_COLD * _VERDICT_MU) & (mu <= _VERDICT_MU)
        too_cheap = most.hard_multiplier > 0.9 * HARD_PRICE * scale
        too_cheap &= nearly_solved | (state.failures > 1)
        violated = residuals.feasibility > settings.tolerance
        priced_out = too_cheap & violated & (scale >= 0.5 * _LARGEST_GROWTH * self.scale)
        multiplier = jnp.maximum(most.multiplier, most.costate)
        is_stationary = stopping.is_stationary(
            settings.tolerance,
            residuals,
            steepest.cost,
            multiplier,
            self.scale,
            self.instance.units is not None,
        )
        is_stalled = (state.failures > 0) | (state.short_steps >= _SHORT_STEPS_ALLOWED)
        is_stalled |= multiplier > 1e6 * HARD_PRICE * scale
        reasons = {
            Status.UNBOUNDED: ~(measures.size <= _DIVERGED) & (state.iterations > 0),
            Status.NON_FINITE: ~jnp.isfinite(measures.cost + sum(residuals)),
            STATIONARY: is_stationary & ~state.must_step,
            Status.INFEASIBLE: priced_out,
            Status.LINE_SEARCH_FAILED: state.failures >= _FAILURES_ALLOWED,
            Status.ITERATION_LIMIT: state.iterations >= self.max_iterations,
            JAMMED: is_stalled & violated & course.stops_if_jammed,
        }
        sound = self.vetted == RUNNING
        reason = jnp.where(sound, stopping.first_of(reasons), self.vetted)
        residuals = Residuals(*(jnp.where(sound & ~jnp.isnan(r), r, jnp.inf) for r in residuals))
        is_rejected = state.is_untried & ~state.test.accepts(measures, state.level, state.history)
        lower_mu, raise_price = solved & ~state.must_step, too_cheap & ~state.must_step
        return (reason == RUNNING) | is_rejected, Findings(
            reason, residuals, multiplier, is_rejected, lower_mu, raise_price, model, measures
        )

    def go_on(self, state: State, findings: Findings) -> State:
        """The first of the ways whose condition holds."""
        ways = [
            (findings.is_rejected, self._retreated),
            (findings.raise_price, self._repriced),
            (jnp.array(True), self._stepped),
        ][not self.is_warm :]
        which = jnp.stack([condition for condition, _ in ways]).argmax()
        return lax.switch(which, [partial(way, state, findings) for _, way in ways])

    def _retreated(self, state: State, _: Findings) -> State:
        """Back to where an untried step began. From there on every step is tried first."""
        return state._replace(
            move=Move.staying_at(state.move.origin),
            is_untried=jnp.array(False),
            is_bold=jnp.array(False),
            must_step=jnp.array(True),
            iterations=state.iterations - 1,
        )

    def _repriced(self, state: State, findings: Findings) -> State:
        """The hard rows' price rises. Every multiplier stays, and so gets more room."""
        instance, (mu, scale, _) = self.instance, state.level
        level = state.level._replace(scale=scale * _SCALE_GROWTH)
        room = jnp.where(instance.soft, 0, instance.firmness * (HARD_PRICE * (level.scale - scale)))

        def at_node(node: Node, weight: Array, kept: Compact) -> Compact:
            barrier = Barrier(instance, state.level, node, weight)
            point = barrier.whole(kept)
            z_s, z_e = point.z_s + jnp.where(instance.equality, room, 0), point.z_e + room
            return kept._replace(gap=barrier.compact(point._replace(z_s=z_s, z_e=z_e)).gap)

        return state._replace(
            move=Move.staying_at(each(at_node, instance.nodes, self.weight, findings.model.point)),
            is_untried=jnp.array(False),
            must_step=jnp.array(True),
            level=level,
            history=Filter.empty(mu.dtype),
        )

    def _stepped(self, state: State, findings: Findings) -> State:
        (mu, scale, regularization), empty = state.level, Filter.empty(state.level.mu.dtype)
        last_mu = 0.1 * self.settings.tolerance * jnp.minimum(self.scale, 1)
        lower = jnp.maximum(mu * jnp.minimum(0.2, jnp.sqrt(mu)), jnp.minimum(mu, last_mu / scale))
        loosened = jnp.maximum(regularization / 10, _LEAST_REGULARIZATION)
        regularization = jnp.where(_creeps(state, findings.measures), loosened, regularization)
        level = Level(jnp.where(findings.lower_mu, lower, mu), scale, regularization)
        shifts = state.least_shift, state.last_shift
        system = NewtonSystem(
            self.instance, self.method, level, self.weight, findings.model, shifts
        )
        # The violation at a start is the scale of all that follow.
        known = state.test.violation_scale
        found = search(
            system,
            findings.measures,
            choose(level.mu != mu, empty, state.history),
            jnp.where(known > 0, known, jnp.maximum(findings.measures.violation, 1)),
            jnp.maximum(0.99, 1 - jnp.maximum(level.mu, 1e-6)),
            self.settings.refinement,
            state.is_bold if self.is_warm else None,
        )
        # After a failure, forget the history and damp the step towards a feasibility step.
        failed, shift = ~found.accepted, system.matrix.shift
        damping = jnp.where(state.least_shift > 1e-4, state.least_shift / 10, 0)
        return state._replace(
            move=found.move,
            test=found.test,
            is_untried=state.is_bold,
            is_bold=state.is_bold & (state.iterations < _BOLD_STEPS),
            must_step=jnp.array(False),
            level=level,
            history=choose(failed, empty, found.history),
            least_shift=jnp.where(failed, jnp.maximum(100 * shift, 1e-2), damping),
            last_shift=jnp.where(shift > 0, shift, state.last_shift),
            failures=jnp.where(failed, state.failures + 1, 0),
            short_steps=jnp.where(found.move.lengths[0] < _SHORT, state.short_steps + 1, 0),
            iterations=state.iterations + 1,
        )


def _creeps(state: State, measures: Measures) -> Array:
    """Whether a full step near a solution gained little. The dual regularization then holds it."""
    violation, rounding = (
        measures.violation,
        100 * jnp.finfo(measures.size.dtype).eps * measures.size,
    )
    left, is_near = (
        violation / state.test.start.violation,
        (state.level.mu < 1e-5) & (violation < 1e-6),
    )
    return (
        is_near & (state.move.lengths[0] == 1) & (left > 0.3) & (left < 1) & (violation > rounding)
    )
