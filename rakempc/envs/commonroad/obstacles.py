"""Static and recorded obstacles, each as a shape in an oriented box per step."""

import math
from bisect import bisect_right
from dataclasses import dataclass
from xml.etree.ElementTree import Element

import numpy as np

from rakempc.envs.commonroad import elements
from rakempc.envs.commonroad.elements import Region, ScenarioError, child, middle, regions
from rakempc.envs.geometry import boxes
from rakempc.envs.scene import Array, Kind, RoadUser

_TAGS = ("obstacle", "staticObstacle", "dynamicObstacle")
_LEAST_MOVE = 0.01  # metres that show a heading


@dataclass(frozen=True)
class Obstacle:
    id: int
    kind: Kind
    steps: list[float]
    rows: Array  # x, y, heading, speed, length, width
    shapes: list[list[Region]]  # each row's, in the frame of its box

    def at(self, step: int) -> RoadUser | None:
        """The latest record up to `step`, so a gap in the recording never reveals the future."""
        if self.kind != Kind.STATIC and not self.steps[0] <= step <= self.steps[-1]:
            return None
        x, y, heading, speed, length, width = self.rows[self._latest(step)].tolist()
        return RoadUser(self.id, x, y, heading, speed, length, width, self.kind)

    def meets(self, step: int, outline: Array) -> bool:
        """By its true shape, of which a policy sees only the box."""
        row = self._latest(step)
        local = _seen_from(self.rows[row], outline)
        return any(part.meets(local) for part in self.shapes[row])

    def _latest(self, step: int) -> int:
        return max(bisect_right(self.steps, step) - 1, 0)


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
                # What moves does so along its heading, which its box must therefore keep.
                box = _joined(parts).box_near(0) if static else _joined(parts).box_along(0)
                records, true_shapes = _records(element, box, parts, outlines, dt)
                records[:, 4] *= not static
                obstacles.append(
                    Obstacle(
                        len(obstacles) + 1,
                        kind,
                        records[:, 0].tolist(),
                        records[:, 1:],
                        true_shapes,
                    )
                )
        except ScenarioError as error:
            raise ScenarioError(f"obstacle {element.get('id')}: {error}") from None
    return obstacles


def _joined(parts: list[Region]) -> Region:
    return Region(np.concatenate([part.outline for part in parts]))


def _seen_from(box: Array, outline: Array) -> Array:
    return np.stack(boxes.in_frame(box, *outline.T), axis=1)


def _records(
    element: Element, box: Array, parts: list[Region], outlines: dict[str, Region], dt: float
) -> tuple[Array, list[list[Region]]]:
    """`box` and `parts` are in the frame of a state. An occupancy is in the world's."""
    states = [child(element, "initialState"), *element.findall("trajectory/state")]
    size = box[3:].tolist()
    rows = [read_state(state, outlines) + size for state in states]
    shapes = [[Region(_seen_from(box, part.outline)) for part in parts]] * len(rows)
    for occupancy in element.findall("occupancySet/occupancy"):
        if (area := regions(occupancy)) and (steps := elements.interval(occupancy, "time")):
            rows += [[step, *_joined(area).centre, *[np.nan] * 4] for step in sorted(set(steps))]
            shapes += [area] * len(set(steps))
    order = np.argsort([row[0] for row in rows], kind="stable")
    records, local, shapes = np.array(rows)[order], order < len(states), [shapes[k] for k in order]
    # What a record lacks is estimated from the one before it.
    change = np.diff(records[:, :3], axis=0, prepend=records[:1, :3])
    heading, speed = records[:, 3], records[:, 4]
    for k in np.flatnonzero(np.isnan(heading)):
        stands = k and math.hypot(*change[k, 1:]) < _LEAST_MOVE
        heading[k] = heading[k - 1] if stands else math.atan2(change[k, 2], change[k, 1])
        if not local[k]:
            around = _joined(shapes[k]).box_near(heading[k])
            records[k, [1, 2, 3, 5, 6]] = around
            shapes[k] = [Region(_seen_from(around, part.outline)) for part in shapes[k]]
    cos, sin = np.cos(heading), np.sin(heading)
    moved = (cos * change[:, 1] + sin * change[:, 2]) / (dt * np.maximum(change[:, 0], 1))
    speed[:] = np.where(np.isnan(speed), moved, speed)
    records[:, 1] += local * (cos * box[0] - sin * box[1])
    records[:, 2] += local * (sin * box[0] + cos * box[1])
    heading += local * box[2]
    return records, shapes
