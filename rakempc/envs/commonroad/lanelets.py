"""The lanelets of a scenario file, as a lane map and an outline for each."""

from collections.abc import Hashable
from xml.etree.ElementTree import Element

import numpy as np

from rakempc.envs.commonroad import elements
from rakempc.envs.commonroad.elements import Region, ScenarioError, child
from rakempc.envs.geometry.lanes import Lane, LaneMap
from rakempc.envs.geometry.polyline import Polyline

# Germany and its zones, the USA, Spain, France, Argentina, Belgium, Croatia, Russia and
# Greece, whose letter is a rho. Other countries' files borrow one of these.
_SPEED_SIGNS = {"274", "274.1", "R2-1", "r301", "B14", "R15", "C43", "B31", "3.24", "\u03a1-32"}


def read_lanelets(root: Element) -> tuple[LaneMap, dict[str, Region]]:
    lanelets = {
        str(lanelet.get("id")): lanelet for lanelet in elements.by_id(root.findall("lanelet"))
    }
    if not lanelets:
        raise ScenarioError("has no lanelets")
    signs = {sign.get("id"): _speed_limit(sign) for sign in root.findall("trafficSign")}

    def linked(lanelet: Element, tag: str, direction: str | None = None) -> list[str]:
        links = [link for link in lanelet.findall(tag) if link.get("drivingDir") == direction]
        return sorted(ref for link in links if (ref := link.get("ref", "")) in lanelets)

    successors = {name: set(linked(lanelet, "successor")) for name, lanelet in lanelets.items()}
    for name, lanelet in lanelets.items():
        for predecessor in linked(lanelet, "predecessor"):
            successors[predecessor].add(name)
    lanes: dict[Hashable, Lane] = {}
    outlines = {}
    for name, lanelet in lanelets.items():
        left, right = (
            elements.points(child(lanelet, side)) for side in ("leftBound", "rightBound")
        )
        outlines[name] = Region(np.concatenate([left, right[::-1]]))
        try:
            if len(left) != len(right):
                share = np.linspace(0, 1, max(len(left), len(right)))
                left, right = (b.at(share * b.length) for b in (Polyline(left), Polyline(right)))
            line = Polyline((left + right) / 2)
        except ValueError as error:
            raise ScenarioError(f"lanelet {name}: {error}") from None
        limits = [signs.get(sign.get("ref"), np.inf) for sign in lanelet.findall("trafficSignRef")]
        neighbours = [
            ("adjacentLeft", "same"),
            ("adjacentRight", "same"),
            ("adjacentLeft", "opposite"),
        ]
        beside, other_side, oncoming = (
            next(iter(linked(lanelet, *link)), None) for link in neighbours
        )
        limit = min([elements.field(lanelet, "speedLimit", np.inf), *limits])
        # The two bounds' points need not face each other, so measure across the centre line.
        tangent = np.gradient(line.points, axis=0)
        span = (left - right)[line.kept]
        across = abs(span[:, 1] * tangent[:, 0] - span[:, 0] * tangent[:, 1])
        width = across / np.maximum(np.hypot(*tangent.T), 1e-9)
        lanes[name] = Lane(
            line, width, tuple(sorted(successors[name])), beside, other_side, oncoming, limit
        )
    return LaneMap(lanes), outlines


def _speed_limit(sign: Element) -> float:
    limits = [
        elements.field(part, "additionalValue")
        for part in sign.findall("trafficSignElement")
        if part.findtext("trafficSignID", "").strip() in _SPEED_SIGNS
        and part.find("additionalValue") is not None
    ]
    return min(limits, default=np.inf)
