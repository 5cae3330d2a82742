"""highway-env's road network as a lane map."""

from typing import Any

import numpy as np
from highway_env.road.lane import LineType, StraightLane

from rakempc.envs.geometry.polyline import Polyline
from rakempc.envs.maps.lanes import Lane, LaneMap
from rakempc.envs.view.sights import Shape, between

FLIP = np.array([1.0, -1.0])  # its y axis points to the right, and ours to the left


def lane_map(network: Any) -> LaneMap:
    theirs = network.lanes_dict()
    lines = {name: Polyline(_points(lane, 0)) for name, lane in theirs.items()}
    lanes, oncoming = {}, _oncoming_twins(network, lines)
    for name, lane in theirs.items():
        if name in oncoming:
            continue
        line, successors, sides = lines[name], [], {}
        for onward, options in network.graph.get(name[1], {}).items():
            names = [(name[1], onward, k) for k in range(len(options))]
            best = min(names, key=lambda n: np.hypot(*(lines[n].points[0] - line.points[-1])))
            if lines[best].tangents[0] @ line.tangents[-1] > -0.5:  # no U-turn at the map's edge
                successors.append(best)
        for other in network.side_lanes(name):
            if not theirs[other].forbidden:
                middle = lines[other].at(np.array(lines[other].length / 2))
                side = "left" if line.project(middle)[1] > 0 else "right"
                sides["oncoming_left" if other in oncoming else side] = oncoming.get(other, other)
        width = np.array([lane.width_at(s) for s in line.distance], float)
        lanes[name] = Lane(
            line,
            width,
            tuple(successors),
            speed_limit=lane.speed_limit or np.inf,
            priority=lane.priority,
            **sides,
        )
    return LaneMap(lanes)


def painted_lanes(network: Any, destination: str | None) -> list[Shape]:
    shapes = []
    for (_, node, _), lane in network.lanes_dict().items():
        sides = [_points(lane, share) for share in (-0.5, 0.5)]
        shapes.append(Shape("lane", between(*sides)))
        if node == destination:
            shapes.append(Shape("goal", between(*sides)))
        shapes += [
            Shape("dashed" if style == LineType.STRIPED else "solid", side)
            for style, side in zip(lane.line_types or (), sides, strict=False)
            if style != LineType.NONE
        ]
    return shapes


def _points(lane: Any, share: float) -> np.ndarray:
    """Along a lane, at a share of its width from the centre."""
    count = 2 if type(lane) is StraightLane else int(lane.length) + 2
    along = np.linspace(0, lane.length, count)
    return np.array([lane.position(s, share and share * lane.width_at(s)) * FLIP for s in along])


def _oncoming_twins(network: Any, lines: dict[Any, Polyline]) -> dict[Any, Any]:
    """For overtaking, a two-way road has the oncoming lane once more, in our direction."""
    return {
        name: (name[1], name[0], k)
        for name, line in lines.items()
        for k in range(len(network.graph.get(name[1], {}).get(name[0], ())))
        if network.side_lanes(name)
        and np.allclose(lines[name[1], name[0], k].points[[-1, 0]], line.points[[0, -1]])
    }
