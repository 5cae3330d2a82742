"""The places where other lanes cross or join a route, and who is approaching them.

Where another lane comes within a car's width of the route, the two have a conflict zone. Zones with
no room to stand between them make up one junction. Nothing here needs a map to mark its junctions.
"""

from collections.abc import Hashable, Iterator, Sequence
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from rakempc.envs.maps.itinerary import Itinerary
from rakempc.envs.maps.lanes import LaneMap
from rakempc.envs.maps.right_of_way import Movement, priority
from rakempc.envs.maps.stop_lines import StopLines
from rakempc.envs.maps.tracking import Place
from rakempc.envs.scene import Conflict, Priority, Signal

_TOO_CLOSE = 2.4  # metres between two centre lines
_MEETS = 1.1  # to which they must come, or the lanes only run side by side
_ROOM_TO_STAND = 6.0
_SHORT_LANE = 20.0  # if a zone is nearer to its lane's start, that is where the junction begins
_SHORT_OF_A_ZONE = 1.0
_UPSTREAM = 100.0  # metres before a zone from which road users count
_SAMPLES_TO_SPARE = 4
_HALF_A_LORRY = 6.0


class Zone(NamedTuple):
    begin: float  # along the route
    end: float
    ours: int  # an index into the itinerary's lanes
    lane: Hashable  # the other
    their_begin: float  # along that
    their_end: float


class Crossing:
    """One junction on the route."""

    def __init__(self, lanes: LaneMap, itinerary: Itinerary, zones: list[Zone]) -> None:
        self.map, self.itinerary, self.zones = lanes, itinerary, zones
        start = itinerary.starts[zones[0].ours]
        self.line = start + _line_before(zones[0].begin - start)
        self.exit = max(zone.end for zone in zones)
        self.middle = itinerary.route.line.at(np.array((self.line + self.exit) / 2)).tolist()
        self._priorities: dict[tuple[int, bool], Priority] = {}

    def conflict_with(
        self, user: float, places: Sequence[Place], s: float, rules: "Rules"
    ) -> Conflict | None:
        """The one that asks most of an ego at distance `s`, of the zones that both have to pass."""
        found = None
        for place in places:
            for k, before in self._leading_to.get(place.lane, ()):
                zone, start = self.zones[k], before - place.s
                if start + zone.their_end > -_HALF_A_LORRY and zone.end > s - _HALF_A_LORRY:
                    rank = -self._priority(k, rules), start + zone.their_begin, k, start
                    found = rank if found is None else min(found, rank)
        if found is None:
            return None
        (lead, begin, _, start), zone = found, self.zones[found[2]]
        theirs = begin, start + zone.their_end, start + _line_before(zone.their_begin)
        return Conflict(user, -lead, zone.begin - s, zone.end - s, *theirs)

    @cached_property
    def _leading_to(self) -> dict[Hashable, list[tuple[int, float]]]:
        """For each lane, its zones and how far their lanes begin after it does."""
        found: dict[Hashable, list[tuple[int, float]]] = {}
        for k, zone in enumerate(self.zones):
            # Who comes along the route is before or behind the ego, and in no conflict with it.
            pending, seen = (
                [(zone.lane, 0.0)],
                set(self.itinerary.lanes[: zone.ours + 1]) - {zone.lane},
            )
            for name, before in pending:
                if name not in seen:
                    seen.add(name)
                    found.setdefault(name, []).append((k, before))
                    upstream = self.map.predecessors[name] if before < _UPSTREAM else ()
                    pending += [(n, before + self.map.lanes[n].line.length) for n in upstream]
        return found

    def _priority(self, k: int, rules: "Rules") -> Priority:
        zone, by_signs = self.zones[k], True
        own = self.itinerary.lanes[zone.ours]
        if rules.stop_lines.lines:
            ours, theirs = self._light(own, rules), self._light(zone.lane, rules)
            if (theirs == Signal.RED) != (ours == Signal.RED):
                return Priority.EGO if theirs == Signal.RED else Priority.OTHER
            by_signs = not (ours and theirs)
        if (key := (k, by_signs)) not in self._priorities:
            ego = Movement.at(self.map, own, zone.begin - self.itinerary.starts[zone.ours])
            other = Movement.at(self.map, zone.lane, zone.their_begin)
            self._priorities[key] = priority(self.map, ego, other, by_signs, rules.is_signed)
        return self._priorities[key]

    def _light(self, lane: Hashable, rules: "Rules") -> Signal:
        shown = (rules.stop_lines.shown(rules.step, n, lane) for n in self.map.predecessors[lane])
        return max((signal for signal in shown if signal != Signal.STOP), default=Signal.NONE)


class Rules(NamedTuple):
    stop_lines: StopLines
    step: int
    is_signed: bool


def crossings_along(lanes: LaneMap, itinerary: Itinerary) -> list[Crossing]:
    groups, end = list[list[Zone]](), -np.inf
    zones = (zone for part in _passes(lanes, itinerary) for zone in _zones(lanes, itinerary, part))
    for zone in sorted(zones, key=lambda zone: zone.begin):
        if zone.begin > end + _ROOM_TO_STAND:
            groups.append([])
        groups[-1].append(zone)
        end = max(end, zone.end)
    return [Crossing(lanes, itinerary, zones) for zones in groups]


def _line_before(zone: float) -> float:
    """Where to wait, along a lane whose zone begins at that distance."""
    return min(zone - _SHORT_OF_A_ZONE, 0.0 if zone < _SHORT_LANE else np.inf)


def _passes(lanes: LaneMap, itinerary: Itinerary) -> Iterator[slice]:
    """Stretches of the itinerary that do not lead back into themselves, as round a roundabout."""
    names, first = itinerary.lanes, 0
    for k, name in enumerate(names):
        if not set(lanes.lanes[name].successors).isdisjoint(names[first:k]):
            yield slice(first, k)
            first = k
    if names:
        yield slice(first, len(names))


def _zones(lanes: LaneMap, itinerary: Itinerary, part: slice) -> Iterator[Zone]:
    alongside = _alongside(lanes, [*itinerary.entries[part], *itinerary.lanes[part]])
    whole = itinerary.route.line
    first, last = whole.distance.searchsorted(
        [itinerary.starts[k] for k in (part.start, part.stop)]
    )
    last -= _SAMPLES_TO_SPARE  # or the lanes that follow would seem to meet its end
    if len(alongside) == len(lanes.names) or last - first < 2:
        return
    points, distance = whole.points[first:last], whole.distance[first:last]
    samples = lanes.samples_near(points, _TOO_CLOSE)
    counts = np.array([name not in alongside for name in lanes.names])[samples.lane]
    apart, beside = KDTree(points).query(samples.points[counts], distance_upper_bound=_TOO_CLOSE)
    is_close = np.isfinite(apart)
    lane, theirs = samples.lane[counts][is_close], samples.s[counts][is_close]
    apart, ours = apart[is_close], distance[beside[is_close]]
    breaks = (np.diff(lane) != 0) | (abs(np.diff(ours)) > _ROOM_TO_STAND)
    bounds = [0, *(np.flatnonzero(breaks) + 1), len(lane)] if len(lane) else []
    for first, last in pairwise(bounds):
        if apart[first:last].min() < _MEETS:
            s, t = ours[first:last].tolist(), theirs[first:last].tolist()
            # At a right angle the other lane takes up one point of the route, and a car's width.
            middle, half = (min(s) + max(s)) / 2, max(max(s) - min(s), t[-1] - t[0]) / 2
            own = itinerary.index_at(middle)
            yield Zone(middle - half, middle + half, own, lanes.names[lane[first]], t[0], t[-1])


def _alongside(lanes: LaneMap, way: list[Hashable]) -> set[Hashable]:
    """The way, the lanes beside it, and those that only part from it."""
    found = [*way, *lanes.predecessors[way[0]]]
    parting = {s for name in found if name != way[-1] for s in lanes.lanes[name].successors}
    for name in found:
        lane = lanes.lanes[name]
        sides = lane.left, lane.right, lane.oncoming_left
        found += [side for side in sides if side is not None and side not in found]
    return parting.union(found)
