"""A route of any shape, and the stretch of it that a Scene shows."""

from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from rakempc.envs.geometry.easing import eased
from rakempc.envs.geometry.polyline import Polyline, as_complex
from rakempc.envs.scene import ROAD_SAMPLES, Array, Road, road_spacing

_RESOLUTION = 0.5
_SMOOTHING = 1.5  # metres over which the kinks of a map's polylines are rounded
_WIDE_SMOOTHING, _WOBBLE = 6.0, 0.2  # used wherever it moves the line by less than this
_CURVE_ACCELERATION = 3.5
_SLOWING = 2.0
_SOON, _FAR = np.arange(0.0, 60, 10), 1e5
_WINDING = (3.0, -3.0)  # the metres over which a car may spread a change of curvature


def _smoothed(points: Array) -> Array:
    """Surveyed lanes wobble, which reads as tight curves at speed. Real curves must stay."""

    def blurred(values: Array, metres: float) -> Array:
        reach = int(4 * metres / _RESOLUTION)
        bell = np.exp(-0.5 * (np.arange(-reach, reach + 1) * _RESOLUTION / metres) ** 2)
        padded = values[np.arange(-reach, len(values) + reach).clip(0, len(values) - 1)]
        return np.transpose([np.convolve(c, bell / bell.sum(), "valid") for c in padded.T])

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
        curvature_rate: float = np.inf,
        leeway: ArrayLike | None = None,
    ) -> None:
        """`left` is positive and `right` negative. Past its end the road goes on straight. For a
        car whose wheels turn slowly, `curvature_rate` is how fast its path can bend, per second.
        With a `leeway`, the line moves sideways by up to that to ease its corners."""
        given = Polyline(centre)
        count = max(int(given.length / _RESOLUTION), 2) + 1
        pad = int(8 * _WIDE_SMOOTHING / _RESOLUTION)
        s = np.arange(-pad, count + pad) * given.length / (count - 1)
        points = _smoothed(given.at(s))
        if leeway is not None:
            room = np.broadcast_to(leeway, given.kept.shape)[given.kept]
            points = eased(points, np.interp(s, given.distance, room))
        self.line = Polyline(points[pad:-pad])
        s, distance = s[pad:-pad][self.line.kept], self.line.distance

        self._given = s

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
        curvature = np.gradient(self.heading, distance)
        in_bends = _CURVE_ACCELERATION / np.maximum(abs(curvature), 1e-6)
        if np.isfinite(curvature_rate):
            ahead, behind = (np.interp(distance + d, distance, curvature) for d in _WINDING)
            per_metre = np.maximum(abs(ahead - behind), 1e-6) / np.ptp(_WINDING)
            in_bends = np.minimum(in_bends, (curvature_rate / per_metre) ** 2)
        self.limit, self.in_bends = resampled(speed_limit), np.sqrt(in_bends)
        squared = np.minimum(self.limit**2, in_bends)
        reach = 2 * _SLOWING * distance
        self.speed = np.sqrt(np.minimum.accumulate((squared + reach)[::-1])[::-1] - reach + 1e-9)

    def distance_of(self, given: Array) -> Array:
        """How far along it a place lies that was so far along the given, unsmoothed centre."""
        return np.interp(given, self._given, self.line.distance)

    def holds(self, s: float, offset: float, slack: float = 0.0) -> bool:
        """Whether a place is within the drivable offsets, or at most `slack` beyond them."""
        right, left = (np.interp(s, self.line.distance, side) for side in (self.right, self.left))
        return bool(right - slack < offset < left + slack)

    def ahead(
        self, s: float, ego_speed: float, top_speed: float = np.inf, speeds: Array = None
    ) -> Road:
        """The road from just behind distance `s` onwards, perhaps with `speeds` not its own."""
        distance, speeds = self.line.distance, self.speed if speeds is None else speeds
        soon = max(np.interp(s + _SOON, distance, speeds).tolist())
        spacing = road_spacing(max(ego_speed, min(soon, top_speed)))
        samples = s + spacing * ROAD_SAMPLES
        # One call reads two profiles, as the parts of complex numbers.
        far, centre, left, right = self._in_pairs
        left, right = np.interp(samples, distance, left), np.interp(samples, distance, right)
        return Road(
            np.interp(samples, far, centre).view(float).reshape(-1, 2),
            left.imag,
            left.real,
            right.real,
            right.imag,
            np.minimum(np.interp(samples, distance, speeds), top_speed),
            spacing,
            np.interp(s, distance, self.lane_width),
        )

    @cached_property
    def _in_pairs(self) -> tuple[Array, ...]:
        far = np.r_[-_FAR, self.line.distance, self.line.length + _FAR]
        return (
            far,
            as_complex(self.line.at(far)),
            self.left + 1j * self.heading,
            self.right + 1j * self.oncoming,
        )
