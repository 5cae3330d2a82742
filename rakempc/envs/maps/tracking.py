"""Follows road users from lane to lane, and gives the paths that the map leaves open to each.

Searching the map for everybody at every step would take longer than a replan. So a road user stays
on its lane, and then on all that lane's successors, for as long as they fit it.
"""

import math
from collections.abc import Hashable
from dataclasses import dataclass
from typing import NamedTuple

from rakempc.envs.maps.lanes import HEADING_COST, RIVAL_MARGIN, Chain, LaneMap
from rakempc.envs.scene import PATHS, Array

_LOOSE_FIT = 1.2  # beyond which another lane may fit better
_WORST_FIT = 4.5  # beyond which it is on no lane
_SEARCH_EVERY = 1.5  # metres that it moves, while its fit is loose
_SOON = 2.0  # seconds
_APART = 2.5  # metres between the ends of two paths
_REACH_STEP = 8.0  # metres to which the length of remembered chains is rounded up

# PATHS arrays of complex points, and the offsets of the lanes to the left and right, or zero.
Ways = tuple[list[Array], tuple[float, float]]


class Place(NamedTuple):
    misfit: float  # in metres of offset
    s: float
    segment: int
    lane: Hashable


@dataclass(slots=True)
class _Track:
    pose: tuple[float, float, float]
    searched_at: tuple[float, float]
    places: list[Place]
    ways: tuple[float, Ways] | None = None  # at that speed


class Tracker:
    """For one episode."""

    def __init__(self, lanes: LaneMap) -> None:
        self.map = lanes
        self._tracks: dict[float, _Track] = {}
        self._chains: dict[tuple[Hashable, int], list[Chain]] = {}

    def places(self, user: float, x: float, y: float, heading: float) -> list[Place]:
        """The lanes that the road user with that id may be in, the best fit first."""
        pose, track = (x, y, heading), self._tracks.get(user)
        if track is None:
            track = self._tracks[user] = _Track(pose, (x, y), self._searched(x, y, heading))
        elif track.pose != pose:
            places = self._followed(track.places, x, y, heading)
            is_loose = not places or places[0].misfit > _LOOSE_FIT
            if is_loose and math.dist(track.searched_at, (x, y)) > _SEARCH_EVERY:
                track.searched_at, places = (x, y), self._searched(x, y, heading)
            track.pose, track.places, track.ways = pose, places, None
        return track.places

    def ways(
        self, user: float, x: float, y: float, heading: float, speed: float, distances: Array
    ) -> Ways | None:
        """Each path is at those distances on one way ahead. Which it takes is unknown."""
        if not (places := self.places(user, x, y, heading)):
            return None
        if (track := self._tracks[user]).ways is None or track.ways[0] != speed:
            paths = self._paths(places, distances)
            paths += paths[:1] * (PATHS - len(paths))
            track.ways = speed, (paths, self._beside(places[0], speed))
        return track.ways[1]

    def _paths(self, places: list[Place], distances: Array) -> list[Array]:
        best, paths = self.map.lanes[places[0].lane], list[Array]()
        ends = [complex(math.inf)]
        for rank, (_, s, _, name) in enumerate(places):
            if rank and name in (best.left, best.right):
                continue
            ahead = distances + max(s, 0.0)
            key = name, math.ceil(ahead.item(-1) / _REACH_STEP)
            if key not in self._chains:
                self._chains[key] = self.map.chains_from(name, key[1] * _REACH_STEP)
            for chain in self._chains[key]:
                path = chain.at(ahead)
                end = path.item(-1)
                if abs(end - ends[0]) > _APART and abs(end - ends[-1]) > _APART:
                    ends = [end] if not paths else [*ends, end]
                    paths.append(path)
                if len(paths) == PATHS:
                    return paths
        return paths

    def _beside(self, place: Place, speed: float) -> tuple[float, float]:
        """A lane that begins beside it within moments counts already."""
        lane = later = self.map.lanes[place.lane]
        if lane.successors and lane.line.length - place.s < _SOON * speed:
            later = self.map.lanes[self.map.onward(place.lane)[0][0]]
        return (
            lane.mean_width if lane.left is not None or later.left is not None else 0.0,
            -lane.mean_width if lane.right is not None or later.right is not None else 0.0,
        )

    def _searched(self, x: float, y: float, heading: float) -> list[Place]:
        return [
            Place(misfit, s, int(self.map.lanes[name].line.segment(s)), name)
            for name, s, misfit in self.map.locate(x, y, heading)
            if misfit <= _WORST_FIT
        ]

    def _followed(self, pending: list[Place], x: float, y: float, heading: float) -> list[Place]:
        """It adds to the list that it is given."""
        found = []
        for _, _, segment, name in pending:
            lane = self.map.lanes[name]
            segment, s, offset, direction = lane.line.follow(x, y, segment)
            if s > lane.line.length and lane.successors:
                known = {place.lane for place in pending}
                pending += [Place(0, 0, 0, n) for n, _ in self.map.onward(name) if n not in known]
                continue
            misfit = abs(offset) if s > 0 else math.hypot(offset, s)
            misfit += HEADING_COST * abs(math.remainder(heading - direction, math.tau))
            if misfit <= _WORST_FIT:
                found.append(Place(misfit, s, segment, name))
        if len(found) < 2:
            return found
        found.sort(key=lambda place: round(place.misfit, 1))
        return [place for place in found if place.misfit <= found[0].misfit + RIVAL_MARGIN]
