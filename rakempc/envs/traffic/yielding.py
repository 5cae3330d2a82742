"""Who asks to be let into a lane, and who holds back for them.

A driver asks with its indicator, and more insistently the longer it waits. The ego has none, and
asks by edging towards the lane. Another driver gives way once the insistence exceeds its lack of
courtesy.
"""

import numpy as np

from rakempc.envs.scene import Array, Kind
from rakempc.envs.traffic.occupancy import NOBODY, Occupancy
from rakempc.envs.traffic.road import FAR, Surroundings

NO_LANE = -1
_FIRST_ASKING, _WAITING = 0.3, 10.0  # a driver's insistence, and the seconds that add 1 to it
_WOBBLE, _FORCING = 0.2, 1.4  # offsets from a lane's centre at which the insistence is 0 and 1
_ON_A_RAMP = 0.1  # that of one who does no more than drive in a lane that ends
_IN_SIGHT, _WILLING_BRAKING = 60.0, 2.5
_LEAST_GAP, _ROLLING = 1.5, 3.0
_ROOM, _ROOM_FOR_ONCOMING = 1.0, 20.0  # beyond the gap to any leader


class Requests:
    def __init__(self, around: Surroundings, asked: Array, waited: Array) -> None:
        """`asked` is the lane that each driver indicates, or NO_LANE."""
        lanes, bodies = around.lanes, around.bodies
        own = lanes.nearest(bodies.y)
        offset, end = bodies.drifted() - lanes.centre(own), lanes.end[bodies.episode, own]
        is_ending = np.isfinite(end)
        offset = np.where(is_ending, np.maximum(offset, 1e-9), offset)
        edging = (abs(offset) - _WOBBLE) / (_FORCING - _WOBBLE)
        self.insistence = np.maximum(edging, _ON_A_RAMP * is_ending)
        asks = (bodies.kind == Kind.VEHICLE) & (bodies.x < end) & (self.insistence > 0)
        lane = np.where(asks, own + np.sign(offset).astype(int), NO_LANE)
        lane[around.me], self.insistence[around.me] = asked, _FIRST_ASKING + waited / _WAITING
        who = np.flatnonzero(lane >= 0)
        self.askers = Occupancy(who, bodies.episode[who], lane[who], bodies.x[who])
        self.is_asked = np.zeros((len(lanes.end), len(lanes.direction) + 1), bool)
        self.is_asked[bodies.episode[who], lane[who]] = True

    def granted(self, around: Surroundings, lane: Array, courtesy: Array) -> tuple[Array, Array]:
        """The gaps and speeds of those whom each driver treats as its leaders, of two in sight."""
        gap, speed = np.full((2, len(lane)), FAR), np.zeros((2, len(lane)))
        if len(rows := np.flatnonzero(self.is_asked[around.bodies.episode[around.me], lane])):
            found = self._granted(around.of_some(rows), lane[rows], courtesy[rows])
            gap[:, rows], speed[:, rows] = found
        return gap, speed

    def _granted(self, around: Surroundings, lane: Array, courtesy: Array) -> tuple[Array, Array]:
        askers = around.around(lane, (0, 1), self.askers)
        gap, speed = around.gap_and_speed(askers)
        own = around.lanes.direction[around.lanes.nearest(around.bodies.y[askers])]
        is_oncoming = own != around.direction
        gap, speed = gap - is_oncoming * _ROOM_FOR_ONCOMING, np.maximum(speed, 0)
        closing = np.maximum(around.speed - speed, 0)
        has_room = gap > _LEAST_GAP + closing**2 / (2 * _WILLING_BRAKING)
        # One who is alongside can drop back, unless both stand: then only driving on makes room.
        can_drop_back = (speed > _ROLLING) & (closing < 1)
        is_willing = (askers != NOBODY) & (self.insistence[askers] > 1 - courtesy)
        gives_way = is_willing & (has_room | can_drop_back) & (gap < _IN_SIGHT)
        return np.where(gives_way, gap - _ROOM, FAR), speed
