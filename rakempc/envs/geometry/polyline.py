"""A line through points, measured by the distance along it."""

from bisect import bisect_left
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from rakempc.envs.scene import Array

_SEARCH_RADIUS = 30.0  # more than one step's travel, and less than the length of a loop


class Polyline:
    """It continues straight beyond both ends. `kept` marks the points that were no repeats."""

    def __init__(self, points: ArrayLike) -> None:
        points = np.asarray(points, float)
        if points.ndim != 2 or points.shape[1] != 2 or not np.isfinite(points).all():
            raise ValueError(
                f"a line needs finite points of shape (n, 2), got shape {points.shape}"
            )
        self.kept = np.append(True, np.hypot(*(points[1:] - points[:-1]).T) > 1e-6)
        self.points = points[self.kept]
        if len(self.points) < 2:
            raise ValueError("a line needs two distinct points")
        steps = self.points[1:] - self.points[:-1]
        self.distance = np.append(0, np.hypot(*steps.T).cumsum())
        self.lengths = self.distance[1:] - self.distance[:-1]
        self.tangents = steps / self.lengths[:, None]
        self.length = float(self.distance[-1])

    def segment(self, s: Array) -> Array:
        return self.distance[1:-1].searchsorted(s)

    def at(self, s: Array) -> Array:
        k = self.segment(s)
        return self.points[k] + (s - self.distance[k])[..., None] * self.tangents[k]

    def flat_points_at(self, distances: list[float]) -> list[float]:
        """`at` as x, y, x, y and so on. For a few points it is far quicker than NumPy."""
        (ends, segments), found = self._as_lists, list[float]()
        for s in distances:
            start, x, y, dx, dy = segments[bisect_left(ends, s)]
            found += x + (s - start) * dx, y + (s - start) * dy
        return found

    @cached_property
    def _as_lists(self) -> tuple[list[float], list[list[float]]]:
        segments = np.c_[self.distance[:-1], self.points[:-1], self.tangents]
        return self.distance[1:-1].tolist(), segments.tolist()

    def project(self, point: Array, near: float | None = None) -> tuple[float, float]:
        """Distance along and offset to the left. `near` tells the passes of a loop apart."""
        first, last = 0, len(self.tangents) - 1
        if near is not None:
            first, last = self.segment(np.array([near - _SEARCH_RADIUS, near + _SEARCH_RADIUS]))
        relative = np.asarray(point)[:2] - self.points[first : last + 1]
        tangents = self.tangents[first : last + 1]
        along = (relative * tangents).sum(1)
        across = relative[:, 1] * tangents[:, 0] - relative[:, 0] * tangents[:, 1]
        clipped = along.clip(0, self.lengths[first : last + 1])
        k = int(np.hypot(along - clipped, across).argmin())
        outside = (k == 0 and along[k] < 0) or (k == len(along) - 1 and along[k] > 0)
        s = self.distance[first + k] + (along if outside else clipped)[k]
        return float(s), float(across[k])
