"""Many drivers' attention and memory, and one step of their decisions.

A driver looks at the road once in its reaction time, and not at all during a lapse. In between it
expects those ahead to go on as they were. While it has no lapse it can always stop in time behind
whoever it follows.
"""

import numpy as np

from rakempc.envs.scene import Array, Kind
from rakempc.envs.traffic import following, lane_changes, streams
from rakempc.envs.traffic.lane_changes import LEADERS
from rakempc.envs.traffic.road import FAR, Bodies, Lanes, Surroundings
from rakempc.envs.traffic.temperament import Temperament
from rakempc.envs.traffic.yielding import NO_LANE, Requests

_CLEARANCE = 0.3  # that a driver wants on either side
_SETTLED, _REST = 0.2, 3.0  # metres from its lane's centre; seconds from one change to the next
_ROOM_TO_PULL_OUT, _ROOM_FOR_ONCOMING = 5.0, 12.0  # beyond the gap to any leader
_MATCHING = 1.0  # m/s^2 with which one who asks slows to the speed of the lane beside it
_TURN, _HELD_WITHIN = 8.0, 4.0  # seconds and metres
_IDLE_TURNS = 3
_MINDED = 7  # two leaders in each of two lanes, the lane's end, and two who are let in


class Drivers:
    # What changes in an episode. The last axis of each is the driver.
    STATE = (
        *("lane", "old_lane", "asked", "waited", "held", "crawled", "since_change"),
        *("is_alerted", "lapse_left", "gaps", "speeds", "safe_speed"),
    )

    def __init__(self, lanes: Lanes, episode: Array, y: Array, width: Array, keys: Array) -> None:
        """One entry for each driver. `keys` are those of their random streams."""
        count = len(keys)
        self.lanes, self.episode, self.keys = lanes, episode, keys
        self.corridor = np.zeros(len(lanes.end))
        np.maximum.at(self.corridor, episode, width / 2 + _CLEARANCE)
        self.first_look = streams.uniform(keys, 0, streams.FIRST_LOOK)
        self.lane = lanes.nearest(y)  # that it is in, or is changing to
        self.direction, self.old_lane = lanes.direction[self.lane], self.lane.copy()
        self.asked = np.full(count, NO_LANE)
        self.is_alerted = np.zeros(count, bool)  # by one who sets off into the gap ahead of it
        self.waited, self.held, self.crawled = np.zeros((3, count))  # in seconds
        self.lapse_left, self.safe_speed = np.zeros((2, count))
        self.since_change = _REST * self.first_look  # or all would set off at once
        self.gaps, self.speeds = np.zeros((2, _MINDED, count))

    def decide(
        self, bodies: Bodies, me: Array, traits: Temperament, wish: Array, step: Array, dt: float
    ) -> tuple[Array, Array]:
        """The acceleration, and the offset to steer for. `me` is each driver's place in `bodies`,
        `wish` a lane that it must take or ANY_LANE, and `step` the count of its episode's."""
        around = Surroundings.of(self.lanes, bodies, me, self.direction, self.lane, self.corridor)
        speed, is_attentive = around.speed, self._attend(traits, step, dt)
        aside = abs(bodies.y[me] - self.lanes.centre(self.old_lane))
        is_clear = aside > bodies.half_width[me] + self.corridor[self.episode]
        self.old_lane = np.where(is_clear, self.lane, self.old_lane)
        self.crawled = (self.crawled + dt) * lane_changes.is_crawling(speed)
        self.waited = (self.waited + dt) * (self.asked != NO_LANE)
        self._take_turns(speed, dt)
        was_alerted = self.is_alerted
        changed = self._change_lanes(around, traits, wish, is_attentive, step, dt)

        period = look_period(traits.reaction, dt)
        looks = (step + (self.first_look * period).astype(int)) % period == 0
        looks = ((looks | was_alerted) & is_attentive) | (step == 0)
        looks[changed] = True
        self._look(around, np.flatnonzero(looks), traits)

        wanted = following.acceleration(speed, self.gaps, self.speeds, traits)
        wanted = np.minimum(wanted, self._matching(around))
        wanted = np.minimum(wanted, (self.safe_speed - speed) / dt)
        acceleration = np.maximum(wanted, -bodies.braking[me])
        self.gaps = self.gaps + dt * (self.speeds - speed - dt * acceleration / 2)
        return acceleration, self.lanes.centre(self.lane)

    def overrule(self, y: Array) -> None:
        """The drivers steer for `y`, whatever was decided."""
        self.lane = self.lanes.nearest(y)

    def _attend(self, traits: Temperament, step: Array, dt: float) -> Array:
        begins = streams.uniform(self.keys, step, streams.LAPSE) < traits.lapses * (dt / 60)
        self.lapse_left = self.lapse_left - dt
        if len(rows := np.flatnonzero(begins)):
            share = 0.5 + streams.uniform(self.keys[rows], step[rows], streams.LAPSE_LENGTH)
            self.lapse_left[rows] = share * traits.lapse_time[rows]
        return self.lapse_left <= 0

    def _take_turns(self, speed: Array, dt: float) -> None:
        """One who has stood for a turn to let others in then lets nobody in for as long, or a
        queue beside it would keep it standing."""
        is_held = (self.gaps[-2:].min(0) < _HELD_WITHIN) & (speed < 0.5)
        self.held = (self.held + dt * (is_held | (self.held > _TURN))) * (self.held < 2 * _TURN)

    def _change_lanes(
        self,
        around: Surroundings,
        traits: Temperament,
        wish: Array,
        is_attentive: Array,
        step: Array,
        dt: float,
    ) -> Array:
        """Returns those who set off."""
        lanes = self.lanes
        is_settled = abs(around.bodies.y[around.me] - lanes.centre(self.lane)) < _SETTLED
        self.since_change = (self.since_change + dt) * is_settled
        # All look to one side at a time, so that no two take the same gap from both sides.
        target = np.clip(self.lane + 1 - 2 * (step % 2), 0, len(lanes.direction) - 1)
        goes_on = lanes.end[self.episode, target] == np.inf
        may = goes_on & (target != self.lane) & (lanes.direction[target] == self.direction)
        must = (wish != lane_changes.ANY_LANE) | np.isfinite(lanes.end[self.episode, self.lane])
        # One who neither must nor has asked thinks of it less often.
        is_due = (step // 2 + (self.first_look * _IDLE_TURNS).astype(int)) % _IDLE_TURNS == 0
        is_due |= must | (self.asked != NO_LANE)
        rows = np.flatnonzero(may & is_due & is_attentive & (self.since_change > _REST * ~must))
        lane, target, asked = self.lane[rows], target[rows], self.asked[rows]
        own = wish[rows], self.crawled[rows], Temperament(*(trait[rows] for trait in traits))
        goes, asks, follower = lane_changes.consider(around.of_some(rows), lane, target, *own)
        asked = np.where(goes | (asked == target), NO_LANE, asked)
        self.asked[rows] = np.where(asks & (asked == NO_LANE), target, asked)
        self.lane[rows[goes]] = target[goes]
        self.is_alerted = np.isin(around.me, follower[goes], kind="table")
        return rows[goes]

    def _look(self, everybody: Surroundings, rows: Array, traits: Temperament) -> None:
        around, bodies = everybody.of_some(rows), everybody.bodies
        lane, old_lane, me = self.lane[rows], self.old_lane[rows], around.me
        leaders = np.concatenate([around.around(own, LEADERS) for own in (lane, old_lane)])
        gap, speed = around.gap_and_speed(leaders)
        kind = bodies.kind[leaders]
        gap[(kind == Kind.PEDESTRIAN) & (gap < 0)] = FAR  # to stop would be to stand in their way
        end = around.until_end(old_lane)[None]
        limits = bodies.delay[me], bodies.braking[me]
        safe = np.minimum(
            following.safe_speed(gap, speed, *limits, bodies.braking[leaders]).min(0),
            following.safe_speed(end[0], 0, *limits, 0),
        )
        self.safe_speed[rows] = following.after_braking(around.speed, safe, *limits)
        # It stops well short of what it will have to drive round, until it has set off to do so.
        room = _ROOM_TO_PULL_OUT * (lane == old_lane)
        gap -= room * (kind == Kind.STATIC) + _ROOM_FOR_ONCOMING * (speed < -1)
        requests = Requests(everybody, self.asked, self.waited)
        courtesy = np.where(self.held[rows] > _TURN, -np.inf, traits.courtesy[rows])
        let_in, their_speed = requests.granted(around, lane, courtesy)
        self.gaps[:, rows] = np.concatenate([gap, end - room, let_in])
        self.speeds[:, rows] = np.concatenate([speed, 0 * end, their_speed])

    def _matching(self, everybody: Surroundings) -> Array:
        """One who asks falls in behind whoever is beside it, but does not stop for that."""
        limit, rows = np.full(len(self.lane), np.inf), np.flatnonzero(self.asked != NO_LANE)
        if len(rows):
            around = everybody.of_some(rows)
            beside = around.around(self.asked[rows], (0, -1))
            gap, speed = around.gap_and_speed(beside)
            gap[1] = around.bodies.gap(around.me, beside[1], -around.direction)
            is_beside = gap < following.STANDSTILL_GAP + around.speed
            is_beside[1] &= ~around.is_driver[beside[1]]  # a driver behind will make room itself
            slows = (is_beside & (around.speed > np.maximum(speed - 2, 2))).any(0)
            limit[rows[slows]] = -_MATCHING
        return limit


def look_period(reaction: Array, dt: float) -> Array:
    """In steps."""
    return np.maximum(np.rint(reaction / dt), 1).astype(int)
