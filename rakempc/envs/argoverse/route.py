"""The route that the recorded car took, which the files do not name."""

import math
from collections.abc import Hashable, Iterator
from itertools import islice

import numpy as np
from scipy.spatial import KDTree

from rakempc.envs.argoverse.static_map import StaticMap
from rakempc.envs.geometry.polyline import Polyline
from rakempc.envs.maps.itinerary import Itinerary
from rakempc.envs.maps.routing import continued, ways_from
from rakempc.envs.scene import Array

_MARGIN, _ON_A_LANE = 1.5, 4.0  # misfits: of a rival lane, and the worst
_MISFIT = 10.0  # in metres of detour
_DETOUR = 30.0  # metres by which a way may be longer than the recording
_MOST_WAYS = 4
_STRAYS = 1.0  # metres by which the recording may leave a way's lanes
_RUN_OUT = 250.0
_STRIDE, _OFF_THE_MAP = 1.0, 30.0  # between the points of a recorded line, and on from its end


def recorded_route(static: StaticMap, poses: Array, speed_limit: float) -> tuple[Itinerary, float]:
    """Also the start's distance along it. It follows the lanes that the recording does, or else, as
    in a car park or a U-turn, the recording itself."""
    found = []
    for way in islice(_ways(static, poses), _MOST_WAYS):
        itinerary = Itinerary(static.lanes, way, speed_limit, surface=static.surface)
        route = itinerary.route
        apart, beside = KDTree(route.line.points).query(poses[:, :2])
        if (apart < np.maximum(route.left, -route.right)[beside] + _STRAYS).all():
            found.append((apart.mean(), itinerary, float(route.line.distance[beside[0]])))
    if found:
        return min(found, key=lambda candidate: candidate[0])[1:]
    kept = [poses[0, :2]]
    for point in poses[:, :2]:
        kept += [point] * (math.dist(point, kept[-1]) > _STRIDE)
    before, after = (np.array([np.cos(heading), np.sin(heading)]) for heading in poses[[0, -1], 2])
    line = Polyline([kept[0] - _STRIDE * before, *kept, kept[-1] + _OFF_THE_MAP * after])
    centre = line.at(np.arange(0, line.length, _STRIDE))
    return Itinerary(static.lanes, [], speed_limit, surface=static.surface, centre=centre), _STRIDE


def _ways(static: StaticMap, poses: Array) -> Iterator[list[Hashable]]:
    lanes = static.lanes
    starts, ends = (
        {
            name: (s, misfit)
            for name, s, misfit in lanes.locate(x, y, heading, _ON_A_LANE)
            if misfit < _ON_A_LANE and lanes.lanes[name].is_for_cars
        }
        for x, y, heading in poses[[0, -1], :3].tolist()
    )
    best = min((misfit for _, misfit in ends.values()), default=0.0)
    length = np.hypot(*np.diff(poses[:, :2], axis=0).T).sum()
    costs = {name: _MISFIT * misfit for name, (_, misfit) in starts.items()}
    for found in ways_from(lanes, costs, {name: s for name, (s, _) in starts.items()}):
        _, misfit = ends.get(found.way[-1], (0, math.inf))
        if misfit < best + _MARGIN and found.distance < length + _DETOUR:
            yield continued(lanes, found.way, _RUN_OUT)
