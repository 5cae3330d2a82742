"""A SUMO network as a lane map, with its paved area, its right of way and its signals."""

import math
import os
import subprocess
import tempfile
from collections.abc import Hashable, Iterator
from dataclasses import dataclass, replace
from functools import cache, lru_cache
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
import sumolib

from rakempc.envs.geometry.polyline import Polyline
from rakempc.envs.maps.lanes import Lane, LaneMap
from rakempc.envs.maps.surface import Surface
from rakempc.envs.scene import Array
from rakempc.envs.sumo import SumoError
from rakempc.envs.view.sights import Shape, between

_CAR = "passenger"
_NO_LENGTH = 0.05
_OVERLAP = 0.05  # metres added to each outline, as the file's rounding leaves cracks between them


@dataclass(frozen=True)
class _Foes:
    """The connections that one must give way to. Few of a city's are ever asked for."""

    own: Any
    connections: dict[Hashable, Any]

    def __contains__(self, name: object) -> bool:
        other, junction = self.connections.get(name), self.own.getJunction()
        is_here = other is not None and other.getJunction() is junction
        return is_here and junction.hasFoes() and junction.forbids(other, self.own)


class Network:
    """A lane of an edge has SUMO's name. One through a junction is named by the two it joins."""

    def __init__(self, net: Any) -> None:
        self.net, self.connections = net, dict[Hashable, Any]()
        self.roads: dict[Hashable, Any] = {
            lane.getID(): lane
            for edge in net.getEdges(withInternal=False)
            for lane in edge.getLanes()
            if lane.getPermissions() - {"pedestrian"} and _has_length(lane.getShape())
        }
        lanes = {name: _lane(a.getShape(), a, a.allows(_CAR)) for name, a in self.roads.items()}
        if not any(lane.is_for_cars for lane in lanes.values()):
            raise ValueError("it has no lane for passenger cars")
        # By lane, and the lane that follows it in our map.
        self.links: dict[Hashable, dict[Hashable, Any]] = {name: {} for name in self.roads}
        for name, road in self.roads.items():
            for connection in road.getOutgoing():
                if (to := connection.getToLane().getID()) in self.roads:
                    onward: Hashable = to
                    if (through := self._through(connection)) is not None:
                        lanes[onward := (name, to)], self.connections[name, to] = (
                            through,
                            connection,
                        )
                    self.links[name][onward] = connection
            lanes[name] = replace(lanes[name], successors=tuple(self.links[name]))
        for pair in self._side_by_side(lanes):
            a, b = (lanes[name].line for name in pair)
            right, left = pair if a.project(b.at(np.array(b.length / 2)))[1] > 0 else pair[::-1]
            lanes[right], lanes[left] = (
                replace(lanes[right], left=left),
                replace(lanes[left], right=right),
            )
        self.lanes = LaneMap(lanes)
        self.outlines = [_outline(lane.line, lane.mean_width) for lane in lanes.values()]
        self.outlines += [
            np.array(s) for n in net.getNodes() if len(set(s := n.getShape() or ())) > 2
        ]
        self.surface = Surface(self.outlines)

    def edge_of(self, name: Hashable) -> str:
        return self.roads[name].getEdge().getID()

    def painted(self, route: Array, reach: float) -> list[Shape]:
        """The part of it near a route."""
        near = self.surface.parts_near(route, reach).tolist()
        shapes = [Shape("lane", self.outlines[k]) for k in near]
        for name in (self.lanes.names[k] for k in near if k < len(self.lanes.names)):
            if name in self.roads:
                lane = self.lanes.lanes[name]
                left, right = np.split(_outline(lane.line, lane.mean_width), 2)
                shapes.append(Shape("solid" if lane.left is None else "dashed", left))
                shapes += [Shape("border", right)] * (lane.right is None)
        return shapes

    def _through(self, connection: Any) -> Lane | None:
        origin, target, via = (
            connection.getFromLane(),
            connection.getToLane(),
            connection.getViaLaneID(),
        )
        points, slowest, is_open = [origin.getShape()[-1]], target, connection.getDirection() != "t"
        while via:  # in two parts, where one who turns waits inside the junction
            slowest = min(slowest, inner := self.net.getLane(via), key=lambda lane: lane.getSpeed())
            points, is_open = points + inner.getShape(), is_open and inner.allows(_CAR)
            via = next((part.getViaLaneID() for part in inner.getOutgoing()), "")
        if not _has_length(points := [*points, target.getShape()[0]]):
            return None
        lane = _lane(points, slowest, is_open and target.allows(_CAR))
        return replace(
            lane, successors=(target.getID(),), yields_to=_Foes(connection, self.connections)
        )

    def _side_by_side(self, lanes: dict[Hashable, Lane]) -> Iterator[tuple[Hashable, Hashable]]:
        pairs = {
            a.getID(): b.getID()
            for edge in self.net.getEdges(withInternal=False)
            for a, b in pairwise(edge.getLanes())
            if all(n.getID() in lanes and n.allows(_CAR) for n in (a, b))
        }
        yield from pairs.items()
        for name, connection in self.connections.items():
            ends = connection.getFromLane(), connection.getToLane()
            if (beside := tuple(pairs.get(lane.getID()) for lane in ends)) in lanes:
                yield name, beside


def network_in(path: str | Path | None) -> Network:
    """Read once for each process. Without a path it is our town."""
    try:
        return _read(file_of(path), os.stat(file_of(path)).st_mtime_ns)
    except Exception as error:  # sumolib has no error class of its own
        cause = error.strerror if isinstance(error, OSError) else f"{type(error).__name__}: {error}"
        raise SumoError(f"{path} cannot be read as a SUMO network: {cause}") from error


def file_of(path: str | Path | None) -> str:
    return str(path) if path else str(Path(_town().name, "town.net.xml"))


@lru_cache(maxsize=4)
def _read(path: str, changed_at: int) -> Network:
    return Network(sumolib.net.readNet(path, withInternal=True))


@cache
def _town() -> tempfile.TemporaryDirectory[str]:
    """A folder with our town, as SUMO's own tool builds it from its junctions and streets."""
    import sumo

    folder, here = tempfile.TemporaryDirectory(prefix="rakempc-town-"), Path(__file__).parent
    files = (
        "-n",
        here / "town.nod.xml",
        "-e",
        here / "town.edg.xml",
        "-o",
        Path(folder.name, "town.net.xml"),
    )
    options = "-X", "never", "--no-turnarounds", "--default.junctions.radius", "6"
    netconvert = Path(sumo.SUMO_HOME, "bin", "netconvert")
    subprocess.run([netconvert, *files, *options], check=True, capture_output=True)
    return folder


def _has_length(points: list[tuple[float, float]]) -> bool:
    return sum(map(math.dist, points, points[1:])) > _NO_LENGTH


def _lane(points: list[tuple[float, float]], like: Any, is_for_cars: bool) -> Lane:
    line = Polyline(points)
    width = np.full(len(line.points), like.getWidth())
    return Lane(line, width, speed_limit=like.getSpeed(), is_for_cars=is_for_cars)


def _outline(line: Polyline, width: float) -> Array:
    tangents = (
        line.tangents[[0, *range(len(line.tangents))]]
        + line.tangents[[*range(len(line.tangents)), -1]]
    )
    # Between two segments, this is longer by just as much as keeps the width.
    along = 2 * tangents / np.maximum((tangents**2).sum(1, keepdims=True), 1)
    points, aside = line.points.copy(), (width / 2 + _OVERLAP) * along @ [[0, 1], [-1, 0]]
    points[[0, -1]] += _OVERLAP * along[[0, -1]] * [[-1], [1]]
    return between(points + aside, points - aside)
