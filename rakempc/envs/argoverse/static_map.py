"""Reads the map of a scenario: its lane segments, drivable areas and pedestrian crossings."""

import json
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np

from rakempc.envs.geometry.polyline import Polyline
from rakempc.envs.maps.lanes import Lane, LaneMap
from rakempc.envs.maps.surface import Surface
from rakempc.envs.recorded import ScenarioError
from rakempc.envs.scene import Array
from rakempc.envs.view.sights import Shape, between

_SPACING = 2.0  # metres between the points of a centre line that the file does not give


@dataclass(frozen=True)
class StaticMap:
    lanes: LaneMap
    surface: Surface
    shapes: list[Shape]


def read_map(content: bytes) -> StaticMap:
    try:
        document = json.loads(content)
    except (ValueError, RecursionError) as error:
        raise ScenarioError(f"is cut short or not JSON ({error})") from None
    try:
        return _map(document)
    except KeyError as error:
        raise ScenarioError(f"lacks {error}") from None
    except (AttributeError, TypeError, ValueError) as error:
        raise ScenarioError(f"is not a map as Argoverse 2 writes it ({error})") from None


def _map(document: dict[str, Any]) -> StaticMap:
    segments = {str(part["id"]): part for part in document["lane_segments"].values()}
    areas = [_points(part["area_boundary"], 3) for part in document["drivable_areas"].values()]
    if not (segments and areas):
        raise ValueError(f"it has no {'drivable area' if segments else 'lane segment'}")
    shapes = [Shape("lane", area) for area in areas]
    for crossing in (document.get("pedestrian_crossings") or {}).values():
        shapes.append(Shape("shoulder", between(*(_points(crossing[f"edge{k}"]) for k in (1, 2)))))
    geometry = {}
    for name in sorted(segments):
        sides = {
            side: _points(segments[name][f"{side}_lane_boundary"]) for side in ("left", "right")
        }
        geometry[name] = _centre_and_width(segments[name], *map(Polyline, sides.values()))
        for side, points in sides.items():
            mark = segments[name].get(f"{side}_lane_mark_type") or "NONE"
            if "DASH" in mark or "SOLID" in mark:
                shapes.append(Shape("solid" if "SOLID" in mark else "dashed", points))

    def is_for_cars(name: str) -> bool:
        return segments[name].get("lane_type") != "BIKE"

    def neighbour(name: str, side: str, is_along: bool) -> str | None:
        """The file does not say which way it goes."""
        if (other := str(segments[name].get(f"{side}_neighbor_id"))) not in segments:
            return None
        ours, theirs = (geometry[n][0].points[-1] - geometry[n][0].points[0] for n in (name, other))
        fits = is_for_cars(name) and is_for_cars(other) and (ours @ theirs > 0) == is_along
        return other if fits else None

    lanes: dict[Hashable, Lane] = {
        name: Lane(
            *geometry[name],
            # The map is cut out of a city's, and names lanes that lie beyond it.
            tuple(sorted(segments.keys() & map(str, segments[name]["successors"]))),
            neighbour(name, "left", True),
            neighbour(name, "right", True),
            neighbour(name, "left", False),
            is_for_cars=is_for_cars(name),
        )
        for name in geometry
    }
    return StaticMap(LaneMap(lanes), Surface(areas), shapes)


def _centre_and_width(
    segment: dict[str, Any], left: Polyline, right: Polyline
) -> tuple[Polyline, Array]:
    def bounds(share: Array) -> tuple[Array, Array]:
        return left.at(share * left.length), right.at(share * right.length)

    if segment.get("centerline"):
        line = Polyline(_points(segment["centerline"]))
    else:
        line = Polyline(np.mean(bounds(np.linspace(0, 1, int(left.length / _SPACING) + 2)), 0))
    return line, np.hypot(*np.subtract(*bounds(line.distance / line.length)).T)


def _points(listed: list[dict[str, float]], least: int = 2) -> Array:
    points = np.array([(point["x"], point["y"]) for point in listed], float)
    if len(points) < least or not np.isfinite(points).all():
        raise ValueError(f"a line has fewer than {least} points, or one that is not finite")
    return points
