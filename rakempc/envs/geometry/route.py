"""A route of any shape, and the stretch of it that a Scene shows."""

import numpy as np
from numpy.typing import ArrayLike

from rakempc.envs.geometry.polyline import Polyline
from rakempc.envs.scene import Array, Road, road_distances

_RESOLUTION = 0.5
_SMOOTHING = 1.5  # metres over which the kinks of a map's polylines are rounded
_WIDE_SMOOTHING, _WOBBLE = 6.0, 0.2  # used wherever it moves the line by less than this
_CURVE_ACCELERATION = 3.5
_SLOWING = 2.0


def _smoothed(points: Array) -> Array:
    """Surveyed lanes wobble, which reads as tight curves at speed. Real curves must stay."""

    def blurred(values: Array, metres: float) -> Array:
        reach = int(4 * metres / _RESOLUTION)
        bell = np.exp(-0.5 * (np.arange(-reach, reach + 1) * _RESOLUTION / metres) ** 2)
        return np.transpose(
            [np.convolve(np.pad(c, reach, "edge"), bell / bell.sum(), "valid") for c in values.T]
        )

    light = blurred(points, _SMOOTHING)
    heavy = blurred(points, _WIDE_SMOOTHING)
    bends = np.hypot(*(heavy - light).T)[:, None] > _WOBBLE
    near_bend = blurred(blurred(bends, _WIDE_SMOOTHING / 2) > 0.01, _WIDE_SMOOTHING / 2)
    return heavy + near_bend * (light - heavy)


class Route:
    """A centre line with its drivable offsets and speed limit, each a number or one per point."""

    def __init__(
        self,
        centre: ArrayLike,
        *,
        left: ArrayLike,
        right: ArrayLike,
        speed_limit: ArrayLike,
        lane_width: ArrayLike = 3.5,
        oncoming: ArrayLike | None = None,
    ) -> None:
        """`left` is positive and `right` negative. Past its end the road goes on straight."""
        given = Polyline(centre)
        count = max(int(given.length / _RESOLUTION), 2) + 1
        pad = int(8 * _WIDE_SMOOTHING / _RESOLUTION)
        s = np.arange(-pad, count + pad) * given.length / (count - 1)
        self.line = Polyline(_smoothed(given.at(s))[pad:-pad])
        s, distance = s[pad:-pad][self.line.kept], self.line.distance

        def resampled(values: ArrayLike) -> Array:
            return np.interp(
                s, given.distance, np.broadcast_to(values, given.kept.shape)[given.kept]
            )

        direction = np.gradient(self.line.points, axis=0)
        self.heading = np.unwrap(np.arctan2(direction[:, 1], direction[:, 0]))
        moved = self.line.points - given.at(s)
        shift = moved[:, 1] * np.cos(self.heading) - moved[:, 0] * np.sin(self.heading)
        self.left = resampled(left) - shift
        self.right = resampled(right) - shift
        self.oncoming = self.left if oncoming is None else resampled(oncoming) - shift
        self.lane_width = resampled(lane_width)
        curvature = np.maximum(abs(np.gradient(self.heading, distance)), 1e-6)
        squared = np.minimum(resampled(speed_limit) ** 2, _CURVE_ACCELERATION / curvature)
        reach = 2 * _SLOWING * distance
        self.speed = np.sqrt(np.minimum.accumulate((squared + reach)[::-1])[::-1] - reach + 1e-9)

    def ahead(self, s: float, ego_speed: float, top_speed: float = np.inf) -> Road:
        """The road from just behind distance `s` onwards."""
        distance = self.line.distance
        soon = np.interp(s + np.arange(0, 60, 10), distance, self.speed).max()
        fastest = max(ego_speed, min(soon, top_speed))
        spacing, distances = road_distances(fastest)
        samples = s + distances
        profiles = (self.heading, self.left, self.right, self.oncoming, self.speed)
        heading, left, right, oncoming, speed = (np.interp(samples, distance, p) for p in profiles)
        width = np.interp(s, distance, self.lane_width)
        return Road(
            self.line.at(samples),
            heading,
            left,
            right,
            oncoming,
            np.minimum(speed, top_speed),
            spacing,
            width,
        )
