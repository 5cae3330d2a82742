"""The lanelets of a scenario file: as a lane map, as an outline each, and as the paved area."""

import math
from collections import defaultdict
from collections.abc import Hashable, Iterator

import numpy as np

from rakempc.envs.commonroad import elements
from rakempc.envs.commonroad.elements import Element, Region, ScenarioError, child
from rakempc.envs.commonroad.signs import Sign
from rakempc.envs.geometry.polyline import Polyline, as_complex
from rakempc.envs.maps.lanes import Lane, LaneMap
from rakempc.envs.maps.surface import Surface
from rakempc.envs.scene import Array

_MARGIN = 0.2  # elsewhere a corner may overhang the edge, and here it must not touch it
_MEETS = 0.3
_LEFT, _RIGHT = "adjacentLeft", "adjacentRight"


class _Lanelet:
    def __init__(self, element: Element, known: dict[str, Element], signs: dict[str, Sign]) -> None:
        self.links, self.signs = defaultdict[str, list[str]](list), list[Sign]()
        self.beside: dict[str, tuple[str, bool]] = {}  # by side: who, and if in this direction
        self.limit, bounds = np.inf, {}
        for part in element:
            tag, ref = part.tag, part.get("ref")
            if tag in ("leftBound", "rightBound"):
                bounds[tag] = elements.points(part)
            elif tag == "speedLimit":
                self.limit = elements.field(element, tag)
            elif tag == "trafficSignRef" and ref in signs:
                self.signs.append(signs[ref])
            elif tag in (_LEFT, _RIGHT) and ref in known:
                link = ref, part.get("drivingDir") == "same"
                self.beside[tag] = min(link, self.beside.get(tag, link))
            elif ref in known:
                self.links[tag].append(ref)
        for tag in {"leftBound", "rightBound"} - bounds.keys():
            child(element, tag)
        self.left, self.right = bounds["leftBound"], bounds["rightBound"]
        if min(len(self.left), len(self.right)) < 2:
            raise ScenarioError(f"lanelet {element.get('id')}: a line needs two distinct points")
        left, right = self.left.tolist(), self.right.tolist()
        self.start, self.end = left[0] + right[0], left[-1] + right[-1]  # both corners

    def neighbour(self, side: str, is_along: bool) -> str | None:
        name, same = self.beside.get(side, (None, None))
        return name if same == is_along else None

    def centre_and_width(self) -> tuple[Polyline, Array]:
        left, right = self.left, self.right
        if len(left) != len(right):
            share = np.linspace(0, 1, max(len(left), len(right)))
            left, right = (b.at(share * b.length) for b in (Polyline(left), Polyline(right)))
        line = Polyline((left + right) / 2)
        # The two bounds' points need not face each other, so measure across the centre line.
        points = as_complex(line.points)
        around = np.concatenate([points[:1], points, points[-1:]])
        tangent, span = around[2:] - around[:-2], as_complex(left - right)[line.kept]
        return line, abs((span * tangent.conj()).imag) / np.maximum(abs(tangent), 1e-9)


def read_lanelets(root: Element) -> tuple[LaneMap, dict[str, Region], Surface]:
    known = {str(e.get("id")): e for e in elements.by_id(list(root.iterchildren("lanelet")))}
    if not known:
        raise ScenarioError("has no lanelets")
    signs = {sign.get("id"): Sign.of(sign) for sign in root.iterchildren("trafficSign")}
    lanelets = {name: _Lanelet(element, known, signs) for name, element in known.items()}
    successors = {name: set(lanelet.links["successor"]) for name, lanelet in lanelets.items()}
    for name, lanelet in lanelets.items():
        for predecessor in lanelet.links["predecessor"]:
            successors[predecessor].add(name)
    _link_what_meets(lanelets, successors)
    # A sign stands before the junction, and holds for the lanelets that lead through it.
    priority = defaultdict[str, float](float)
    for name, lanelet in lanelets.items():
        if said := [sign.priority for sign in lanelet.signs if sign.priority]:
            priority |= dict.fromkeys([name, *successors[name]], min(said))
    lanes: dict[Hashable, Lane] = {}
    for name, lanelet in lanelets.items():
        try:
            line, width = lanelet.centre_and_width()
        except ValueError as error:
            raise ScenarioError(f"lanelet {name}: {error}") from None
        lanes[name] = Lane(
            line,
            width,
            tuple(sorted(successors[name])),
            lanelet.neighbour(_LEFT, True),
            lanelet.neighbour(_RIGHT, True),
            lanelet.neighbour(_LEFT, False),
            min([lanelet.limit, *(sign.speed_limit for sign in lanelet.signs)]),
            priority[name],
        )
    outlines = {n: Region(np.concatenate([a.left, a.right[::-1]])) for n, a in lanelets.items()}
    paved = [*_sections(lanelets), *_joints(lanelets, successors)]
    return LaneMap(lanes), outlines, Surface(paved, _MARGIN)


def _link_what_meets(lanelets: dict[str, _Lanelet], successors: dict[str, set[str]]) -> None:
    """Some files name a predecessor as a successor, or leave out the link to a lanelet that begins
    just where this one ends."""
    names, starts = list(lanelets), np.array([a.start for a in lanelets.values()])
    for name, own in lanelets.items():
        successors[name] = {
            other
            for other in successors[name]
            if math.dist(own.end, lanelets[other].start)
            <= math.dist(own.start, lanelets[other].end) + _MEETS
        }
        if not successors[name]:
            meets = abs(starts - own.end).max(1) < _MEETS
            successors[name] = {names[k] for k in meets.nonzero()[0]} - {name}


def _sections(lanelets: dict[str, _Lanelet]) -> Iterator[Array]:
    """The outline of each row of neighbours. To the official checker, a gap between two is road."""
    done = set[str]()
    for first in lanelets:
        if first in done:
            continue
        bounds, row = [lanelets[first].right, lanelets[first].left], {first}
        for outwards in (_LEFT, _RIGHT):
            name, is_along, side = first, True, outwards
            while (link := lanelets[name].beside.get(side)) and link[0] not in row:
                name, is_along = link[0], is_along == link[1]
                side = _LEFT if (outwards == _LEFT) == is_along else _RIGHT
                bound = lanelets[name].left if side == _LEFT else lanelets[name].right
                bounds.append(bound if is_along else bound[::-1])
                row.add(name)
            bounds.reverse()
        done |= row
        between = bounds[1:-1]
        ends, starts = [b[-1:] for b in between], [b[:1] for b in reversed(between)]
        yield np.concatenate([bounds[0], *ends, bounds[-1][::-1], *starts])


def _joints(lanelets: dict[str, _Lanelet], successors: dict[str, set[str]]) -> Iterator[Array]:
    """So is a gap between a lanelet and its successor."""
    for name, onward in successors.items():
        for successor in sorted(onward):
            if (end := lanelets[name].end) != (start := lanelets[successor].start):
                yield np.reshape([*end, *start], (4, 2))[[0, 1, 3, 2]]
