"""Static and recorded obstacles, each as one oriented box per step."""

import math
from bisect import bisect_right
from dataclasses import dataclass
from xml.etree.ElementTree import Element

import numpy as np

from rakempc.envs.commonroad import elements
from rakempc.envs.commonroad.elements import Region, ScenarioError, child, middle, regions
from rakempc.envs.scene import Array, Kind, RoadUser

_TAGS = ("obstacle", "staticObstacle", "dynamicObstacle")


@dataclass(frozen=True)
class Obstacle:
    id: int
    kind: Kind
    steps: list[float]
    rows: Array  # x, y, heading, speed, length, width

    def at(self, step: int) -> RoadUser | None:
        """The latest record up to `step`, so a gap in the recording never reveals the future."""
        if self.kind != Kind.STATIC and not self.steps[0] <= step <= self.steps[-1]:
            return None
        latest = max(bisect_right(self.steps, step) - 1, 0)
        x, y, heading, speed, length, width = self.rows[latest].tolist()
        return RoadUser(self.id, x, y, heading, speed, length, width, self.kind)


def read_state(state: Element, outlines: dict[str, Region]) -> list[float]:
    """Step, x, y, heading and speed. Regions and intervals give their middle; NaN if missing."""
    position = child(state, "position")
    if (exact := position.find("point")) is not None:
        centre: Array = elements.field(exact, "x"), elements.field(exact, "y")
    else:
        named = [outlines.get(link.get("ref", "")) for link in position.findall("lanelet")]
        if not (areas := regions(position) + [area for area in named if area]):
            raise ScenarioError("a <position> holds no point, shape or known lanelet")
        centre = np.mean([area.centre for area in areas], axis=0)
    child(state, "time")
    heading, speed = middle(state, "orientation"), middle(state, "velocity")
    sideways = middle(state, "velocityY")
    if math.isnan(heading) and not math.isnan(sideways):
        heading = np.arctan2(sideways, speed)
        speed = np.hypot(speed, sideways)
    return [middle(state, "time"), *centre, heading, speed]


def read_obstacles(root: Element, outlines: dict[str, Region], dt: float) -> list[Obstacle]:
    obstacles: list[Obstacle] = []
    for element in elements.by_id([item for item in root if item.tag in _TAGS]):
        category = element.findtext("type", "").strip()
        if category == "roadBoundary":  # leaving the road is judged from the lanelets
            continue
        static = element.tag == "staticObstacle" or element.findtext("role", "").strip() == "static"
        kind = (
            Kind.STATIC if static else Kind.PEDESTRIAN if category == "pedestrian" else Kind.VEHICLE
        )
        try:
            shapes = regions(child(element, "shape"))
            if not shapes:
                raise ScenarioError("its <shape> is empty")
            # The parts of a static group may lie far apart, and one box would block the road.
            for parts in [[shape] for shape in shapes] if static else [shapes]:
                records = _records(element, _joined(parts), outlines, dt)
                records[:, 4] *= not static
                obstacles.append(
                    Obstacle(len(obstacles) + 1, kind, records[:, 0].tolist(), records[:, 1:])
                )
        except ScenarioError as error:
            raise ScenarioError(f"obstacle {element.get('id')}: {error}") from None
    return obstacles


def _joined(parts: list[Region]) -> Array:
    return Region(np.concatenate([part.outline for part in parts])).box()


def _records(element: Element, shape: Array, outlines: dict[str, Region], dt: float) -> Array:
    states = [child(element, "initialState"), *element.findall("trajectory/state")]
    size = shape[3:].tolist()
    rows = [read_state(state, outlines) + size for state in states]
    recorded = len(rows)
    for occupancy in element.findall("occupancySet/occupancy"):
        if (parts := regions(occupancy)) and (steps := elements.interval(occupancy, "time")):
            x, y, heading, length, width = _joined(parts)
            rows += [[step, x, y, heading, np.nan, length, width] for step in sorted(set(steps))]
    order = np.argsort([row[0] for row in rows], kind="stable")
    records, local = np.array(rows)[order], order < recorded
    # What a record lacks is estimated from the one before it.
    change = np.diff(records[:, :3], axis=0, prepend=records[:1, :3])
    heading, speed = records[:, 3], records[:, 4]
    heading[:] = np.where(np.isnan(heading), np.arctan2(change[:, 2], change[:, 1]), heading)
    cos, sin = np.cos(heading), np.sin(heading)
    moved = (cos * change[:, 1] + sin * change[:, 2]) / (dt * np.maximum(change[:, 0], 1))
    speed[:] = np.where(np.isnan(speed), moved, speed)
    records[:, 1] += local * (cos * shape[0] - sin * shape[1])
    records[:, 2] += local * (sin * shape[0] + cos * shape[1])
    heading += local * shape[2]
    return records
