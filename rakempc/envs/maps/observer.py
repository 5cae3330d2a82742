"""Follows one ego along its itinerary, and everybody else through the lane map."""

import math
from collections.abc import Hashable, Sequence

from rakempc.envs.maps.itinerary import Itinerary
from rakempc.envs.maps.junctions import Crossing, Rules, crossings_along
from rakempc.envs.maps.lanes import LaneMap
from rakempc.envs.maps.stop_lines import StopLine, StopLines
from rakempc.envs.maps.tracking import Tracker
from rakempc.envs.scene import UNLIMITED, Array, Conflict, Junction, Kind, Vehicle

_VEHICLE = int(Kind.VEHICLE)
_UPSTREAM = 110.0  # metres of the lanes that lead into the route
STANDING, _CRAWLING = 0.5, 2.0
_AT_THE_LINE = 10.0  # metres before it, within which standing is waiting for the junction
_NEAR_A_JUNCTION, _COMING = 12.0, 9.0  # metres and seconds from it, within which others count
_FOLLOWING = 6.0  # seconds
_GETTING_AWAY = 2.5  # m/s^2


class Observer:
    """For one episode. `s` and `offset` are the ego's place along its route and beside it, and
    `crossing` is the junction that it is in, or the next."""

    def __init__(
        self,
        lanes: LaneMap,
        vehicle: Vehicle,
        stop_lines: Sequence[StopLine] = (),
        is_signed: bool = True,
    ) -> None:
        """`is_signed` is whether the map has the signs that the road has."""
        self.map, self.tracker, self.is_signed = lanes, Tracker(lanes), is_signed
        self.stop_lines, self.dt = StopLines(stop_lines, vehicle.length / 2), vehicle.dt
        self.half_length, self.progress, self.waited = vehicle.length / 2, 0.0, 0.0
        self._crossings: dict[Itinerary, list[Crossing]] = {}

    def follow(self, itinerary: Itinerary, ego: Array, near: float) -> None:
        """From now on. The ego is `near` that distance along it."""
        if itinerary not in self._crossings:
            self._crossings[itinerary] = crossings_along(self.map, itinerary)
        if itinerary is not getattr(self, "itinerary", None):
            self.stop_lines.follow(itinerary)
            self._starts = _starts_along(self.map, itinerary)
        self.itinerary, self._segment = itinerary, int(itinerary.route.line.segment(near))
        self._place(*ego[:2].tolist())

    def look(self, step: int, ego: Array, everyone: Array) -> None:
        """At each step. `everyone` has a row of USER_FIELDS for each."""
        (x, y, _, speed), before = ego.tolist(), self.s
        self.step, self.ego, self.everyone, self.rows = step, ego, everyone, everyone.tolist()
        self._place(x, y)
        self.progress += self.s - before
        self.stop_lines.watch(step, ego)
        is_there = self.crossing is not None and self.s > self.crossing.line - _AT_THE_LINE
        self.waited = self.waited + self.dt * (speed < STANDING) if is_there else 0.0

    @property
    def in_junction(self) -> bool:
        return self.crossing is not None and self.crossing.line < self.s < self.crossing.exit

    def followers(self) -> list[tuple[float, float]]:
        """The gap to each who comes along the route within some seconds, and its speed."""
        (ego_x, ego_y, _, _), found = self.ego.tolist(), []
        for user, kind, x, y, heading, speed, length, _ in self.rows:
            if speed <= STANDING or kind != _VEHICLE:
                continue
            dx, dy, reach = ego_x - x, ego_y - y, length + _FOLLOWING * speed
            if math.hypot(dx, dy) < reach and dx * math.cos(heading) + dy * math.sin(heading) > 0:
                for own in self.tracker.places(user, x, y, heading):
                    start, joins = self._starts.get(own.lane, (0.0, math.inf))
                    if joins <= self.s and 0 < (behind := self.s - start - own.s) < reach:
                        found.append((behind - self.half_length - length / 2, speed))
        return found

    def junction(self, sight: float, spare_time: float) -> tuple[Junction, dict[int, Conflict]]:
        """If one is in sight. Also, by row, the conflict that asks most of the ego."""
        crossing, s, found = self.crossing, self.s, dict[int, Conflict]()
        if crossing is None or crossing.line - s > sight:
            return Junction(spare_time=spare_time), found
        rules, queue = Rules(self.stop_lines, self.step, self.is_signed), UNLIMITED
        (at_x, at_y), near = crossing.middle, crossing.exit - crossing.line + _NEAR_A_JUNCTION
        for k, (user, kind, x, y, heading, speed, length, _) in enumerate(self.rows):
            if kind != _VEHICLE or math.hypot(x - at_x, y - at_y) > near + _COMING * abs(speed):
                continue
            if abs(speed) < STANDING:
                queue = min(queue, self._blocked_at(self.rows[k], crossing))
            if not (places := self.tracker.places(user, x, y, heading)):
                continue
            if conflict := crossing.conflict_with(user, places, s, rules):
                found[k] = conflict
            start, joins = self._starts.get(places[0].lane, (0.0, math.inf))
            if speed < _CRAWLING and start == joins:
                tail = start + places[0].s - length / 2
                queue = min(queue, tail - s) if tail > max(crossing.line, s) else queue
        return Junction(crossing.line - s, crossing.exit - s, queue, self.waited, spare_time), found

    def _blocked_at(self, row: list[float], crossing: Crossing) -> float:
        """How far ahead somebody stands across the route within the junction, whatever its lane."""
        _, _, x, y, heading, _, length, width = row
        if math.dist((x, y), crossing.middle) > (crossing.exit - crossing.line + length) / 2:
            return UNLIMITED
        _, s, offset, direction = self.itinerary.route.line.follow(x, y, self._segment)
        cos, sin = abs(math.cos(heading - direction)), abs(math.sin(heading - direction))
        tail = s - (length * cos + width * sin) / 2
        is_across = abs(offset) < (length * sin + width * cos) / 2
        return tail - self.s if is_across and tail > max(crossing.line, self.s) else UNLIMITED

    def _place(self, x: float, y: float) -> None:
        self._segment, self.s, self.offset, _ = self.itinerary.route.line.follow(
            x, y, self._segment
        )
        ahead = (c for c in self._crossings[self.itinerary] if c.exit > self.s - self.half_length)
        self.crossing = next(ahead, None)


def time_to_linger(followers: list[tuple[float, float]]) -> float:
    """For which an ego may stand, and still get away from followers who will not brake."""
    times = [gap / speed - speed / (2 * _GETTING_AWAY) for gap, speed in followers]
    return min(times, default=UNLIMITED)


def _starts_along(lanes: LaneMap, itinerary: Itinerary) -> dict[Hashable, tuple[float, float]]:
    """For the route's lanes and those that lead into them: where along the route each would begin,
    and where it joins it."""
    own = zip(itinerary.lanes[::-1], itinerary.starts[-2::-1], strict=False)
    found = {name: (start, start) for name, start in own}
    pending = list(found)
    for name in pending:
        start, joins = found[name]
        for before in lanes.predecessors[name]:
            if before not in found and joins - start < _UPSTREAM:
                found[before] = start - lanes.lanes[before].line.length, joins
                pending.append(before)
    return found
