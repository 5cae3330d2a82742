"""Shows the ego the stop lines on its route, and counts those that it runs, on the route or not."""

from collections.abc import Hashable
from itertools import pairwise

import numpy as np

from rakempc.envs.commonroad.stop_lines import StopLine
from rakempc.envs.geometry.polyline import Polyline
from rakempc.envs.scene import STOP_LINES, Array, Signal

_STANDING = 0.1
_AT_THE_LINE = 4.0  # metres before it within which a stop counts


class Warden:
    """For one episode. A line is crossed when the middle of the front bumper is."""

    def __init__(
        self, lines: list[StopLine], way: list[Hashable], route: Polyline, half_length: float
    ) -> None:
        self.lines, self.half_length = lines, half_length
        onward = dict(pairwise(map(str, way)))
        self.turns = [line.turns.get(onward.get(line.lanelet, "")) for line in lines]
        self.on_route = sorted(
            (route.project(line.ends.mean(0))[0], k)
            for k, line in enumerate(lines)
            if self.turns[k] or line.lanelet == way[-1]
        )
        left, self.right = np.reshape([line.ends for line in lines], (-1, 2, 2)).swapaxes(0, 1)
        self.width = np.hypot(*(left - self.right).T)
        self.across = (left - self.right) / np.maximum(self.width, 1e-9)[:, None]
        self.has_stopped = np.zeros(len(lines), bool)
        self.beyond: Array = np.full(len(lines), np.inf)
        self.violations = 0

    def watch(self, step: int, ego: Array) -> None:
        """Judges the move that ended at `step`, by the signal that was shown when it began."""
        if not self.lines:
            return
        front = ego[:2] + self.half_length * np.array([np.cos(ego[2]), np.sin(ego[2])])
        x, y = (front - self.right).T
        cos, sin = self.across.T
        beyond, aside = x * sin - y * cos, x * cos + y * sin
        faces = (aside >= 0) & (aside < self.width)
        crossed = np.flatnonzero(faces & (self.beyond <= 0) & (beyond > 0)).tolist()
        # Lanelets that part may each have a line at the same place.
        mildest = min((self._signal(k, step - 1) for k in crossed), default=Signal.GO)
        self.violations += int(mildest >= Signal.RED)
        if ego[3] < _STANDING:  # beside the line too, as in the next lane
            self.has_stopped |= (abs(aside) < 3 * self.width) & (abs(beyond) < _AT_THE_LINE)
        self.beyond = beyond

    def ahead(self, step: int, s: float) -> Array:
        """The Scene's `stop_lines`, from distance `s` along the route."""
        rows = np.zeros((STOP_LINES, 2))
        coming = [(at, k) for at, k in self.on_route if at > s + self.half_length]
        for row, (at, k) in zip(rows, coming, strict=False):
            row[:] = at - s, self._signal(k, step)
        return rows

    def _signal(self, k: int, step: int) -> Signal:
        signal = self.lines[k].signal(step, self.turns[k])
        return Signal.GO if signal == Signal.STOP and self.has_stopped[k] else signal
