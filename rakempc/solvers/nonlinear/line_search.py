"""A filter line search with second-order correction, after Waechter and Biegler (2006).

Near a solution, as from a warm start, the search is mostly wasted. So is the fraction to the
boundary, with which one row that comes into play or drops out holds back all the others. A bold
step does without both: it lets such rows stop on their own, and is handed over untried with the
Test that it must pass. The pass that takes the step measures it anyway.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from rakempc.solvers.backends.passes import each, repeat, summed
from rakempc.solvers.lqr.kkt import Vectors
from rakempc.solvers.nonlinear.barrier import Barrier, Compact, Iterate, Level, Measures, Step
from rakempc.solvers.nonlinear.instance import Node, Place, Values
from rakempc.solvers.nonlinear.model import Move
from rakempc.solvers.nonlinear.newton import NewtonSystem, Targets

_FILTER_SIZE = 16
_MARGIN = 1e-5
_ARMIJO = 1e-6
_CORRECTIONS = 2
_BACKTRACKS = 20
_OVERSHOOT = 4.0  # times the way to the nearest boundary, that a bold step may go


class Filter(NamedTuple):
    """Recent pairs of (violation, merit) that a new point must beat in at least one."""

    violation: Array
    merit: Array

    @staticmethod
    def empty(dtype: Any) -> "Filter":
        return Filter(*(jnp.full(_FILTER_SIZE, jnp.inf, dtype) for _ in Filter._fields))

    def plus(self, violation: Array, merit: Array) -> "Filter":
        return Filter(jnp.append(self.violation[1:], violation), jnp.append(self.merit[1:], merit))


class Test(NamedTuple):
    """What a step must achieve."""

    start: Measures
    violation_scale: Array
    decrease: Array  # of the merit, that it promises
    by_merit: Array  # whether the Armijo condition decides, which leaves the filter as it is

    @staticmethod
    def of(start: Measures, violation_scale: Array, decrease: Array, length: Array) -> "Test":
        # The switching condition, in logarithms, which unlike powers are the same on every target.
        promises_enough = jnp.log(length) + 2.3 * jnp.log(decrease / length) > 1.1 * jnp.log(
            start.violation
        )
        by_merit = (start.violation <= 1e-4 * violation_scale) & (decrease > 0) & promises_enough
        return Test(start, violation_scale, decrease, by_merit)

    def accepts(self, new: Measures, level: Level, history: Filter) -> Array:
        cost, violation, merit = self.start.cost, self.start.violation, self.start.merit(level)
        rounding = 100 * jnp.finfo(cost.dtype).eps
        merit_noise = rounding * (abs(merit) + abs(cost))
        new_merit = new.merit(level) - merit_noise
        allowed = (new.violation < history.violation) | (new_merit <= history.merit)
        armijo = new_merit <= merit - _ARMIJO * self.decrease
        progress = (new.violation <= (1 - _MARGIN) * violation) | (
            new_merit <= merit - _MARGIN * violation
        )
        # Once both changes are rounding error the measures say nothing, and Newton's step stands.
        settled = (new.violation <= rounding * new.size) & (abs(self.decrease) <= 100 * merit_noise)
        sane = jnp.isfinite(new_merit) & (new.violation <= 1e4 * self.violation_scale)
        return sane & ((allowed.all() & jnp.where(self.by_merit, armijo, progress)) | settled)


class Outcome(NamedTuple):
    """If no step was accepted, the move stays where it is, with y forgotten."""

    move: Move
    test: Test
    history: Filter
    accepted: Array


class _Trial(NamedTuple):
    lengths: Array
    test: Test
    accepted: Array
    is_curved: Array  # it raises the violation, which a correction may mend


class _Search(NamedTuple):
    """First the Newton step, then corrections, and then the Newton step again, ever shorter."""

    targets: Targets
    corrections: Array  # made so far
    retreating: Array
    decrease: Array  # of the merit, that the Newton step promised


class _Arrival(NamedTuple):
    """Where a move takes one node."""

    barrier: Barrier
    point: Iterate
    cost: Array
    values: Values


def choose(condition: Array, yes: Any, no: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), yes, no)


def search(
    system: NewtonSystem,
    measures: Measures,
    history: Filter,
    violation_scale: Array,
    fraction: Array,
    refinement: int,
    is_bold: Array | None,
) -> Outcome:
    """Unless it is bold, a step uses at most `fraction` of the way to the boundary."""
    point, level, violation = system.model.point, system.level, measures.violation

    def measured(arrival: _Arrival) -> Any:
        barrier, point, cost, values = arrival
        measures = barrier.measures(point, cost, values)
        return summed(measures._replace(size=measures.size + barrier.size_of(values.rows)))

    def attempt(move: Move, decrease: Array) -> _Trial:
        new = _at_arrival(system, move, measured)
        test = Test.of(measures, violation_scale, decrease, move.lengths[0])
        is_curved = (new.violation >= violation) & jnp.isfinite(new.violation)
        return _Trial(move.lengths, test, test.accepts(new, level, history), is_curved)

    def along_one_direction(state: _Search) -> tuple[Array, Any]:
        solved = system.solve(state.targets, refinement)
        if is_bold is None:
            go_on, dz, *found = backtrack(state, solved)
        else:
            go_on, dz, *found = lax.cond(is_bold, boldly, backtrack, state, solved)
        return go_on, (Step(*solved, dz), *found)

    def boldly(state: _Search, solved: Vectors) -> tuple[Array, Array, _Trial, Array]:
        step, rates, _ = system.direction(state.targets, solved)
        length = _OVERSHOOT / jnp.maximum(rates[0], _OVERSHOOT)
        no, yes = jnp.array(False), jnp.array(True)
        test = Test(measures, violation_scale, jnp.zeros_like(length), no)
        return no, step.z, _Trial(jnp.append(length, 1), test, yes, no), test.decrease

    def backtrack(state: _Search, solved: Vectors) -> tuple[Array, Array, _Trial, Array]:
        step, rates, slope = system.direction(state.targets, solved)
        longest = fraction / jnp.maximum(rates, fraction)
        is_first = state.corrections == 0
        decrease = jnp.where(is_first, -longest[0] * slope, state.decrease)

        def backs_off(share: Array, trial: _Trial) -> Array:
            return (share < 1) | (is_first & ~trial.is_curved)

        def try_share(share: Array) -> tuple[Array, _Trial]:
            trial = attempt(Move(point, step, longest.at[0].multiply(share)), share * decrease)
            return ~trial.accepted & backs_off(share, trial) & (share > 0.5**_BACKTRACKS), trial

        start = jnp.where(state.retreating, 0.5, 1).astype(fraction.dtype)
        share, trial = repeat(try_share, lambda share, _: share / 2, start, _BACKTRACKS + 1)
        return ~trial.accepted & ~backs_off(share, trial), step.z, trial, decrease

    def retarget(state: _Search, found: Any) -> _Search:
        step, trial, decrease = found
        corrects = trial.is_curved & (state.corrections < _CORRECTIONS)

        def at_node(arrival: _Arrival, origin: Compact, old: Values) -> Values:
            """A correction removes what the step was meant to, and what it then left over."""
            barrier, new, slacks = arrival.barrier, arrival.values, origin.s - origin.e
            meant = old.defect, old.rows + slacks
            left = new.defect, barrier.residual(new.rows, arrival.point) - slacks
            both = Values(*(trial.lengths[0] * a + b for a, b in zip(meant, left, strict=True)))
            return choose(corrects, both._replace(rows=barrier.if_active(both.rows)), new)

        move = choose(corrects, Move(point, step, trial.lengths)[1:], Move.staying_at(point)[1:])
        values = _at_arrival(system, Move(point, *move), at_node, point, state.targets.values)
        return _Search(system.targets_for(values), state.corrections + 1, ~corrects, decrease)

    start = _Search(system.targets, jnp.int32(0), jnp.array(False), jnp.zeros_like(violation))
    _, (step, trial, _) = repeat(along_one_direction, retarget, start)
    move = lax.cond(
        trial.accepted,
        lambda: Move(point, step, trial.lengths),
        lambda: Move.staying_at(point._replace(y=jnp.zeros_like(point.y))),
    )
    grown = history.plus((1 - _MARGIN) * violation, measures.merit(level) - _MARGIN * violation)
    return Outcome(move, trial.test, choose(trial.test.by_merit, history, grown), trial.accepted)


def _at_arrival(system: NewtonSystem, move: Move, function: Any, *rows: Any) -> Any:
    """`function` of every node's Arrival and rows."""
    instance, (origin, step, lengths) = system.instance, move

    def at_node(node: Node, weight: Array, origin: Compact, step: Step, *rest: Any) -> Any:
        (start, shift, *rows), barrier = rest, Barrier(instance, system.level, node, weight)
        place = Place(*(a + lengths[0] * d for a, d in zip(start, shift, strict=True)))
        cost, values = instance.evaluate(node, place)
        point = barrier.relaxed(barrier.moved(barrier.whole(origin), step, *lengths), values.rows)
        return function(_Arrival(barrier, point, cost, values), *rows)

    places = instance.places(origin.x, origin.u), instance.places(step.x, step.u)
    return each(at_node, instance.nodes, system.weight, origin, step, *places, *rows)
