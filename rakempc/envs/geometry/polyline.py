"""A line through points, measured by the distance along it."""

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
        steps = points[1:] - points[:-1]
        lengths = np.hypot(steps[:, 0], steps[:, 1])
        self.kept = np.ones(len(points), bool)
        self.kept[1:] = lengths > 1e-6
        self.points = points[self.kept]
        if len(self.points) < 2:
            raise ValueError("a line needs two distinct points")
        if len(self.points) < len(points):
            steps = self.points[1:] - self.points[:-1]
            lengths = np.hypot(steps[:, 0], steps[:, 1])
        self.distance = np.zeros(len(self.points))
        self.distance[1:] = lengths.cumsum()
        self.lengths = self.distance[1:] - self.distance[:-1]
        self.tangents = steps / self.lengths[:, None]
        self.length = float(self.distance[-1])

    def segment(self, s: Array) -> Array:
        return self.distance[1:-1].searchsorted(s)

    def at(self, s: Array) -> Array:
        k = self.segment(s)
        return self.points[k] + (s - self.distance[k])[..., None] * self.tangents[k]

    def follow(self, x: float, y: float, k: int) -> tuple[int, float, float, float]:
        """The segment, the distance along, the offset and the heading for a point that was near
        segment `k`. For one that moves a little at a time, this is far quicker than `project`."""
        segments, last, direction = self._segments, len(self.lengths) - 1, 0
        while True:
            start, length, from_x, from_y, cos, sin, heading = segments[k]
            dx, dy = x - from_x, y - from_y
            along = dx * cos + dy * sin
            move = (along > length and k < last) - (along < 0 and k > 0)
            if not move or move == -direction:  # outside a corner, neither segment is beside it
                along = min(max(along, 0), length) if move else along
                return k, start + along, dy * cos - dx * sin, heading
            k, direction = k + move, move

    @cached_property
    def headings(self) -> Array:
        return np.arctan2(self.tangents[:, 1], self.tangents[:, 0])

    @cached_property
    def _segments(self) -> list[list[float]]:
        table = np.empty((len(self.lengths), 7))
        table[:, 0], table[:, 1], table[:, 6] = self.distance[:-1], self.lengths, self.headings
        table[:, 2:4], table[:, 4:6] = self.points[:-1], self.tangents
        return table.tolist()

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


def as_complex(points: Array) -> Array:
    """Points as x + iy, which one call of `np.interp` or one product moves along or turns."""
    return np.ascontiguousarray(points, float).view(complex)[..., 0]
