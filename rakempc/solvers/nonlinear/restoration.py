"""The restoration phase: towards a feasible point, with no regard to the cost.

The main method keeps the linearized dynamics and lets bounds give way, which can carry it to where
the model means nothing, such as a negative concentration. Here, as in IPOPT, it is the other way
round. The point stays strictly inside its bounds, and the sum of the squared defects and violations
is minimized, by Levenberg-Marquardt steps with the affine scaling of Coleman and Li (1996). A
squared defect is what a tree LQR's `delta` stands for, so each step is one solve on the tree.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from rakempc.solvers.backends.passes import each, repeat, summed
from rakempc.solvers.lqr.kkt import Matrices, Quadratic, Vectors
from rakempc.solvers.lqr.methods import with_shortest_code
from rakempc.solvers.nonlinear.derivatives import (
    Linearization,
    finite,
    gathered,
    linearize,
    stiffened,
)
from rakempc.solvers.nonlinear.instance import Box, Instance, Node, Place, Values

_ENOUGH = 1e-8  # of the first squared violation
_FIRST_DAMPING, _LEAST_DAMPING, _DAMPING_FACTOR = 1e-4, 1e-14, 6.0
_TO_THE_BOUNDARY = 0.9
_SLOW, _MOST_SLOW_STEPS = 0.99, 10  # a step that leaves more of the violation is slow


class Restored(NamedTuple):
    x: Array
    u: Array
    steps: Array
    is_stalled: Array  # at what seems a local minimum of the violation


class _Point(NamedTuple):
    x: Array
    u: Array
    violation: Array  # squared
    damping: Array
    steps: Array
    slow_steps: Array  # in a row


def restored(instance: Instance, method: str, x: Array, u: Array, most_steps: Array) -> Restored:
    """From a point inside its bounds."""
    first = _violation(instance, x, u)

    def look(point: _Point) -> tuple[Array, None]:
        is_open = (point.violation > _ENOUGH * first) & (point.slow_steps < _MOST_SLOW_STEPS)
        return is_open & (point.steps < most_steps), None

    def move(point: _Point, _: None) -> _Point:
        step, nodes = _step(instance, method, point), instance.nodes
        x = each(_inside, nodes.state_box, point.x, step.state, nodes.has_parent)
        u = each(_inside, nodes.control_box, point.u, step.control, nodes.has_control)
        violation = _violation(instance, x, u)
        gains = violation < point.violation
        damping = point.damping * jnp.where(gains, 1 / _DAMPING_FACTOR, _DAMPING_FACTOR)
        return _Point._make(
            [
                *(
                    jnp.where(gains, new, old)
                    for new, old in zip((x, u, violation), point, strict=False)
                ),
                jnp.maximum(damping, _LEAST_DAMPING),
                point.steps + 1,
                jnp.where(violation < _SLOW * point.violation, 0, point.slow_steps + 1),
            ]
        )

    start = _Point(x, u, first, jnp.full_like(first, _FIRST_DAMPING), jnp.int32(0), jnp.int32(0))
    end = repeat(look, move, start)[0]
    return Restored(end.x, end.u, end.steps, end.slow_steps >= _MOST_SLOW_STEPS)


def _broken(instance: Instance, node: Node, place: Place) -> tuple[Values, Array]:
    """The defect and the hard constraints' violations, and the room to each bound."""
    defect, rows = instance.evaluate(node, place)[1]
    counts = ~instance.soft & (instance.equality | ~(rows <= 0))
    return Values(defect, jnp.where(counts, rows, 0)), -rows


def _violation(instance: Instance, x: Array, u: Array) -> Array:
    def at_node(node: Node, place: Place) -> Any:
        defect, rows = _broken(instance, node, place)[0]
        return summed(defect @ defect + rows @ rows)

    return each(at_node, instance.nodes, instance.places(x, u))


def _step(instance: Instance, method: str, point: _Point) -> Vectors:
    def linearized(node: Node, place: Place) -> Any:
        (values, room), linear = _broken(instance, node, place), linearize(instance, node, place)
        linear = jax.tree.map(
            finite, linear._replace(cost=jax.tree.map(jnp.zeros_like, linear.cost))
        )
        whole = linear.lagrangian_slope(instance, node, *values)
        return values, room, linear, linear.rows_slope(instance, values.rows), whole

    def blocks(node: Node, values: Values, room: Array, linear: Linearization, slope: Any) -> Any:
        # A bound that the violation's slope pushes against is the stiffer, the nearer it is.
        _, of_node, _, of_edge = instance.split(jnp.zeros_like(room))
        slopes = [
            instance.state_sides.of(slope[0]),
            of_node,
            instance.control_sides.of(slope[1]),
            of_edge,
        ]
        push = jnp.maximum(-jnp.concatenate(slopes), 0) + point.damping
        is_broken = (values.rows != 0) | (instance.equality & ~instance.soft)
        stiffness = jnp.where(
            instance.is_bound, push / jnp.maximum(room, _LEAST_DAMPING), is_broken
        )
        eye_x, eye_u = (jnp.eye(len(part), dtype=room.dtype) for part in slope)
        damped = Quadratic(
            point.damping * eye_x,
            jnp.zeros((len(eye_u), len(eye_x)), room.dtype),
            point.damping * eye_u,
        )
        nothing = jax.tree.map(jnp.zeros_like, damped)
        own, edge = stiffened(
            instance, (damped, nothing), linear, jnp.where(node.active, stiffness, 0)
        )
        A, B = jnp.split(linear.dynamics, [len(eye_x)], axis=1)
        return Matrices(own.xx, own.H.T, own.G, A, B, node.has_parent * eye_x), edge

    *near, of_rows, whole = each(linearized, instance.nodes, instance.places(point.x, point.u))
    matrices, edge = each(blocks, instance.nodes, *near, gathered(instance, whole))
    rhs = Vectors(*gathered(instance, of_rows, instance.has_edge_rows), near[0].defect)
    system = instance.tree, instance.problem.controls, matrices
    return with_shortest_code(
        method, instance.tree, lambda lqr: lqr.solve(*system, lqr.factor(*system, edge), rhs)
    )


def _inside(box: Box, values: Array, step: Array, is_free: Array) -> Array:
    """Each entry stops short of its own bound."""
    least, most = (_TO_THE_BOUNDARY * (side - values) for side in box)
    return jnp.where(is_free, values + jnp.clip(step, least, most), values)
