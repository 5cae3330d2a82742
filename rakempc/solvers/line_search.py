"""A filter line search with second-order correction, after Waechter and Biegler (2006)."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from rakempc.solvers.barrier import Barrier, Iterate, longest_steps
from rakempc.solvers.fusion import choose, sum_all
from rakempc.solvers.instance import Values
from rakempc.solvers.newton import NewtonSystem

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
        return Filter(*jnp.full((2, _FILTER_SIZE), jnp.inf, dtype))

    def plus(self, violation: Array, merit: Array) -> "Filter":
        return Filter(jnp.append(self.violation[1:], violation), jnp.append(self.merit[1:], merit))


class Trial(NamedTuple):
    point: Iterate
    values: Values
    length: Array
    accepted: Array
    by_merit: Array  # accepted on the Armijo condition, which leaves the filter as it is


def measure(barrier: Barrier, point: Iterate, values: Values) -> tuple[Array, Array]:
    """The violation and the merit of a point."""
    violation = sum_all(abs(values.defect)) + sum_all(abs(barrier.residual(values.rows, point)))
    return violation, values.cost + barrier.value(point)


def search(
    system: NewtonSystem,
    values: Values,
    history: Filter,
    violation_scale: Array,
    fraction: Array,
    refinement: int,
) -> tuple[Trial, Filter]:
    """Try the Newton step, then corrections for the constraints' curvature, then shorter steps."""
    point = system.point
    barrier = system.barrier
    linear = system.linear
    instance = linear.instance
    violation, merit = measure(barrier, point, values)
    rounding = 100 * jnp.finfo(merit.dtype).eps
    merit_noise = rounding * (abs(merit) + abs(values.cost))
    violation_noise = rounding * (sum_all(abs(point.x)) + sum_all(abs(values.rows)))

    def attempt(step: Iterate, length: Array, dual: Array, decrease: Array) -> tuple[Trial, Array]:
        moved = point.moved(step, length, dual)
        found = instance.evaluate(moved.x, moved.u)
        # A slack that may grow to meet its row lowers both measures, so it always should.
        roomy = jnp.where(instance.equality | ~instance.active, moved.s, moved.e - found.rows)
        moved = moved._replace(s=jnp.maximum(moved.s, roomy))
        new_violation, new_merit = measure(barrier, moved, found)
        allowed = (new_violation < history.violation) | (new_merit - merit_noise <= history.merit)
        by_merit = (
            (violation <= 1e-4 * violation_scale)
            & (decrease > 0)
            & (length * (decrease / length) ** 2.3 > violation**1.1)
        )
        armijo = new_merit - merit_noise <= merit - _ARMIJO * decrease
        progress = (new_violation <= (1 - _MARGIN) * violation) | (
            new_merit - merit_noise <= merit - _MARGIN * violation
        )
        # Once both changes are rounding error the measures say nothing, and Newton's step stands.
        settled = (new_violation <= violation_noise) & (abs(decrease) <= 100 * merit_noise)
        sane = jnp.isfinite(new_merit) & (new_violation <= 1e4 * violation_scale)
        accepted = sane & ((allowed.all() & jnp.where(by_merit, armijo, progress)) | settled)
        return Trial(moved, found, length, accepted, by_merit), new_violation

    class State(NamedTuple):
        tries: Array
        corrections_left: Array
        newton: Iterate
        lengths: tuple[Array, Array]
        slope: Array
        targets: tuple[Array, Array]
        trial: Trial

    def full_step(state: State) -> State:
        step = system.step(*state.targets, refinement)
        lengths = longest_steps(point, step, fraction)
        slope = sum_all(linear.cost_x * step.x) + sum_all(linear.cost_u * step.u)
        newton, first_lengths, slope = choose(
            state.tries == 0,
            (step, lengths, slope + barrier.slope(point, step)),
            (state.newton, state.lengths, state.slope),
        )
        trial, reached = attempt(step, *lengths, -first_lengths[0] * slope)
        left = (trial.values.defect, barrier.residual(trial.values.rows, trial.point))
        targets = jax.tree.map(lambda old, new: lengths[0] * old + new, state.targets, left)
        worth_it = (reached >= violation) & jnp.isfinite(reached)
        corrections = jnp.where(worth_it, state.corrections_left - 1, 0)
        return State(state.tries + 1, corrections, newton, first_lengths, slope, targets, trial)

    zero, no = jnp.zeros_like(merit), jnp.array(False)
    targets = (values.defect, barrier.residual(values.rows, point))
    stay = Trial(point, values, zero, no, no)
    state = lax.while_loop(
        lambda state: ~state.trial.accepted & (state.corrections_left > 0),
        full_step,
        State(jnp.int32(0), jnp.int32(_CORRECTIONS + 1), point, (zero, zero), zero, targets, stay),
    )

    def backtrack(carry: tuple[Array, Trial]) -> tuple[Array, Trial]:
        shrink = 0.5 * carry[0]
        length = shrink * state.lengths[0]
        return shrink, attempt(state.newton, length, state.lengths[1], -length * state.slope)[0]

    _, trial = lax.while_loop(
        lambda carry: ~carry[1].accepted & (carry[0] > 0.5**_BACKTRACKS),
        backtrack,
        (zero + 1, state.trial),
    )
    grown = history.plus((1 - _MARGIN) * violation, merit - _MARGIN * violation)
    return choose(trial.accepted, trial, stay), choose(trial.by_merit, history, grown)
