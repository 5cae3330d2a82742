"""A road of parallel lanes and everybody on it. `x` is along the road, and `y` to its left."""

from typing import NamedTuple

import numpy as np

from rakempc.envs.scene import Array, Kind
from rakempc.envs.traffic.occupancy import NOBODY, Occupancy, spread

FAR = 1e4  # metres to a leader that is not there
# Seconds for which others expect a movement across the road to go on.
_DRIFT_OF_ONE_WHO_CROSSES, _DRIFT = 4.5, 0.5


class Lanes(NamedTuple):
    """They are counted from the right."""

    first: float  # the offset of the first one's centre
    width: float
    direction: Array  # (lanes,) 1 if its traffic goes along the road, and -1 if against it
    end: Array  # (episodes, lanes) where it ends: infinite if never, and -inf if it is not there

    def centre(self, lane: Array) -> Array:
        return self.first + self.width * lane

    def nearest(self, y: Array) -> Array:
        lane = np.rint((y - self.first) / self.width)
        return np.minimum(np.maximum(lane, 0), len(self.direction) - 1).astype(int)


class Bodies(NamedTuple):
    """Everybody in every episode, the ego too, as flat arrays."""

    episode: Array
    kind: Array  # EMPTY for a place that nobody takes
    x: Array
    y: Array
    vx: Array  # negative against the road
    vy: Array
    half_length: Array  # of its outline along the road
    half_width: Array
    scale: Array  # the metres that it drives for one metre of x: less on the inside of a bend
    braking: Array  # the hardest
    delay: Array  # the longest that it takes to begin braking

    def drifted(self) -> Array:
        crosses = (self.kind == Kind.PEDESTRIAN) | (abs(self.vy) > abs(self.vx) + 1)
        return self.y + self.vy * np.where(crosses, _DRIFT_OF_ONE_WHO_CROSSES, _DRIFT)

    def gap(self, me: Array, other: Array, direction: Array) -> Array:
        """From my front to the other's nearer end, in that direction."""
        apart = direction * (self.x[other] - self.x[me]) * self.scale[me]
        return np.where(
            other == NOBODY, FAR, apart - self.half_length[other] - self.half_length[me]
        )


class Surroundings(NamedTuple):
    """What the drivers can find out about the road at one step."""

    lanes: Lanes
    bodies: Bodies
    occupancy: Occupancy
    is_driver: Array  # of each body
    me: Array  # each driver's body
    direction: Array

    @staticmethod
    def of(
        lanes: Lanes, bodies: Bodies, me: Array, direction: Array, lane: Array, corridor: Array
    ) -> "Surroundings":
        """A body is in each lane whose `corridor` it reaches into or soon will, which for each
        episode is half as wide as its drivers need. A driver is also in its next `lane`."""
        goal = bodies.drifted()
        goal[me] = lanes.centre(lane)
        reach = bodies.half_width + corridor[bodies.episode]
        low, high = np.minimum(bodies.y, goal) - reach, np.maximum(bodies.y, goal) + reach
        first = np.maximum(np.ceil((low - lanes.first) / lanes.width), 0)
        last = np.minimum(np.floor((high - lanes.first) / lanes.width), len(lanes.direction) - 1)
        who, own = spread(first, np.where(bodies.kind == Kind.EMPTY, -1, last))
        occupancy = Occupancy(who, bodies.episode[who], own, bodies.x[who])
        is_driver = np.zeros(len(goal), bool)
        is_driver[me] = True
        return Surroundings(lanes, bodies, occupancy, is_driver, me, direction)

    def of_some(self, rows: Array) -> "Surroundings":
        return self._replace(me=self.me[rows], direction=self.direction[rows])

    @property
    def speed(self) -> Array:
        return self.direction * self.bodies.vx[self.me]

    def around(self, lane: Array, nth: Array, among: Occupancy | None = None) -> Array:
        place = self.bodies.episode[self.me], lane, self.bodies.x[self.me], self.direction
        return (among or self.occupancy).around(*place, nth)

    def gap_and_speed(self, leaders: Array) -> tuple[Array, Array]:
        """The speed is negative for one who comes towards the driver."""
        gap = self.bodies.gap(self.me, leaders, self.direction)
        return gap, np.where(leaders == NOBODY, 0, self.direction * self.bodies.vx[leaders])

    def until_end(self, lane: Array) -> Array:
        front = self.bodies.x[self.me] + self.bodies.half_length[self.me]
        return np.minimum(self.lanes.end[self.bodies.episode[self.me], lane] - front, FAR)
