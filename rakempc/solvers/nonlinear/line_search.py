"""A filter line search with second-order correction, after Waechter and Biegler (2006)."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from rakempc.solvers.backends.passes import each, repeat, summed
from rakempc.solvers.nonlinear.barrier import Iterate, Measures, Step
from rakempc.solvers.nonlinear.instance import Place, Values
from rakempc.solvers.nonlinear.newton import Model, NewtonSystem

_FILTER_SIZE = 16
_MARGIN = 1e-5
_ARMIJO = 1e-6
_CORRECTIONS = 2
_BACKTRACKS = 20


class Filter(NamedTuple):
    """Recent pairs of (violation, merit) that a new point must beat in at least one."""

    violation: Array
    merit: Array

    @staticmethod
    def empty(dtype: Any) -> "Filter":
        return Filter(*(jnp.full(_FILTER_SIZE, jnp.inf, dtype) for _ in Filter._fields))

    def plus(self, violation: Array, merit: Array) -> "Filter":
        return Filter(jnp.append(self.violation[1:], violation), jnp.append(self.merit[1:], merit))


class Trial(NamedTuple):
    lengths: Array  # primal and dual
    values: Values
    measures: Measures
    accepted: Array
    by_merit: Array  # accepted on the Armijo condition, which leaves the filter as it is


class Outcome(NamedTuple):
    """Where the search ends. If no step was accepted that is where it began, with y forgotten."""

    point: Iterate
    values: Values
    measures: Measures
    history: Filter
    accepted: Array


class _Search(NamedTuple):
    """First the Newton step, then corrections, and then the Newton step again, ever shorter."""

    targets: Values
    corrections: Array  # made so far
    retreating: Array
    decrease: Array  # of the merit, that the Newton step promised


def choose(condition: Array, yes: Any, no: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), yes, no)


def search(
    system: NewtonSystem,
    measures: Measures,
    history: Filter,
    violation_scale: Array,
    fraction: Array,
    refinement: int,
) -> Outcome:
    """Steps use at most `fraction` of the way to the boundary."""
    instance, model = system.instance, system.model
    places = instance.places(model.point.x, model.point.u)

    def left_over(at: Model, point: Iterate, values: Values) -> Values:
        return Values(values.defect, system.barrier(at).residual(values.rows, point))

    def moved(at: Model, step: Step, lengths: Array, rows: Array) -> Iterate:
        return system.barrier(at).relaxed(step.applied_to(at.point, *lengths), rows)

    cost, violation, merit = measures.cost, measures.violation, measures.merit(system.level)
    rounding = 100 * jnp.finfo(cost.dtype).eps
    merit_noise, violation_noise = rounding * (abs(merit) + abs(cost)), rounding * measures.size

    def attempt(step: Step, lengths: Array, decrease: Array) -> Trial:
        def at_node(at: Model, step: Step, place: Place, shift: Place) -> Any:
            there = Place(*(a + lengths[0] * d for a, d in zip(place, shift, strict=True)))
            cost, values = instance.evaluate(at.node, there)
            point = moved(at, step, lengths, values.rows)
            return values, summed(system.barrier(at).measures(point, cost, values))

        values, new = each(at_node, model, step, places, instance.places(step.x, step.u))
        new_violation, new_merit = new.violation, new.merit(system.level) - merit_noise
        length = lengths[0]
        allowed = (new_violation < history.violation) | (new_merit <= history.merit)
        by_merit = (
            (violation <= 1e-4 * violation_scale)
            & (decrease > 0)
            & (length * (decrease / length) ** 2.3 > violation**1.1)
        )
        armijo = new_merit <= merit - _ARMIJO * decrease
        progress = (new_violation <= (1 - _MARGIN) * violation) | (
            new_merit <= merit - _MARGIN * violation
        )
        # Once both changes are rounding error the measures say nothing, and Newton's step stands.
        settled = (new_violation <= violation_noise) & (abs(decrease) <= 100 * merit_noise)
        sane = jnp.isfinite(new_merit) & (new_violation <= 1e4 * violation_scale)
        accepted = sane & ((allowed.all() & jnp.where(by_merit, armijo, progress)) | settled)
        return Trial(lengths, values, new, accepted, by_merit)

    def is_curved(trial: Trial) -> Array:
        """A step that raises the violation may be mended by a correction."""
        return (trial.measures.violation >= violation) & jnp.isfinite(trial.measures.violation)

    def along_one_direction(state: _Search) -> tuple[Array, Any]:
        step, rates, slope = system.direction(state.targets, refinement)
        longest = fraction / jnp.maximum(rates, fraction)
        is_first = state.corrections == 0
        decrease = jnp.where(is_first, -longest[0] * slope, state.decrease)

        def backs_off(share: Array, trial: Trial) -> Array:
            return (share < 1) | (is_first & ~is_curved(trial))

        def try_share(share: Array) -> tuple[Array, Trial]:
            trial = attempt(step, longest.at[0].multiply(share), share * decrease)
            return ~trial.accepted & backs_off(share, trial) & (share > 0.5**_BACKTRACKS), trial

        start = jnp.where(state.retreating, 0.5, 1).astype(cost.dtype)
        share, trial = repeat(try_share, lambda share, _: share / 2, start, _BACKTRACKS + 1)
        return ~trial.accepted & ~backs_off(share, trial), (step, trial, decrease)

    def retarget(state: _Search, found: Any) -> _Search:
        step, trial, decrease = found
        corrects = is_curved(trial) & (state.corrections < _CORRECTIONS)

        def at_node(at: Model, step: Step, old: Values, values: Values) -> Values:
            left = left_over(at, moved(at, step, trial.lengths, values.rows), values)
            corrected = Values(*(trial.lengths[0] * a + b for a, b in zip(old, left, strict=True)))
            return choose(corrects, corrected, left_over(at, at.point, at.values))

        targets = each(at_node, model, step, state.targets, trial.values)
        return _Search(targets, state.corrections + 1, ~corrects, decrease)

    start = _Search(system.targets, jnp.int32(0), jnp.array(False), jnp.zeros_like(cost))
    _, (step, trial, _) = repeat(along_one_direction, retarget, start)

    def take() -> tuple[Iterate, Values, Measures]:
        def at_node(at: Model, step: Step, values: Values) -> tuple[Iterate, Values]:
            return moved(at, step, trial.lengths, values.rows), values

        return *each(at_node, model, step, trial.values), trial.measures

    def stay() -> tuple[Iterate, Values, Measures]:
        return model.point._replace(y=jnp.zeros_like(model.point.y)), model.values, measures

    grown = history.plus((1 - _MARGIN) * violation, merit - _MARGIN * violation)
    history = choose(trial.by_merit, history, grown)
    point, values, reached = lax.cond(trial.accepted, take, stay)
    return Outcome(point, values, reached, history, trial.accepted)
