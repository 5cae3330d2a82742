"""Our first term: follow the lane, and keep clear of all else."""

from typing import Any, NamedTuple

import jax.numpy as jnp

from rakempc.envs.scene import Array, Scene
from rakempc.mpc.plan.clearance import bend_room, body_yaw, swing_of
from rakempc.mpc.plan.interface import Nodes
from rakempc.mpc.plan.walls import EDGE_MARGIN, Walls
from rakempc.mpc.slots import ramp

_SPEED_TOLERANCE = 0.3
_LEAST_PLAY = 0.12  # to each side, where the road is narrower than the margins ask
_NEAR_ENOUGH, _BACK_WITHIN = 0.15, 8.0  # metres across and along the road


class Stage(NamedTuple):
    """The data of one node. Penalties are already multiplied by the time step."""

    # The road near the node, as a circular arc.
    x: Any
    y: Any
    cos: Any
    sin: Any
    tangent: Any
    heading: Any  # of a car that follows it
    curvature: Any
    left: Any
    right: Any
    half_length: Any
    dt: Any
    # Each pair is a target and the weight on missing it.
    speed: Any
    speed_weight: Any
    lane: Any
    lane_weight: Any
    heading_weight: Any
    speeding_penalty: Any
    road_penalty: Any
    walls: Walls  # whose weights are their penalties
    pull: Any


class Driving:
    xp: Any = jnp  # or CasADi, for which the same costs and constraints hold

    def prepare(self, scene: Scene, nodes: Nodes) -> Stage:
        vehicle, road, weights, dt = scene.vehicle, nodes.road, nodes.costs, nodes.dt
        half_length, clearance = vehicle.length / 2, vehicle.width / 2 + EDGE_MARGIN
        to_the_left, to_the_right = bend_room(scene, road)
        left, right = road.left - clearance - to_the_left, road.right + clearance + to_the_right
        heading = road.heading + body_yaw(scene, road)
        # An ego that is over an edge cannot be back at once, and to ask that makes a hard problem.
        offset = road.local(scene.ego[0], scene.ego[1])[1][0]
        swing = swing_of(half_length, scene.ego[2] - heading[0])
        grace = ramp(nodes.distance, _BACK_WITHIN, 0.0)
        left += grace * jnp.maximum(offset + swing - left[0] - _NEAR_ENOUGH, 0)
        right -= grace * jnp.maximum(right[0] - offset + swing - _NEAR_ENOUGH, 0)
        middle = (left + right) / 2
        return Stage(
            *road[:5],
            heading=heading,
            curvature=road.curvature,
            left=jnp.maximum(left, middle + _LEAST_PLAY),
            right=jnp.minimum(right, middle - _LEAST_PLAY),
            half_length=jnp.full_like(dt, half_length),
            dt=dt,
            speed=road.speed,
            speed_weight=jnp.full_like(dt, weights.speed),
            lane=nodes.lane,
            lane_weight=jnp.full_like(dt, weights.offset),
            heading_weight=jnp.full_like(dt, weights.heading),
            speeding_penalty=weights.speeding * dt,
            road_penalty=weights.off_road * dt,
            walls=nodes.walls._replace(
                weight=weights.collision * dt[:, None] * nodes.walls.weight, track=None
            ),
            pull=jnp.broadcast_to(nodes.pull, dt.shape),
        )

    def cost(self, x: Array, p: Stage) -> Array:
        along, _, offset = _road_coordinates(x, p)
        return -p.pull * along + p.dt * (
            p.speed_weight * (x[3] - p.speed) ** 2
            + p.lane_weight * (offset - p.lane) ** 2
            + p.heading_weight * (x[2] - p.heading - p.curvature * along) ** 2
        )

    def constraint(self, x: Array, p: Stage) -> list[Array]:
        """Both edges of the road, the speed limit, and the walls."""
        along, across, offset = _road_coordinates(x, p)
        walls = zip(*p.walls[:4], strict=True)
        # How far the corners swing out from the lane, and from the tangent.
        swing, askew = (
            swing_of(p.half_length, yaw, self.xp)
            for yaw in (x[2] - p.heading - p.curvature * along, x[2] - p.tangent)
        )
        return [
            offset + swing - p.left,
            p.right - offset + swing,
            x[3] - p.speed - _SPEED_TOLERANCE,
        ] + [a * along + b * across + c * x[3] + b**2 * askew - limit for a, b, c, limit in walls]

    def penalty(self, p: Stage) -> list[Array]:
        return [p.road_penalty, p.road_penalty, p.speeding_penalty, *p.walls.weight]


def _road_coordinates(x: Array, p: Stage) -> tuple[Array, Array, Array]:
    """Distance along and across the tangent, and the offset from the curved centre line."""
    dx, dy = x[0] - p.x, x[1] - p.y
    along = p.cos * dx + p.sin * dy
    across = p.cos * dy - p.sin * dx
    return along, across, across - p.curvature * (along**2 + across**2) / 2
