"""Our term, which every MPC policy has: follow the lane smoothly, and keep clear of all else."""

from typing import Any, NamedTuple

import jax.numpy as jnp

from rakempc.envs.scene import Array, Scene
from rakempc.mpc.plan.interface import Control, Nodes
from rakempc.mpc.plan.walls import Walls

_EDGE_MARGIN = 0.15
_STEERING_WEIGHT = 40.0  # keeps the wheel calm at speeds where lateral acceleration does not
_SPEED_TOLERANCE = 0.3
_YAW_ROUNDING = 0.1


class Stage(NamedTuple):
    """The data of one node. Costs and penalties are already multiplied by the time step."""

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


class Driving:
    xp: Any = jnp  # or CasADi, for which the same costs and constraints hold

    def prepare(self, scene: Scene, nodes: Nodes) -> Stage:
        vehicle, road, weights, dt = scene.vehicle, nodes.road, nodes.costs, nodes.dt
        slip = road.curvature * vehicle.half_wheelbase
        lateral_gain = nodes.coarse[:, 3] ** 2 / vehicle.half_wheelbase  # per radian of slip
        steering = weights.lateral_acceleration * lateral_gain**2 + _STEERING_WEIGHT

        # The root's control also pays for differing from the last one; two squares make one.
        jerk, last = (nodes.stage == 0) * weights.jerk / nodes.dt_out, nodes.last_control
        effort = weights.acceleration + jerk
        smooth_steering = jerk * (lateral_gain**2 + _STEERING_WEIGHT)
        clearance = vehicle.width / 2 + _EDGE_MARGIN
        middle = (road.left + road.right) / 2
        return Stage(
            *road[:4],
            heading=road.heading - slip,
            curvature=road.curvature,
            left=jnp.maximum(road.left - clearance, middle),
            right=jnp.minimum(road.right + clearance, middle),
            half_length=jnp.full_like(dt, vehicle.length / 2),
            speed=road.speed,
            speed_weight=weights.speed * dt,
            lane=nodes.lane,
            lane_weight=weights.offset * dt,
            heading_weight=weights.heading * dt,
            acceleration=jerk * last.acceleration / effort,
            acceleration_weight=effort * nodes.dt_out,
            slip=slip + smooth_steering * (last.slip - slip) / (steering + smooth_steering),
            slip_weight=(steering + smooth_steering) * nodes.dt_out,
            speeding_penalty=weights.speeding * dt,
            road_penalty=weights.off_road * dt,
            walls=nodes.walls._replace(weight=weights.collision * dt[:, None] * nodes.walls.weight),
        )

    def cost(self, x: Array, p: Stage) -> Array:
        along, _, offset = _road_coordinates(x, p)
        return (
            p.speed_weight * (x[3] - p.speed) ** 2
            + p.lane_weight * (offset - p.lane) ** 2
            + p.heading_weight * (x[2] - p.heading - p.curvature * along) ** 2
        )

    def control_cost(self, x: Array, u: Control, p: Stage) -> Array:
        return (
            p.acceleration_weight * (u.acceleration - p.acceleration) ** 2
            + p.slip_weight * (u.slip - p.slip) ** 2
        )

    def constraint(self, x: Array, p: Stage) -> list[Array]:
        """Both edges of the road, the speed limit, and the walls."""
        along, across, offset = _road_coordinates(x, p)
        walls = zip(*p.walls[:4], strict=True)
        yaw = x[2] - p.heading - p.curvature * along
        # Of the corners.
        swing = p.half_length * (self.xp.sqrt(yaw**2 + _YAW_ROUNDING**2) - _YAW_ROUNDING)
        return [
            offset + swing - p.left,
            p.right - offset + swing,
            x[3] - p.speed - _SPEED_TOLERANCE,
        ] + [a * along + b * across + c * x[3] - limit for a, b, c, limit in walls]

    def penalty(self, p: Stage) -> list[Array]:
        return [p.road_penalty, p.road_penalty, p.speeding_penalty, *p.walls.weight]


def _road_coordinates(x: Array, p: Stage) -> tuple[Array, Array, Array]:
    """Distance along and across the tangent, and the offset from the curved centre line."""
    dx, dy = x[0] - p.x, x[1] - p.y
    along = p.cos * dx + p.sin * dy
    across = p.cos * dy - p.sin * dx
    return along, across, across - p.curvature * (along**2 + across**2) / 2
