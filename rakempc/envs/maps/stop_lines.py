"""Shows the ego the stop lines on its route, and counts those that it runs, on the route or not."""

import math
from collections.abc import Hashable, Sequence
from typing import Protocol

import numpy as np

from rakempc.envs.maps.itinerary import Itinerary
from rakempc.envs.scene import STOP_LINES, Array, Signal
from rakempc.envs.view.sights import LIGHT_FIELDS

_STANDING = 0.1
_AT_THE_LINE = 4.0  # metres before it within which a stop counts


class StopLine(Protocol):
    @property
    def lane(self) -> Hashable: ...

    @property
    def ends(self) -> Array:
        """(2, 2) its left end and its right."""

    def signal(self, step: int, onward: Hashable | None) -> Signal:
        """For one who goes on into that lane, or else the mildest for any."""


class StopLines:
    """For one episode. A line is crossed when the middle of the front bumper is."""

    def __init__(self, lines: Sequence[StopLine], half_length: float) -> None:
        self.lines, self.half_length = lines, half_length
        self.of_lane = {line.lane: k for k, line in enumerate(lines)}
        left, self.right = np.reshape([line.ends for line in lines], (-1, 2, 2)).swapaxes(0, 1)
        self.width = np.hypot(*(left - self.right).T)
        self.across = (left - self.right) / np.maximum(self.width, 1e-9)[:, None]
        self.has_stopped = np.zeros(len(lines), bool)
        self.beyond: Array = np.full(len(lines), np.inf)
        self.violations = 0
        self.on_route = list[tuple[float, int, Hashable | None]]()
        self.onward: dict[int, Hashable | None] = {}

    def follow(self, itinerary: Itinerary) -> None:
        line, onwards = itinerary.route.line, [*itinerary.entries[1:], None]
        self.on_route = [
            (line.project(self.lines[k].ends.mean(0), end)[0], k, onward)
            for name, end, onward in zip(
                itinerary.lanes, itinerary.starts[1:], onwards, strict=False
            )
            if (k := self.of_lane.get(name)) is not None
        ]
        self.onward = {k: onward for _, k, onward in reversed(self.on_route)}

    def watch(self, step: int, ego: Array) -> None:
        """Judges the move that ended at `step`, by the signal that was shown when it began."""
        if not self.lines:
            return
        front = ego[:2] + self.half_length * np.array([math.cos(ego[2]), math.sin(ego[2])])
        x, y = (front - self.right).T
        cos, sin = self.across.T
        beyond, aside = x * sin - y * cos, x * cos + y * sin
        faces = (aside >= 0) & (aside < self.width)
        crossed = np.flatnonzero(faces & (self.beyond <= 0) & (beyond > 0)).tolist()
        # Lanes that part may each have a line at the same place.
        signals = (self._for_the_ego(k, step - 1, self.onward.get(k)) for k in crossed)
        self.violations += int(min(signals, default=Signal.GO) >= Signal.RED)
        if ego[3] < _STANDING:  # beside the line too, as in the next lane
            self.has_stopped |= (abs(aside) < 3 * self.width) & (abs(beyond) < _AT_THE_LINE)
        self.has_stopped &= beyond < 2 * _AT_THE_LINE  # for the next time round
        self.beyond = beyond

    def ahead(self, step: int, s: float) -> Array:
        """The Scene's `stop_lines`, from distance `s` along the route."""
        rows = np.zeros((STOP_LINES, 2))
        coming = [line for line in self.on_route if line[0] > s + self.half_length]
        for row, (at, k, onward) in enumerate(coming[:STOP_LINES]):
            rows[row] = at - s, self._for_the_ego(k, step, onward)
        return rows

    def shown(self, step: int, lane: Hashable, onward: Hashable) -> Signal:
        """At the end of any lane."""
        k = self.of_lane.get(lane)
        return Signal.NONE if k is None else self.lines[k].signal(step, onward)

    def lights(self, step: int) -> Array:
        """(lines, LIGHT_FIELDS). On the route, the signal is that for the ego's turn."""
        rows = [
            [*line.ends.ravel(), line.signal(step, self.onward.get(k))]
            for k, line in enumerate(self.lines)
        ]
        return np.reshape(rows, (-1, len(LIGHT_FIELDS)))

    def _for_the_ego(self, k: int, step: int, onward: Hashable | None) -> Signal:
        signal = self.lines[k].signal(step, onward)
        return Signal.GO if signal == Signal.STOP and self.has_stopped[k] else signal
