"""The speed to hold along a route, so as to be in the goal while it is open, at a speed it allows.

The usual speed is the limit, lowered for bends. The time to the goal is known for the whole route,
at that speed and at some hastier ones. So an ego that would be late hurries from the start, by as
little as will do, and not only once the goal is within its horizon. One that would be early changes
its speed evenly, and comes to rest within the goal if it must.
"""

import math
from bisect import bisect_left

import numpy as np

from rakempc.envs.geometry.route import Route
from rakempc.envs.maps.itinerary import spare
from rakempc.envs.scene import LOOK_AHEAD, ROAD_SAMPLES, UNLIMITED, Goal, Road

_ACCELERATION, _SLOWING = 2.0, 2.0
_RESERVE = 1.15  # times the travel time, which is kept for what traffic may cost
# Each degree of haste raises the limit and the speed in bends by these factors.
_ON_THE_LIMIT = np.array([1.0, 1.15, 1.35, 1.7, 2.5, 5.0])
_IN_BENDS = np.array([1.0, 1.15, 1.3, 1.4, 1.45, 1.45])
_BOOSTS = (_IN_BENDS**2).tolist()  # and accelerations by these
_NO_LIMIT = 60.0
_INSIDE = 2.0  # metres within the goal's ends to aim for
_SOON = 3.0  # seconds
_CRAWL = 0.6  # a share of the usual speed, below which an even pace would hold up the traffic


class Pace:
    def __init__(self, route: Route, goal: Goal | None, end: float, unsigned: float) -> None:
        """The goal's distances and the `end` of the map are along the route. `unsigned` is the
        speed where the route begins with no limit."""
        self.route, self.goal, self.end = route, goal or Goal(), end
        margin = min((self.goal.far - self.goal.near) / 2, _INSIDE)
        self.first, self.last = self.goal.near + margin, self.goal.far - margin
        low, high = max(self.goal.slowest, 0), self.goal.fastest
        self.low = low + min((high - low) / 4, 1.0) * (low > 0)
        self.high = high - min((high - low) / 2, 1.0)
        # A sign holds until the next.
        signed = np.maximum.accumulate(np.arange(len(route.limit)) * (route.limit < _NO_LIMIT))
        limit = np.where(
            route.limit[signed] < _NO_LIMIT, route.limit[signed], max(unsigned, self.low)
        )
        allowed = np.minimum(_ON_THE_LIMIT[:, None] * limit, _IN_BENDS[:, None] * route.in_bends)
        reach = 2 * _SLOWING * _IN_BENDS[:, None] ** 2 * route.line.distance
        squared = np.minimum.accumulate((allowed**2 + reach)[:, ::-1], 1)[:, ::-1] - reach
        self._speeds = np.sqrt(squared + 1e-6)  # by degree of haste
        reach = 2 * _ACCELERATION * _IN_BENDS[:, None] ** 2 * route.line.distance
        reached = np.sqrt(np.minimum.accumulate(squared - reach, 1) + reach + 1e-6)
        times = np.c_[0 * _IN_BENDS, (route.line.lengths / reached[:, 1:]).cumsum(1)]
        self._distance = route.line.distance.tolist()
        self._to_go = times[:, self._index(self.first), None] - times

    def is_running_out(self, s: float) -> bool:
        """Whether the route ends within sight, where the map does not."""
        sight = LOOK_AHEAD * self._speeds[0, self._index(s)]
        return math.isinf(self.end) and s + sight > self.route.line.length

    def road(self, s: float, speed: float, opens: float, closes: float, pressed: float) -> Road:
        """It is `pressed` to at least that speed by one behind who will not brake."""
        slack, here = min((closes - opens) / 3, 1.0), self._index(s)
        speeds = self._speeds[:, here].tolist()
        haste = self._haste(here, speeds, speed, closes - slack) if s < self.first else 0.0
        top = self._in_time(s, speed, speeds[0], opens + slack, haste > 0 or pressed > 0)
        room = max(self.last - s + (pressed > 0) * (self.goal.far - self.last) * 0.6, 0.1)
        comes_to_rest = self.low == 0 and opens > 0 and speed * (opens + slack) > 2 * room
        top = max(top, speed) if comes_to_rest else top
        if pressed > speeds[0]:
            haste = max(haste, _degree(speeds, min(pressed, top)))
        lower, share = divmod(min(haste, len(speeds) - 1.001), 1)
        profile = self._speeds[int(lower)]
        if share:
            profile = profile + share * (self._speeds[int(lower) + 1] - profile)
        road = self.route.ahead(s, speed, top, profile)
        held, ahead = road.speed, s + road.spacing * ROAD_SAMPLES
        if comes_to_rest:  # evenly, as one who brakes early is run into
            share = np.maximum(1 - road.spacing * ROAD_SAMPLES / room, 0)
            held = np.minimum(held, speed * np.sqrt(share))
        # It must be able to slow to the goal's speed, and to stop before the map ends.
        if self.high < min(top, _NO_LIMIT):
            due = max(self.first, s + min(speed, top) * opens) if opens > 0 else self.first
            to_go = np.maximum(min(due, self.last) - ahead, 0)
            held = np.minimum(held, np.sqrt(self.high**2 + 2 * _SLOWING * to_go))
        if self.low > 0:
            is_there = ahead > max(self.goal.near - self.low, s + speed * (opens - _SOON / 2))
            held = np.where(is_there, np.maximum(held, self.low), held)
        elif ahead[-1] + speeds[-1] ** 2 / (2 * _SLOWING) > self.end:
            held = np.minimum(held, np.sqrt(2 * _SLOWING * np.maximum(self.end - ahead, 0)))
        return road._replace(speed=held)

    def spare_time(self, s: float, closes: float) -> float:
        """For which the ego could wait, and still be in time if it then hurried."""
        if s >= self.goal.near:
            return UNLIMITED
        return spare(closes, float(self._to_go[-1, self._index(s)])) if closes > 0 else UNLIMITED

    def _index(self, s: float) -> int:
        return min(bisect_left(self._distance, s), len(self._distance) - 1)

    def _haste(self, here: int, speeds: list[float], speed: float, time_left: float) -> float:
        spares = []
        for time, top, boost in zip(self._to_go[:, here].tolist(), speeds, _BOOSTS, strict=True):
            lag = max(top - speed, 0) ** 2 / (2 * _ACCELERATION * boost * max(top, 1))
            spares.append(time_left - _RESERVE * time - lag)
            if spares[-1] >= 0:
                break
        return _degree(spares, 0)

    def _in_time(
        self, s: float, speed: float, usual: float, time_left: float, hurries: bool
    ) -> float:
        """The highest speed that does not pass the goal before it opens."""
        if time_left <= 0 or self.goal.far >= UNLIMITED:
            return math.inf
        mean = max(self.last - s, 0) / max(time_left, 0.3)
        if mean > speed and not hurries:
            return speed + 2 * (mean - speed) * min(_SOON / time_left, 1)
        arriving = min(
            max(mean * min(mean / (_CRAWL * usual), 1) * (not hurries), self.low), self.high
        )
        return max(2 * mean - arriving, mean / 2)


def _degree(values: list[float], wanted: float) -> float:
    """Where the values, one for each degree of haste, first reach what is wanted."""
    for k, value in enumerate(values):
        if value >= wanted:
            return k and k - (value - wanted) / (value - values[k - 1])
    return values.index(max(values))
