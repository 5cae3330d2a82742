"""What to try when a run stops short of success.

| the run | the next one starts |
|---|---|
| is stationary in its own units, but refused in the user's | where it is, with a lower barrier |
| stands on a saddle point | a little way off, from where negative curvature carries it on |
| meets a derivative that is not finite | a little way off |
| is jammed against its constraints | from where the `restoration` phase leads |
| is jammed again, or finds no feasible point or no step | from standing still, restored likewise |

Each remedy is tried a few times at most, and all runs share one budget of iterations.
"""

from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from rakempc.solvers.backends.passes import seldom
from rakempc.solvers.nonlinear.barrier import DUAL_REGULARIZATION, Level
from rakempc.solvers.nonlinear.interior_point import Course, Findings, Run, State
from rakempc.solvers.nonlinear.line_search import Filter, choose
from rakempc.solvers.nonlinear.model import Move
from rakempc.solvers.nonlinear.restoration import restored
from rakempc.solvers.nonlinear.settings import Settings
from rakempc.solvers.nonlinear.solution import Status
from rakempc.solvers.nonlinear.start import MARGIN, standing_start, stepped_aside
from rakempc.solvers.nonlinear.stopping import JAMMED, REFUSED, RUNNING, first_of
from rakempc.solvers.nonlinear.success import Verdict

_MOST_REFUSALS, _MOST_SINGULARITIES, _MOST_JAMS = 12, 2, 3
_FROM_A_SADDLE = (0.01, 0.1, 1.0)  # how far each try steps aside, in units
_SECOND_BARRIER = 0.03
_CUT = 0.01  # of the barrier parameter, or of the scale
_RESTORATION_STEPS = 50
_NEAR = 1e-4  # how far inside its bounds a new start lies
_OFFSET = 1e-4  # as a share of the tolerance


class Setbacks(NamedTuple):
    """How many of each kind there have been."""

    refusals: Array
    saddles: Array
    singularities: Array
    jams: Array
    first_verdict: Array  # RUNNING until the second start
    is_unrestorable: Array  # whether the last restoration stalled

    @staticmethod
    def none() -> "Setbacks":
        return Setbacks._make([*[jnp.int32(0)] * 4, jnp.int32(RUNNING), jnp.array(False)])

    def course(self, settings: Settings, dtype: Any) -> Course:
        # Steps may lead back to a point with no derivative, such as the zero of a squared norm.
        # They then land beside it, nearer than the tolerance can tell.
        offset = jnp.where(self.singularities > 1, _OFFSET * settings.tolerance, 0)
        return Course(
            is_careful=self.first_verdict != RUNNING,
            stops_if_jammed=self.jams < _MOST_JAMS,
            offset=offset.astype(dtype),
        )


def has_remedy(
    run: Run, setbacks: Setbacks, state: State, findings: Findings, verdict: Verdict
) -> Array:
    status, spent, budget = verdict.status, state.iterations, run.max_iterations
    is_local = _is_local(status) & (setbacks.first_verdict == RUNNING)
    is_local &= (spent > 0) & (2 * spent < budget)
    has_values = jnp.isfinite(findings.measures.cost + findings.residuals.feasibility)
    is_singular = (status == Status.NON_FINITE) & has_values
    return (
        is_local
        | (status == JAMMED)
        | (is_singular & (setbacks.singularities < _MOST_SINGULARITIES))
        | ((status == REFUSED) & (setbacks.refusals < _MOST_REFUSALS) & (spent < budget))
        | (
            (status == Status.SADDLE_POINT)
            & (setbacks.saddles < len(_FROM_A_SADDLE))
            & (spent < budget)
        )
    )


def final_status(
    run: Run, setbacks: Setbacks, state: State, findings: Findings, verdict: Verdict
) -> Array:
    is_stuck, is_refused = verdict.status == Status.LINE_SEARCH_FAILED, verdict.status == REFUSED
    is_violated = findings.residuals.feasibility > run.settings.tolerance
    seems_infeasible = setbacks.is_unrestorable | (setbacks.first_verdict == Status.INFEASIBLE)
    reasons: dict[int, Array] = {
        Status.INFEASIBLE: is_stuck & is_violated & seems_infeasible,
        Status.ITERATION_LIMIT: is_refused & (state.iterations >= run.max_iterations),
        Status.LINE_SEARCH_FAILED: is_refused,
    }
    return first_of(reasons, verdict.status)


def recovered(
    run: Run, setbacks: Setbacks, state: State, findings: Findings, verdict: Verdict
) -> tuple[Setbacks, State]:
    """The start of the next run."""
    status = verdict.status
    is_local = _is_local(status)
    after, is_unrestorable = lax.cond(
        status == REFUSED,
        lambda: (_resumed(state, findings, verdict), jnp.array(False)),
        lambda: _restarted(run, setbacks, state, findings, status),
    )
    return Setbacks(
        setbacks.refusals + (status == REFUSED),
        setbacks.saddles + (status == Status.SADDLE_POINT),
        ~is_local * (setbacks.singularities + (status == Status.NON_FINITE)),
        ~is_local * (setbacks.jams + (status == JAMMED)),
        jnp.where(is_local, status, setbacks.first_verdict),
        is_unrestorable,
    ), after


def _is_local(status: Array) -> Array:
    """Whether it says something of one place only, so that a second start is worth a try."""
    return (status == Status.INFEASIBLE) | (status == Status.LINE_SEARCH_FAILED)


def _resumed(state: State, findings: Findings, verdict: Verdict) -> State:
    mu, scale, regularization = state.level
    # Where only the gradient is left, stiffer rows would add to its rounding.
    level = choose(
        verdict.needs_lower_barrier,
        Level(_CUT * mu, scale, regularization),
        Level(mu, scale, jnp.full_like(mu, DUAL_REGULARIZATION)),
    )
    return state._replace(
        move=Move.staying_at(findings.model.point),
        is_untried=jnp.array(False),
        must_step=jnp.array(True),
        level=level,
        history=Filter.empty(mu.dtype),
    )


def _restarted(
    run: Run, setbacks: Setbacks, state: State, findings: Findings, status: Array
) -> tuple[State, Array]:
    """Also whether a restoration stalled."""
    instance, mu = run.instance, state.level.mu
    is_singular, is_saddle = status == Status.NON_FINITE, status == Status.SADDLE_POINT
    is_jammed, restores = status == JAMMED, ~is_singular & ~is_saddle
    is_jammed_again = is_jammed & (setbacks.jams == 1) & (setbacks.first_verdict == RUNNING)
    starts_over = _is_local(status) | is_jammed_again
    start = choose(starts_over, standing_start(instance, _NEAR), run.iterate(state, findings))

    distance = jnp.where(is_singular & (setbacks.singularities == 0), MARGIN, 0 * mu)
    distance = jnp.where(is_saddle, jnp.array(_FROM_A_SADDLE, mu.dtype)[setbacks.saddles], distance)
    start = stepped_aside(instance, start, distance, is_saddle, _NEAR)
    spare = (run.max_iterations - state.iterations) // 3
    most_steps = restores * jnp.minimum(spare, _RESTORATION_STEPS)
    x, u, steps, is_stalled = seldom(partial(restored, instance, run.method))(
        start.x, start.u, most_steps
    )
    y, z = (jnp.where(restores, 0, multiplier) for multiplier in (start.y, start.z))
    start = stepped_aside(instance, start._replace(x=x, u=u, y=y, z=z), 0 * mu, is_saddle, _NEAR)

    # A larger barrier would push the point back to the saddle in the middle of its bounds.
    mu = jnp.where(restores, jnp.maximum(is_jammed * mu, _SECOND_BARRIER), mu)
    mu = jnp.where(is_saddle, jnp.maximum(mu, _CUT * distance**2), mu)
    # Fitted units that are too large make the barrier drown the cost. A scale too small grows back.
    cut = jnp.where(is_jammed & (instance.units is not None), _CUT, 1)
    after = run.begin(start, cut * mu, cut * run.scale, restores)
    return after._replace(is_bold=jnp.array(False), iterations=state.iterations + steps), is_stalled
