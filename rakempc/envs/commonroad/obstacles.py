"""Static and recorded obstacles, each as a shape in an oriented box per step."""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from lxml import etree

from rakempc.envs.commonroad import elements
from rakempc.envs.commonroad.elements import Element, Region, ScenarioError, child, middle, regions
from rakempc.envs.geometry import boxes
from rakempc.envs.recorded.replay import Track
from rakempc.envs.scene import Array, Kind, RoadUser

_TAGS = ("obstacle", "staticObstacle", "dynamicObstacle")
_EXACT = (
    "time/exact",
    "position/point/x",
    "position/point/y",
    "orientation/exact",
    "velocity/exact",
)
_OCCUPANCIES = etree.XPath("occupancySet/occupancy")
_LEAST_MOVE = 0.01  # metres that show a heading


@dataclass(frozen=True)
class Obstacle(Track):
    shapes: list[list[Region]]  # each row's, in the frame of its box

    def at(self, step: int) -> RoadUser | None:
        if not self.is_lasting and not self.steps[0] <= step <= self.steps[-1]:
            return None
        x, y, heading, speed, length, width = self.rows[self.latest(step)].tolist()
        return RoadUser(self.id, x, y, heading, speed, length, width, self.kind)

    def meets(self, step: int, pose: Array, outline: Array) -> bool:
        """By its true shape, of which a policy sees only the box."""
        local = _seen_from(pose, outline)
        return any(part.meets(local) for part in self.shapes[self.latest(step)])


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
    for element in elements.by_id(list(root.iterchildren(*_TAGS))):
        category = element.findtext("type", "").strip()
        if category == "roadBoundary":  # leaving the road is judged from the lanelets
            continue
        static = element.tag == "staticObstacle" or element.findtext("role", "").strip() == "static"
        kind = (
            Kind.STATIC if static else Kind.PEDESTRIAN if category == "pedestrian" else Kind.VEHICLE
        )
        try:
            for box, parts in _boxed(
                etree.tostring(child(element, "shape"), with_tail=False), static
            ):
                records, true_shapes = _records(element, box, parts, outlines, dt)
                records[:, 4] *= not static
                obstacles.append(
                    Obstacle(
                        len(obstacles) + 1,
                        kind,
                        records[:, 0],
                        records[:, 1:],
                        true_shapes,
                        is_lasting=static,
                    )
                )
        except ScenarioError as error:
            raise ScenarioError(f"obstacle {element.get('id')}: {error}") from None
    return obstacles


@lru_cache(maxsize=256)
def _boxed(shape: bytes, is_static: bool) -> list[tuple[Array, list[Region]]]:
    """A box, and the parts in its frame. Most obstacles have one of a few shapes."""
    if not (shapes := regions(etree.fromstring(shape))):
        raise ScenarioError("its <shape> is empty")
    # The parts of a static group may lie far apart, and one box would block the road.
    groups = [[part] for part in shapes] if is_static else [shapes]
    # What moves does so along its heading, which its box must therefore keep.
    outer = [_joined(g).box_near(0) if is_static else _joined(g).box_along(0) for g in groups]
    return [
        (box, [Region(_seen_from(box, part.outline)) for part in parts])
        for box, parts in zip(outer, groups, strict=True)
    ]


def _joined(parts: list[Region]) -> Region:
    return Region(np.concatenate([part.outline for part in parts]))


def _seen_from(box: Array, outline: Array) -> Array:
    return np.stack(boxes.in_frame(box, *outline.T), axis=1)


def _records(
    element: Element, box: Array, parts: list[Region], outlines: dict[str, Region], dt: float
) -> tuple[Array, list[list[Region]]]:
    """`box` is in the frame of a state, and an occupancy in the world's."""
    states = elements.table(element, "trajectory/state", *_EXACT)
    if states is None:
        states = [read_state(state, outlines) for state in element.findall("trajectory/state")]
    records = np.empty((len(states) + 1, 7))
    records[0, :5], records[:, 5:] = read_state(child(element, "initialState"), outlines), box[3:]
    records[1:, :5] = np.reshape(states, (-1, 5))
    shapes, local = [parts] * len(records), np.ones(len(records), bool)
    for occupancy in _OCCUPANCIES(element):
        if (area := regions(occupancy)) and (steps := elements.interval(occupancy, "time")):
            rows = [[step, *_joined(area).centre, *[np.nan] * 4] for step in sorted(set(steps))]
            records, local = np.vstack([records, rows]), np.append(local, [False] * len(rows))
            shapes += [area] * len(rows)
    if (records[1:, 0] < records[:-1, 0]).any():
        order = records[:, 0].argsort(kind="stable")
        records, local, shapes = records[order], local[order], [shapes[k] for k in order]
    if np.isnan(records).any():
        _complete(records, local, shapes, dt)
    if box[:3].any():
        cos, sin = np.cos(records[:, 3]), np.sin(records[:, 3])
        records[:, 1] += local * (cos * box[0] - sin * box[1])
        records[:, 2] += local * (sin * box[0] + cos * box[1])
        records[:, 3] += local * box[2]
    return records, shapes


def _complete(records: Array, local: Array, shapes: list[list[Region]], dt: float) -> None:
    """What a record lacks is estimated from the one before it."""
    change = np.diff(records[:, :3], axis=0, prepend=records[:1, :3])
    heading, speed = records[:, 3], records[:, 4]
    for k in np.flatnonzero(np.isnan(heading)):
        stands = k and math.hypot(*change[k, 1:]) < _LEAST_MOVE
        heading[k] = heading[k - 1] if stands else math.atan2(change[k, 2], change[k, 1])
        if not local[k]:
            around = _joined(shapes[k]).box_near(heading[k])
            records[k, [1, 2, 3, 5, 6]] = around
            shapes[k] = [Region(_seen_from(around, part.outline)) for part in shapes[k]]
    along = np.cos(heading) * change[:, 1] + np.sin(heading) * change[:, 2]
    speed[:] = np.where(np.isnan(speed), along / (dt * np.maximum(change[:, 0], 1)), speed)
