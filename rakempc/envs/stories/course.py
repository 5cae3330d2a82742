"""A story's road, straight or with bends, and the frame in which each of its users moves."""

from functools import lru_cache

import numpy as np

from rakempc.envs.geometry.route import Route
from rakempc.envs.scene import Array
from rakempc.envs.stories.script import Bend

_SPACING, _RUN_OUT, _ANY_SPEED = 0.5, 100.0, 100.0


class Course:
    """It starts at the origin along x. A place on it is a distance and an offset to the left."""

    def __init__(self, bends: tuple[Bend, ...]) -> None:
        self.is_straight = not bends
        if self.is_straight:
            return
        from scipy.spatial import KDTree  # which takes a while, and most roads are straight

        s = np.arange(-_RUN_OUT, bends[-1].end + _RUN_OUT, _SPACING)
        turned = sum(
            np.sign(b.degrees) * np.clip(s + _SPACING / 2 - b.at, 0, b.end - b.at) / b.radius
            for b in bends
        )
        steps = _SPACING * np.stack([np.cos(turned), np.sin(turned)], 1)
        points = np.cumsum(steps, 0) - steps - (_RUN_OUT, 0)
        self.route = Route(points, left=1, right=-1, speed_limit=_ANY_SPEED)
        self.samples = KDTree(self.route.line.points)
        self.curvatures = np.gradient(self.route.heading, self.route.line.distance)

    def world(self, s: Array, offset: Array) -> tuple[Array, Array, Array]:
        """x, y and the road's heading."""
        if self.is_straight:
            return s, offset * np.ones_like(s), 0 * s
        x, y = np.moveaxis(self.route.line.at(s + _RUN_OUT), -1, 0)
        heading = self._along(s, self.route.heading)
        return x - offset * np.sin(heading), y + offset * np.cos(heading), heading

    def local(self, x: Array, y: Array) -> tuple[Array, Array, Array]:
        """Distance, offset and the road's heading."""
        if self.is_straight:
            return x, y, 0 * x
        line = self.route.line
        k = self.samples.query(np.nan_to_num(np.stack([x, y], -1)))[1] % len(line.points)
        dx, dy, heading = x - line.points[k, 0], y - line.points[k, 1], self.route.heading[k]
        cos, sin = np.cos(heading), np.sin(heading)
        return line.distance[k] - _RUN_OUT + cos * dx + sin * dy, cos * dy - sin * dx, heading

    def speed(self, s: Array, limit: Array) -> Array:
        """To hold: the limit, lowered in and before bends."""
        if self.is_straight:
            return limit + 0 * s
        return np.minimum(limit, self._along(s, self.route.speed))

    def curvature(self, s: Array) -> Array:
        return 0 * s if self.is_straight else self._along(s, self.curvatures)

    def _along(self, s: Array, values: Array) -> Array:
        return np.interp(s + _RUN_OUT, self.route.line.distance, values)


course_of = lru_cache(maxsize=32)(Course)


class Ways:
    """Each user's x and y: along the course and across it or, given a heading, along and across
    that. `heading` is (episodes, users), in degrees, and NaN for those that follow the course."""

    def __init__(self, course: Course, heading: Array) -> None:
        self.course, self.follows = course, np.isnan(heading)
        self.angle = np.radians(np.nan_to_num(heading))
        self.cos, self.sin = np.cos(self.angle), np.sin(self.angle)
        self.are_the_map = course.is_straight and self.follows.all()

    def from_script(self, x: Array, y: Array) -> tuple[Array, Array]:
        """A script places those with a heading on the map."""
        return (
            (x, y)
            if self.are_the_map
            else (self.cos * x + self.sin * y, self.cos * y - self.sin * x)
        )

    def world(self, x: Array, y: Array, heading: Array) -> tuple[Array, Array, Array]:
        if self.are_the_map:
            return x, y, heading
        straight = self.cos * x - self.sin * y, self.sin * x + self.cos * y, self.angle
        x, y, turn = np.where(self.follows, self.course.world(x, y), straight)
        return x, y, heading + turn

    def seen(self, states: Array) -> tuple[Array, Array, Array]:
        """(episodes, count, 4) states as each user's x, y and speed: (episodes, users, count)."""
        x, y, heading, speed = np.moveaxis(states[:, None], -1, 0)
        cos, sin, angle = self.cos[..., None], self.sin[..., None], self.angle[..., None]
        straight = np.broadcast_arrays(cos * x + sin * y, cos * y - sin * x, angle)
        x, y, turn = np.where(self.follows[..., None], self.course.local(x, y), straight)
        return x, y, speed * np.cos(heading - turn)
