"""One solve from end to end.

It goes into units of our own and picks a start. Then three things take turns: a run of the
`interior_point` method steps until it stops, `success` judges where it stopped, and `recovery`
finds the next start if that was no minimum.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from rakempc.solvers.backends.passes import each, largest, repeat_in_rounds, summed
from rakempc.solvers.nonlinear import optimality, recovery, success
from rakempc.solvers.nonlinear.barrier import DUAL_REGULARIZATION, Iterate, Level, max_abs
from rakempc.solvers.nonlinear.implicit import Optimum, optimum_of
from rakempc.solvers.nonlinear.instance import Instance, Node, Values
from rakempc.solvers.nonlinear.interior_point import Findings, Run, State
from rakempc.solvers.nonlinear.natural_units import natural_units
from rakempc.solvers.nonlinear.recovery import Setbacks
from rakempc.solvers.nonlinear.settings import Settings
from rakempc.solvers.nonlinear.solution import Residuals, Solution
from rakempc.solvers.nonlinear.start import MARGIN, cold_start, cost_scale, warm_start
from rakempc.solvers.nonlinear.success import Verdict
from rakempc.solvers.nonlinear.units import converted, rescaled


class _Progress(NamedTuple):
    setbacks: Setbacks
    state: State


def minimize(
    plain: Instance,
    settings: Settings,
    method: str,
    guess: Solution | None,
    factored: bool = False,
    limit: Array | None = None,
) -> tuple[Solution, Optimum | None]:
    """The solution, and if it is to be `factored`, what its derivatives need. A `limit` lowers
    the settings' number of iterations."""
    instance = plain
    if plain.problem.rescale:
        instance = rescaled(plain, natural_units(plain))
        guess = guess and converted(guess, instance.units.inverse)
    is_warm = guess is not None
    mu = jnp.asarray(settings.warm_barrier if is_warm else settings.barrier, instance.x0.dtype)
    if guess is None:
        first = cold_start(instance, method)
    else:
        first = warm_start(instance, guess, jnp.minimum(mu, MARGIN))
    run = Run(instance, settings, method, cost_scale(instance, first), is_warm, limit)

    def examine(now: _Progress) -> tuple[Array, Findings]:
        return run.examine(now.setbacks.course(settings, mu.dtype), now.state)

    def step(now: _Progress, findings: Findings) -> _Progress:
        return now._replace(state=run.go_on(now.state, findings))

    def review(now: _Progress, findings: Findings) -> tuple[Array, Verdict]:
        verdict = success.judge(plain, run, now.state.level, findings)
        return recovery.has_remedy(run, *now, findings, verdict), verdict

    def recover(now: _Progress, findings: Findings, verdict: Verdict) -> _Progress:
        return _Progress(*recovery.recovered(run, *now, findings, verdict))

    start = _Progress(Setbacks.none(), run.begin(first, mu, run.scale))
    (setbacks, state), findings, verdict = repeat_in_rounds(examine, step, review, recover, start)
    end = state, findings, verdict
    point, status = run.iterate(state, findings), recovery.final_status(run, setbacks, *end)
    solution = _solution(instance, point, findings, state.iterations, status)
    level = Level(state.level.mu, run.scale, jnp.full_like(mu, DUAL_REGULARIZATION))
    return solution, optimum_of(
        instance, method, level, point, findings.model
    ) if factored else None


def _solution(
    instance: Instance, point: Iterate, findings: Findings, iterations: Array, status: Array
) -> Solution:
    def at_node(node: Node, point: Iterate, rows: Array) -> Any:
        penalties = node.penalty @ instance.excess(rows)
        return optimality.multipliers_of(instance, point), summed(penalties)

    def plain_residuals(values: Values, gradient: tuple[Array, Array]) -> Any:
        slopes = gradient[0] * (units.cost / units.x), gradient[1] * (units.cost / units.u)
        values = Values(values.defect * units.x, values.rows * units.of_rows(instance))
        return largest((max_abs(*slopes), optimality.violations(instance, values).max()))

    model = findings.model
    multipliers, penalties = each(at_node, instance.nodes, point, model.values.rows)
    solution = Solution(
        point.x,
        point.u,
        multipliers,
        findings.measures.cost + penalties,
        findings.residuals,
        iterations,
        status,
    )
    if not (units := instance.units):
        return solution
    plain = (
        *each(plain_residuals, model.values, model.gradient),
        findings.residuals[2] * units.cost,
    )
    residuals = (
        jnp.where(r < jnp.inf, p, r) for r, p in zip(findings.residuals, plain, strict=True)
    )
    return converted(solution, units)._replace(residuals=Residuals(*residuals))
