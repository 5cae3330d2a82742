"""The driving problem on a scenario tree, which every MPC policy shares.

The state is (x, y, heading, speed) and the control (acceleration, slip angle). The functions use
plain arithmetic and `xp`, so the same statement runs in JAX and in CasADi.
"""

from typing import Any, NamedTuple

import numpy as np

from rakempc.envs import bicycle
from rakempc.mpc.walls import Walls
from rakempc.solvers import Constraint, Problem, Tree


class Stage(NamedTuple):
    """The params of one node. Costs and penalties are already multiplied by the time step."""

    # The road near the node, as a circular arc.
    x: Any
    y: Any
    cos: Any
    sin: Any
    heading: Any
    curvature: Any
    left: Any
    right: Any
    half_length: Any
    # The step into the node.
    dt: Any
    grip: Any
    half_wheelbase: Any
    course: Any  # that the coarse manoeuvre takes
    stretch: Any  # zero on the first step, which is exact
    # Each pair is a target and the weight on missing it.
    speed: Any
    speed_weight: Any
    lane: Any
    lane_weight: Any
    heading_weight: Any
    acceleration: Any
    acceleration_weight: Any
    slip: Any
    slip_weight: Any
    speeding_penalty: Any
    road_penalty: Any
    walls: Walls  # whose weights are their penalties


class RiskStage(NamedTuple):
    own: Stage
    parent: Stage
    is_root: Any
    below_root: Any
    tail_penalty: Any  # 1 / alpha at a leaf, else zero


_SPEED_TOLERANCE = 0.3
_YAW_ROUNDING = 0.1


def road_coordinates(x: Any, p: Stage) -> tuple[Any, Any, Any]:
    """Distance along and across the tangent, and the offset from the curved centre line."""
    dx, dy = x[0] - p.x, x[1] - p.y
    along = p.cos * dx + p.sin * dy
    across = p.cos * dy - p.sin * dx
    return along, across, across - p.curvature * (along**2 + across**2) / 2


def node_cost(x: Any, p: Stage) -> Any:
    along, _, offset = road_coordinates(x, p)
    return (
        p.speed_weight * (x[3] - p.speed) ** 2
        + p.lane_weight * (offset - p.lane) ** 2
        + p.heading_weight * (x[2] - p.heading - p.curvature * along) ** 2
    )


def control_cost(x: Any, u: Any, p: Stage) -> Any:
    return (
        p.acceleration_weight * (u[0] - p.acceleration) ** 2 + p.slip_weight * (u[1] - p.slip) ** 2
    )


def limits(x: Any, p: Stage, xp: Any) -> list[Any]:
    """Both edges of the road, the speed limit, and the walls."""
    along, across, offset = road_coordinates(x, p)
    walls = zip(*p.walls[:4], strict=True)
    yaw = x[2] - p.heading - p.curvature * along
    swing = p.half_length * (xp.sqrt(yaw**2 + _YAW_ROUNDING**2) - _YAW_ROUNDING)  # of the corners
    return [
        offset + swing - p.left,
        p.right - offset + swing,
        x[3] - p.speed - _SPEED_TOLERANCE,
    ] + [a * along + b * across + c * x[3] - limit for a, b, c, limit in walls]


def penalties(p: Stage) -> list[Any]:
    return [p.road_penalty, p.road_penalty, p.speeding_penalty, *p.walls.weight]


def dynamics(x: Any, u: Any, p: Stage, substeps: int, xp: Any) -> list[Any]:
    state = [x[k] for k in range(4)]
    new = bicycle.advance(state, p.grip * u[0], u[1], p.dt, p.half_wheelbase, substeps, xp)
    # A plan that cannot brake in time would weave to lose ground, which is bad driving and a hard,
    # nonconvex problem. Cancelling that gain to second order removes both.
    gain = p.stretch * (x[2] + u[1] - p.course) ** 2 / 2
    return [new[k] + gain * (new[k] - x[k]) for k in (0, 1)] + new[2:]


def expected_cost_problem(tree: Tree, substeps: int, xp: Any) -> Problem:
    return Problem(
        tree,
        2,
        dynamics=lambda x, u, p: dynamics(x, u, p, substeps, xp),
        node_cost=node_cost,
        control_cost=control_cost,
        state_bounds=([-np.inf, -np.inf, -np.inf, 0], np.inf),
        node_constraints=[Constraint(lambda x, p: limits(x, p, xp), penalty=penalties)],
        rescale=False,
    )


def cvar_problem(tree: Tree, substeps: int, xp: Any) -> Problem:
    """CVaR in epigraph form: t + E[max(scenario cost - t, 0)] / alpha.

    The threshold t is a third control, which only the root uses. A fifth state carries the cost so
    far less t, and an exact penalty on it at the leaves is the maximum.
    """

    def with_cost_so_far(x: Any, u: Any, p: RiskStage) -> list[Any]:
        spent = node_cost(x, p.parent) + control_cost(x, u, p.parent)
        return [*dynamics(x, u, p.own, substeps, xp), x[4] + spent - p.below_root * u[2]]

    return Problem(
        tree,
        3,
        dynamics=with_cost_so_far,
        control_cost=lambda x, u, p: p.is_root * u[2] + (1 - p.is_root) * u[2] ** 2,
        state_bounds=([-np.inf, -np.inf, -np.inf, 0, -np.inf], np.inf),
        node_constraints=[
            Constraint(lambda x, p: limits(x, p.own, xp), penalty=lambda p: penalties(p.own)),
            Constraint(lambda x, p: x[4] + node_cost(x, p.own), penalty=lambda p: p.tail_penalty),
        ],
        rescale=False,
    )
