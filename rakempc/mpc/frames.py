"""Looking up the road, in JAX. Points and directions are pairs of arrays (x, y)."""

import copy
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from rakempc.envs.scene import EGO_POINT, ROAD_POINTS, UNLIMITED, Road

_SLOWING = 2.0  # for a stop line


class Frame(NamedTuple):
    """The road at some distances ahead of the ego."""

    x: Array
    y: Array
    cos: Array
    sin: Array
    heading: Array
    curvature: Array
    left: Array
    right: Array
    oncoming: Array
    speed: Array

    def local(self, x: Array, y: Array) -> tuple[Array, Array]:
        dx, dy = x - self.x, y - self.y
        return self.cos * dx + self.sin * dy, self.cos * dy - self.sin * dx

    def world(self, offset: Array) -> tuple[Array, Array]:
        return self.x - self.sin * offset, self.y + self.cos * offset


class RoadTable:
    def __init__(self, road: Road, ego_heading: Array) -> None:
        turns = jnp.round((ego_heading - road.heading[EGO_POINT]) / (2 * jnp.pi))
        heading = road.heading + 2 * jnp.pi * turns
        self.spacing, self.lane_width = road.spacing, road.lane_width
        curvature = jnp.gradient(heading) / road.spacing
        self.samples = Frame(
            road.centre[:, 0],
            road.centre[:, 1],
            jnp.cos(heading),
            jnp.sin(heading),
            heading,
            curvature,
            road.left,
            road.right,
            road.oncoming,
            road.speed,
        )
        self.beside_ego = Frame(*(field[EGO_POINT] for field in self.samples))
        self.origin: Array | float = 0.0
        self.room: Array | float = UNLIMITED  # before the ego must stop

    def seen_from(self, ego: Array, room: Array) -> "RoadTable":
        """From a little further on, and with speeds that end within the `room` left."""
        table = copy.copy(self)
        table.room = room
        table.origin = self.beside_ego.local(ego[0], ego[1])[0]
        to_go = jnp.maximum(
            table.origin + room - self.spacing * (np.arange(ROAD_POINTS) - EGO_POINT), 0
        )
        speed = jnp.minimum(self.samples.speed, jnp.sqrt(2 * _SLOWING * to_go))
        table.samples = self.samples._replace(speed=speed)
        table.beside_ego = table.at(jnp.zeros(()))
        return table

    def at(self, distance: Array) -> Frame:
        """Past the last sample the road goes on straight."""
        index, share = self._between(distance)
        frame = Frame(*(f[index] * (1 - share) + f[index + 1] * share for f in self.samples))
        beyond = jnp.maximum(
            self.origin + distance - (ROAD_POINTS - 1 - EGO_POINT) * self.spacing, 0
        )
        return frame._replace(x=frame.x + beyond * frame.cos, y=frame.y + beyond * frame.sin)

    def speed_at(self, distance: Array) -> Array:
        index, share = self._between(distance)
        return self.samples.speed[index] * (1 - share) + self.samples.speed[index + 1] * share

    def nearest(self, x: Array, y: Array) -> Frame:
        """The sample nearest to each of a vector of points."""
        dx = x[:, None] - self.samples.x[None]
        dy = y[:, None] - self.samples.y[None]
        index = jnp.argmin(dx * dx + dy * dy, axis=1)
        return Frame(*(field[index] for field in self.samples))

    def locate(self, x: Array, y: Array) -> tuple[Array, Array, Frame]:
        """The distance ahead and the offset of each of a vector of points, and the road there."""
        dx, dy = x[:, None] - self.samples.x[None], y[:, None] - self.samples.y[None]
        index = jnp.argmin(dx * dx + dy * dy, axis=1)
        frame = Frame(*(field[index] for field in self.samples))
        along, across = frame.local(x, y)
        return (index - EGO_POINT) * self.spacing + along - self.origin, across, frame

    def _between(self, distance: Array) -> tuple[Array, Array]:
        position = jnp.clip(
            (self.origin + distance) / self.spacing + EGO_POINT, 0, ROAD_POINTS - 1 - 1e-9
        )
        index = position.astype(jnp.uint32)
        return index, position - index
