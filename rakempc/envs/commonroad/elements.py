"""The small XML elements of a scenario file: numbers, intervals, points and shapes."""

import math
from dataclasses import dataclass
from xml.etree.ElementTree import Element

import numpy as np
from matplotlib.path import Path

from rakempc.envs.geometry import boxes
from rakempc.envs.scene import Array

_CIRCLE = np.linspace(0, 2 * np.pi, 64, endpoint=False)
_LOOSEST = 1.5  # times the area of the smallest box


class ScenarioError(ValueError):
    """A scenario file cannot be used."""


def child(element: Element, tag: str) -> Element:
    if (found := element.find(tag)) is None:
        name = f" {element.get('id')}" if element.get("id") else ""
        raise ScenarioError(f"<{element.tag}>{name} has no <{tag}>")
    return found


def by_id(items: list[Element]) -> list[Element]:
    return sorted(items, key=lambda item: (len(item.get("id", "")), item.get("id", "")))


def number(text: str | None, what: str) -> float:
    try:
        value = float(text or "")
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise ScenarioError(f"{what} is {(text or '').strip()[:40]!r}, not a finite number")
    return value


def field(element: Element, tag: str, default: float | None = None) -> float:
    if (text := element.findtext(tag)) is None and default is not None:
        return default
    try:  # a file holds tens of thousands of these, so the message is made only when needed
        if math.isfinite(value := float(text or "")):
            return value
    except ValueError:
        pass
    return number(child(element, tag).text, f"<{tag}> in <{element.tag}>")


def interval(element: Element, tag: str) -> tuple[float, float] | None:
    if (found := element.find(tag)) is None:
        return None
    if found.find("exact") is not None:
        exact = field(found, "exact")
        return exact, exact
    return field(found, "intervalStart"), field(found, "intervalEnd")


def middle(element: Element, tag: str) -> float:
    """An exact value or the middle of an interval; NaN if there is neither."""
    ends = interval(element, tag)
    return (ends[0] + ends[1]) / 2 if ends else math.nan


def point(element: Element | None) -> Array:
    return np.zeros(2) if element is None else np.array([field(element, "x"), field(element, "y")])


def points(element: Element) -> Array:
    return np.reshape([(field(p, "x"), field(p, "y")) for p in element.findall("point")], (-1, 2))


@dataclass(frozen=True)
class Region:
    outline: Array

    @property
    def centre(self) -> Array:
        return self.box()[:2]

    def contains(self, positions: Array) -> Array:
        return Path(self.outline).contains_points(np.atleast_2d(positions))

    def meets(self, outline: Array) -> bool:
        ours, theirs = (Path(np.r_[o, o[:1]]) for o in (self.outline, outline))
        return ours.intersects_path(theirs, filled=True)

    def box(self) -> Array:
        """x, y, heading, length and width of the smallest box along one of the outline's edges."""
        best: tuple[float, Array] = (math.inf, np.zeros(5))
        for dx, dy in np.diff(self.outline, axis=0)[:200]:
            box = self.box_along(math.atan2(dy, dx))
            if (area := box[3] * box[4]) < best[0] - 1e-6:
                best = area, box
        return best[1]

    def box_along(self, heading: float) -> Array:
        cos, sin = math.cos(heading), math.sin(heading)
        axes = np.array([[cos, sin], [-sin, cos]])
        local = self.outline @ axes.T
        low, high = local.min(0), local.max(0)
        return np.array([*(low + high) / 2 @ axes, heading, *(high - low)])

    def box_near(self, heading: float) -> Array:
        """Along `heading`, unless a box turned from it by at most 45 degrees is far smaller."""
        along, tight = self.box_along(heading), self.box()
        if along[3] * along[4] <= _LOOSEST * tight[3] * tight[4]:
            return along
        return self.box_along(heading + (tight[2] - heading + np.pi / 4) % (np.pi / 2) - np.pi / 4)


def disc(centre: Array, radius: float) -> Region:
    return Region(centre + radius * np.c_[np.cos(_CIRCLE), np.sin(_CIRCLE)])


def regions(element: Element) -> list[Region]:
    """The rectangles, circles and polygons in an element, in an order of their own."""
    outlines = []
    for shape in element.iter():
        centre = point(shape.find("center"))
        if shape.tag in ("rectangle", "truckShape"):
            body = shape if shape.tag == "rectangle" else child(shape, "truckDims")
            size = [field(body, "length"), field(body, "width")]
            centre[0] -= field(shape, "originXShift", 0.0)
            outlines.append(
                boxes.corners(np.r_[centre, field(shape, "orientation", 0.0)], size)[[2, 3, 0, 1]]
            )
        elif shape.tag == "semiTrailerTruckShape":
            raise ScenarioError("a <semiTrailerTruckShape> bends, which is not supported")
        elif shape.tag == "circle":
            outlines.append(disc(centre, field(shape, "radius")).outline)
        elif shape.tag == "polygon":
            outlines.append(points(shape))
            if len(outlines[-1]) < 3:
                raise ScenarioError("a <polygon> has fewer than three points")
    return [Region(outline) for outline in sorted(outlines, key=lambda o: o.tolist())]
