"""Decides whether a solve has converged. Nothing else may say so.

The method works in units of its own, with slacks, a barrier and elastic rows. Each of those could
hide an error, so none of them has a say here. The conditions of a local minimum are checked for
the problem as the user wrote it, row by row and variable by variable, in the user's units:

- feasibility: the dynamics and the hard constraints hold;
- stationarity: the gradient of the Lagrangian vanishes;
- complementarity: only a constraint at its limit has a multiplier;
- curvature: the Lagrangian bends down in no direction that the constraints leave free.

An error may exceed the tolerance only where floating point cannot do better: a state of 1e12 cannot
be placed to 1e-8, and a sum of terms of 1e12 cannot vanish to 1e-8.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from rakempc.solvers.backends.passes import each, largest
from rakempc.solvers.lqr.kkt import Quadratic
from rakempc.solvers.nonlinear import optimality
from rakempc.solvers.nonlinear.barrier import Barrier, Compact, Iterate, Level, max_abs
from rakempc.solvers.nonlinear.derivatives import Linearization, Slope, finite, gathered, stiffened
from rakempc.solvers.nonlinear.instance import Instance, Node, Place, Values
from rakempc.solvers.nonlinear.interior_point import Findings, Run
from rakempc.solvers.nonlinear.newton import is_convex
from rakempc.solvers.nonlinear.solution import Residuals, Status
from rakempc.solvers.nonlinear.stopping import LARGE_TERMS, REFUSED, STATIONARY
from rakempc.solvers.nonlinear.units import Units

_ROUNDINGS = 100  # that a user's function may pile up
_FLAT = 0.1  # times the root of the tolerance is the curvature that counts as none


class Verdict(NamedTuple):
    status: Array  # or else REFUSED, or the reason for which the run stopped
    needs_lower_barrier: Array


def judge(plain: Instance, run: Run, level: Level, findings: Findings) -> Verdict:
    """The verdict on where a run has stopped. `plain` is the problem in the user's units."""

    def examined() -> Verdict:
        errors = _errors_over_tolerance(plain, run, level, findings)
        is_close = (errors.feasibility <= 1) & (errors.complementarity <= 1)
        holds = is_close & (errors.stationarity <= 1)
        is_minimum = lax.cond(holds, lambda: _bends_up(run, level, findings), lambda: holds)
        status = jnp.where(is_minimum, Status.CONVERGED, Status.SADDLE_POINT)
        return Verdict(jnp.where(holds, status, REFUSED).astype(jnp.int32), ~is_close)

    stopped = Verdict(findings.reason, jnp.array(False))
    return lax.cond(findings.reason == STATIONARY, examined, lambda: stopped)


def _errors_over_tolerance(
    plain: Instance, run: Run, level: Level, findings: Findings
) -> Residuals:
    """In the user's units the run has found the largest errors already, and those seldom need an
    allowance."""
    tolerance, (slope, gap) = run.settings.tolerance, _shares_allowed(run, findings)
    stationarity, feasibility, complementarity = (error / tolerance for error in findings.residuals)
    errors = Residuals(stationarity / slope, feasibility, complementarity / gap)
    is_clear = jnp.stack(errors).max() <= 1
    for unit in run.instance.units or ():
        is_clear &= (unit == 1).all()
    return lax.cond(is_clear, lambda: errors, lambda: _one_by_one(plain, run, level, findings))


def _shares_allowed(run: Run, findings: Findings) -> tuple[Any, Any]:
    """Of the tolerance, for stationarity and complementarity. A small cost gets a stricter test."""
    if not run.instance.units:
        return 1, 1
    small = jnp.minimum(run.scale, 1)
    return small, jnp.clip(abs(findings.measures.cost), small / LARGE_TERMS, small)


def _one_by_one(plain: Instance, run: Run, level: Level, findings: Findings) -> Residuals:
    """The user's functions are evaluated afresh. Derivatives are converted, which is exact."""
    instance, model, tolerance = run.instance, findings.model, run.settings.tolerance
    units = instance.units or Units.ones(plain)
    row_units, noise = units.of_rows(plain), _ROUNDINGS * jnp.finfo(plain.x0.dtype).eps
    # Our own units may make the test stricter, and never looser.
    (small, least_gap), cost = _shares_allowed(run, findings), abs(findings.measures.cost)
    gap_allowed = tolerance * jnp.maximum(
        cost * units.cost / LARGE_TERMS, jnp.minimum(least_gap * units.cost, 1)
    )

    # A Newton step spreads the rounding of the largest multiplier over all variables.
    leak = jnp.minimum(noise * findings.multiplier, tolerance * run.scale)

    def of_rows(users: Node, node: Node, weight: Array, kept: Compact, *near: Any) -> Any:
        place, linear, hessians = near
        barrier = Barrier(instance, level, node, weight)
        point, size = barrier.whole(kept), Place(*map(abs, place))
        values = plain.evaluate(users, Place(*map(jnp.multiply, place, 2 * units[:2])))[1]
        magnitudes = _magnitudes(linear)
        reach = _reach(instance, magnitudes, size)
        blur = Values(noise * units.x * reach.defect, noise * row_units * reach.rows)
        sharp = Values(
            *(jnp.sign(v) * jnp.maximum(abs(v) - b, 0) for v, b in zip(values, blur, strict=True))
        )
        per_row = units.cost / row_units
        prices = point._replace(
            z_s=jnp.where(node.active, point.z_s * per_row, plain.equality * users.penalty),
            z_e=jnp.where(node.active, point.z_e * per_row, users.penalty),
        )
        errors = (
            optimality.violations(plain, sharp).max(),
            optimality.complementarity(plain, prices, sharp),
        )
        pure = stiffened(instance, hessians, linear, -barrier.stiffness(point))
        terms = _terms(instance, node, magnitudes, point)
        return largest(errors), terms, _bent(pure, size)

    def of_variables(slopes: Any, terms: Any, bent: Any) -> Any:
        errors = []
        for slope, size, bend, unit in zip(slopes, terms, bent, units[:2], strict=True):
            least = tolerance * jnp.minimum(unit / units.cost, small)
            allowed = jnp.maximum(tolerance * size / LARGE_TERMS + noise * bend + leak, least)
            errors.append(slope / allowed)
        return largest(max_abs(*errors))

    near = instance.places(*model.point[:2]), model.linear, model.hessians
    (violation, gap), *sizes = each(
        of_rows, plain.nodes, instance.nodes, run.weight, model.point, *near
    )
    slope = each(of_variables, model.gradient, *(gathered(instance, size) for size in sizes))
    return Residuals(slope, violation / tolerance, gap / gap_allowed)


def _bends_up(run: Run, level: Level, findings: Findings) -> Array:
    """Constraints at their limit are stiff in the Newton matrix, and the others are not in it. So
    its Riccati pivots are positive just if the directions that are left bend up."""
    flat = _FLAT * run.settings.tolerance**0.5
    size = jnp.minimum(level.scale, jnp.maximum(run.scale, findings.multiplier))
    return is_convex(run.instance, run.method, findings.model, size * run.weight, flat)


def _magnitudes(derivatives: Any) -> Any:
    """One that is not finite, as in a row that a node does not use, earns no allowance."""
    return jax.tree.map(lambda block: finite(abs(block)), derivatives)


def _reach(instance: Instance, magnitudes: Linearization, size: Place) -> Values:
    """|J| |x|: by how much each constraint changes if all variables do, by their own size."""
    edge = jnp.append(size.above, size.applied)
    return Values(magnitudes.dynamics @ edge + size.x, abs(magnitudes.rows_times(instance, size)))


def _terms(instance: Instance, node: Node, magnitudes: Linearization, point: Iterate) -> Slope:
    """The gradient of the Lagrangian, if none of its terms cancelled another."""
    signs: tuple[Any, ...] = instance.state_sides.sign, 1, instance.control_sides.sign, 1
    z = [sign * z for sign, z in zip(signs, instance.split(abs(point.z)), strict=True)]
    terms = magnitudes.lagrangian_slope(instance, node, abs(point.y), jnp.concatenate(z))
    return terms._replace(x=terms.x + 2 * abs(point.y))


def _bent(hessians: tuple[Quadratic, Quadratic], size: Place) -> Slope:
    """|H| |x|: the same for the gradient as `_reach` is for the constraints."""
    slopes = []
    for (xx, H, G), x, u in zip(_magnitudes(hessians), size[::2], size[1::2], strict=True):
        slopes += [xx @ x + u @ H, H @ x + G @ u]
    return Slope(*slopes)
