"""One solve from end to end: into our own units, a start, the loop, and back."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from rakempc.solvers.backends.passes import each, largest, repeat, summed
from rakempc.solvers.nonlinear import optimality
from rakempc.solvers.nonlinear.barrier import Iterate
from rakempc.solvers.nonlinear.implicit import Optimum
from rakempc.solvers.nonlinear.instance import Instance, Node, Values
from rakempc.solvers.nonlinear.interior_point import Findings, Loop, State
from rakempc.solvers.nonlinear.natural_units import natural_units
from rakempc.solvers.nonlinear.settings import Settings
from rakempc.solvers.nonlinear.solution import Residuals, Solution
from rakempc.solvers.nonlinear.start import MARGIN, cold_start, cost_scale, warm_start
from rakempc.solvers.nonlinear.units import converted, rescaled


def minimize(
    instance: Instance,
    settings: Settings,
    method: str,
    guess: Solution | None,
    factored: bool = False,
) -> tuple[Solution, Optimum | None]:
    """The solution, and if it is to be `factored`, what its derivatives need."""
    if instance.problem.rescale:
        instance = rescaled(instance, natural_units(instance))
        guess = guess and converted(guess, instance.units.inverse)
    is_warm = guess is not None
    mu = jnp.asarray(settings.warm_barrier if is_warm else settings.barrier, instance.x0.dtype)
    if guess is None:
        first = cold_start(instance, method)
    else:
        first = warm_start(instance, guess, jnp.minimum(mu, MARGIN))
    loop = Loop(instance, settings, method, cost_scale(instance, first), is_warm)
    state, findings = repeat(loop.examine, loop.go_on, loop.begin(first, mu))
    solution = _solution(instance, loop.iterate(state, findings), state, findings)
    return solution, loop.optimum(state, findings) if factored else None


def _solution(instance: Instance, point: Iterate, state: State, findings: Findings) -> Solution:
    def at_node(node: Node, point: Iterate, rows: Array) -> Any:
        penalties = node.penalty @ instance.excess(rows)
        return optimality.multipliers_of(instance, point), summed(penalties)

    def plain_residuals(values: Values, gradient: tuple[Array, Array]) -> Any:
        return largest(optimality.in_users_units(instance, values, gradient))

    model = findings.model
    multipliers, penalties = each(at_node, instance.nodes, point, model.values.rows)
    solution = Solution(
        point.x,
        point.u,
        multipliers,
        findings.measures.cost + penalties,
        findings.residuals,
        state.iterations,
        findings.status,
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
