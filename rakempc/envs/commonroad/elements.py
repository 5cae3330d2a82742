"""The small XML elements of a scenario file: numbers, intervals, points and shapes."""

import math
from dataclasses import dataclass
from functools import cache, cached_property
from itertools import chain

import numpy as np
import shapely
from lxml.etree import XPath
from lxml.etree import _Element as Element

from rakempc.envs.geometry import boxes
from rakempc.envs.geometry.polyline import as_complex
from rakempc.envs.recorded import ScenarioError as ScenarioError
from rakempc.envs.scene import Array

_CIRCLE = np.linspace(0, 2 * np.pi, 64, endpoint=False)
_SHAPES = ("rectangle", "truckShape", "semiTrailerTruckShape", "circle", "polygon")
_LOOSEST = 1.5  # times the area of the smallest box


def child(element: Element, tag: str) -> Element:
    if (found := _first(element, tag)) is None:
        name = f" {element.get('id')}" if element.get("id") else ""
        raise ScenarioError(f"<{element.tag}>{name} has no <{tag}>")
    return found


def _first(element: Element, tag: str) -> Element | None:
    return next(element.iterchildren(tag), None)  # several times as quick as lxml's `find`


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
    if (found := _first(element, tag)) is None and default is not None:
        return default
    try:  # a file holds tens of thousands of these, so the message is made only when needed
        if math.isfinite(value := float(found.text)):  # type: ignore[union-attr]
            return value
    except (AttributeError, TypeError, ValueError):
        pass
    return number(child(element, tag).text, f"<{tag}> in <{element.tag}>")


def interval(element: Element, tag: str) -> tuple[float, float] | None:
    if (found := _first(element, tag)) is None:
        return None
    if _first(found, "exact") is not None:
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
    if (found := table(element, "point", "x", "y")) is not None:
        return found
    return np.reshape([(field(p, "x"), field(p, "y")) for p in element.findall("point")], (-1, 2))


def table(element: Element, rows: str, *columns: str) -> Array | None:
    """Many numbers at once, by the paths of the rows and of the columns in them. None unless each
    is there and finite: then reading them one by one says what stands in their place."""
    count, *texts = (query(element) for query in _queries(rows, columns))
    if any(len(column) != count for column in texts):
        return None
    try:
        found = np.fromiter(map(float, chain(*texts)), float).reshape(len(columns), -1).T
    except ValueError:
        return None
    return found if math.isfinite(found.sum()) else None


@cache
def _queries(rows: str, columns: tuple[str, ...]) -> list[XPath]:
    texts = (XPath(f"{rows}/{c}/text()", smart_strings=False, regexp=False) for c in columns)
    return [XPath(f"count({rows})", regexp=False), *texts]


@dataclass(frozen=True)
class Region:
    outline: Array

    @property
    def centre(self) -> Array:
        return self.box()[:2]

    @cached_property
    def shape(self) -> shapely.Polygon:
        return shapely.polygons(self.outline)

    def contains(self, positions: Array) -> Array:
        return shapely.intersects_xy(self.shape, np.atleast_2d(positions))

    def meets(self, outline: Array) -> bool:
        return bool(self.shape.intersects(shapely.polygons(outline)))

    def box(self) -> Array:
        """x, y, heading, length and width of the smallest box along one of the outline's edges."""
        corners = as_complex(self.outline)
        headings = np.angle(np.diff(corners[:201]))
        turned = corners * np.exp(-1j * headings)[:, None]
        area = np.ptp(turned.real, axis=1) * np.ptp(turned.imag, axis=1)
        return self.box_along(headings[(area <= area.min() + 1e-6).argmax()])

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
    for shape in element.iter(*_SHAPES):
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
