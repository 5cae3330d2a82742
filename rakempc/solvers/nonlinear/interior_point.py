"""The primal-dual interior point loop: one program, whichever method solves its Newton systems."""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from rakempc.solvers.backends.passes import each
from rakempc.solvers.nonlinear import optimality
from rakempc.solvers.nonlinear.barrier import HARD_PRICE, Barrier, Compact, Iterate, Level, Measures
from rakempc.solvers.nonlinear.implicit import Optimum, optimum_of
from rakempc.solvers.nonlinear.instance import Instance, Node, Place
from rakempc.solvers.nonlinear.line_search import Filter, Test, choose, search
from rakempc.solvers.nonlinear.model import Model, Move, model_after
from rakempc.solvers.nonlinear.newton import NewtonSystem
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
_BOLD_STEPS = 30  # a start that needs more was not near a solution
_OFFSET = 1e-4  # as a share of the tolerance


class State(NamedTuple):
    move: Move  # that leads to the iterate
    test: Test  # that the move must pass
    is_untried: Array  # whether it has yet to
    is_bold: Array  # whether the next one is bold, and so goes untried
    keeps_level: Array  # whether a step must be taken before the level changes again
    level: Level
    history: Filter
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
    is_rejected: Array  # then the rest is of no use
    lower_mu: Array
    raise_price: Array
    is_jammed: Array
    model: Model
    measures: Measures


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

        def at_node(node: Node, weight: Array, point: Iterate, place: Place) -> Compact:
            rows = instance.evaluate(node, place)[1].rows
            barrier = Barrier(instance, level, node, weight)
            least = jnp.sqrt(jnp.minimum(mu, 1))
            if not self.is_warm:  # more slack than a near bound has would let steps overshoot it
                is_near = instance.is_bound & (rows < -1e-6) & (rows > -0.5)
                least = jnp.where(is_near, 0, least)
            return barrier.compact(barrier.centred(point, rows, least, yielding))

        places, zero = instance.places(start.x, start.u), jnp.zeros_like(mu)
        return State(
            move=Move.staying_at(each(at_node, instance.nodes, self.weight, start, places)),
            test=Test(Measures(*[zero] * len(Measures._fields)), zero, zero, jnp.array(False)),
            is_untried=jnp.array(False),
            is_bold=jnp.array(self.is_warm),
            keeps_level=jnp.array(False),
            level=level,
            history=Filter.empty(mu.dtype),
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
        model, measures, most, steepest = model_after(
            self.instance, state.level, self.weight, state.move, self._offset(state)
        )
        infeasibility = jnp.where(jnp.isnan(measures.violation), jnp.nan, most.infeasibility)
        residuals = Residuals(steepest.stationarity, infeasibility, most.complementarity)
        # How far the barrier problem is from solved, in the units of mu.
        slope = steepest.lagrangian / jnp.maximum(scale, 1e-2 * most.multiplier)
        error = jnp.maximum(slope, most.barrier_error)
        is_second_start = state.first_verdict != RUNNING
        solved = error <= jnp.where(is_second_start, _SOLVED_COLD, self.solved_at) * mu
        nearly_solved = (error <= _SOLVED_COLD * _VERDICT_MU) & (mu <= _VERDICT_MU)
        too_cheap = most.hard_multiplier > 0.9 * HARD_PRICE * scale
        too_cheap &= nearly_solved | (state.failures > 1)
        violated = residuals.feasibility > settings.tolerance
        priced_out = too_cheap & violated & (scale >= 0.5 * _LARGEST_GROWTH * self.scale)
        is_stuck = state.failures >= _FAILURES_ALLOWED
        outcomes = {
            Status.UNBOUNDED: ~(measures.size <= _DIVERGED) & (state.iterations > 0),
            Status.NON_FINITE: ~jnp.isfinite(measures.cost + sum(residuals)),
            Status.CONVERGED: optimality.meets(
                settings.tolerance, residuals, (steepest.strict_cost, steepest.cost), self.scale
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
        has_values = sound & jnp.isfinite(measures.cost + residuals.feasibility)
        evades = (status == Status.NON_FINITE) & has_values & (state.evasions < 2)
        go_on = (status == RUNNING) | (is_local & affordable & ~is_second_start) | evades
        is_jammed = (
            (status == RUNNING) & (state.failures > 0) & violated & (state.rescues < _RESCUES)
        )
        is_rejected = state.is_untried & ~state.test.accepts(measures, state.level, state.history)
        raise_price = too_cheap & ~priced_out & ~state.keeps_level
        lower_mu = solved & ~state.keeps_level
        return go_on | is_rejected, Findings(
            status, residuals, is_rejected, lower_mu, raise_price, is_jammed, model, measures
        )

    def go_on(self, state: State, findings: Findings) -> State:
        """The first of the ways whose condition holds."""
        ways = [
            (findings.is_rejected, self._retreated),
            ((findings.status != RUNNING) | findings.is_jammed, self._restarted),
            (findings.raise_price, self._repriced),
            (jnp.array(True), self._stepped),
        ][not self.is_warm :]
        which = jnp.stack([condition for condition, _ in ways]).argmax()
        return lax.switch(which, [partial(way, state, findings) for _, way in ways])

    def iterate(self, state: State, findings: Findings) -> Iterate:
        def at_node(node: Node, weight: Array, point: Compact) -> Iterate:
            return Barrier(self.instance, state.level, node, weight).whole(point)

        return each(at_node, self.instance.nodes, self.weight, findings.model.point)

    def optimum(self, state: State, findings: Findings) -> Optimum:
        level, point = state.level._replace(scale=self.scale), self.iterate(state, findings)
        return optimum_of(self.instance, self.method, level, point, findings.model)

    def _offset(self, state: State) -> Array:
        """How far beside its end a step lands. Steps may lead back to a point with no derivative,
        such as the zero of a squared norm. The tolerance cannot tell so small a distance."""
        return jnp.where(state.evasions > 1, _OFFSET * self.settings.tolerance, 0 * state.level.mu)

    def _retreated(self, state: State, _: Findings) -> State:
        """Back to where an untried step began. From there on every step is tried first."""
        return state._replace(
            move=Move.staying_at(state.move.origin),
            is_untried=jnp.array(False),
            is_bold=jnp.array(False),
            keeps_level=jnp.array(True),
            iterations=state.iterations - 1,
        )

    def _restarted(self, state: State, findings: Findings) -> State:
        evades, mu = findings.status == Status.NON_FINITE, state.level.mu
        stays = evades | findings.is_jammed
        distance = jnp.where(evades & (state.evasions == 0), MARGIN, 0 * mu)
        aside = stepped_aside(self.instance, self.iterate(state, findings), distance)
        start = choose(stays, aside, standing_start(self.instance))
        mu = jnp.where(evades, mu, jnp.maximum(stays * mu, _SECOND_BARRIER))
        return self.begin(start, mu, findings.is_jammed)._replace(
            is_bold=jnp.array(False),
            iterations=state.iterations,
            first_verdict=jnp.where(stays, state.first_verdict, findings.status),
            rescues=stays * (state.rescues + findings.is_jammed),
            evasions=stays * (state.evasions + evades),
        )

    def _repriced(self, state: State, findings: Findings) -> State:
        """The hard rows' price rises. Every multiplier stays, and so gets more room."""
        instance, (mu, scale) = self.instance, state.level
        level = Level(mu, scale * _SCALE_GROWTH)
        room = jnp.where(instance.soft, 0, instance.firmness * (HARD_PRICE * (level.scale - scale)))

        def at_node(node: Node, weight: Array, kept: Compact) -> Compact:
            barrier = Barrier(instance, state.level, node, weight)
            point = barrier.whole(kept)
            z_s, z_e = point.z_s + jnp.where(instance.equality, room, 0), point.z_e + room
            return kept._replace(gap=barrier.compact(point._replace(z_s=z_s, z_e=z_e)).gap)

        return state._replace(
            move=Move.staying_at(each(at_node, instance.nodes, self.weight, findings.model.point)),
            is_untried=jnp.array(False),
            keeps_level=jnp.array(True),
            level=level,
            history=Filter.empty(mu.dtype),
        )

    def _stepped(self, state: State, findings: Findings) -> State:
        (mu, scale), empty = state.level, Filter.empty(state.level.mu.dtype)
        last_mu = 0.1 * self.settings.tolerance * jnp.minimum(self.scale, 1)
        lower = jnp.maximum(mu * jnp.minimum(0.2, jnp.sqrt(mu)), last_mu / scale)
        level = Level(jnp.where(findings.lower_mu, lower, mu), scale)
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
            keeps_level=jnp.array(False),
            level=level,
            history=choose(failed, empty, found.history),
            least_shift=jnp.where(failed, jnp.maximum(100 * shift, 1e-2), damping),
            last_shift=jnp.where(shift > 0, shift, state.last_shift),
            failures=jnp.where(failed, state.failures + 1, 0),
            iterations=state.iterations + 1,
        )
