"""A story's map, to be drawn."""

from functools import lru_cache

import numpy as np

from rakempc.envs.scene import Array
from rakempc.envs.stories.course import course_of
from rakempc.envs.stories.script import LANE, Bend
from rakempc.envs.view.sights import Shape, between

_KERB = 1.0  # metres of pavement beyond whoever is on it
_BLEND = 10.0  # metres before and after the bends in which the course is not quite straight


@lru_cache(maxsize=64)
def road_shapes(
    bends: tuple[Bend, ...],
    lanes: int,
    oncoming_lanes: int,
    shoulder: float,
    ramp_end: float,
    start: float,
    end: float,
    used: tuple[float, float],
) -> list[Shape]:
    """From `start` to `end` along the course. Road users begin between the `used` offsets."""
    curved = np.arange(bends[0].at - _BLEND, bends[-1].end + _BLEND) if bends else np.zeros(0)

    def line(offset: float, first: float = start, last: float = end) -> Array:
        s = np.concatenate([[first], curved[(curved > first) & (curved < last)], [last]])
        return np.column_stack(course_of(bends).world(s, offset)[:2])

    edges = LANE * (np.arange(lanes + oncoming_lanes + 1) - 0.5)
    borders = [line(edge) for edge in edges]
    shapes = [Shape("lane", between(*borders[k : k + 2])) for k in range(len(edges) - 1)]
    shapes += [
        Shape("solid" if k in (lanes, len(edges) - 1) else "dashed", borders[k])
        for k in range(1, len(edges))
    ]
    joined = min(max(ramp_end, start), end)
    shapes.append(Shape("solid", line(edges[0], joined)))
    if joined > start:
        inner, outer = (line(offset, last=joined) for offset in (edges[0], edges[0] - LANE))
        shapes += [
            Shape("lane", between(inner, outer)),
            Shape("dashed", inner),
            Shape("solid", outer),
        ]
        if shoulder:
            shapes.append(
                Shape("shoulder", between(outer, line(edges[0] - LANE - shoulder, last=joined)))
            )
    if shoulder:
        shapes.append(
            Shape("shoulder", between(line(edges[-1] + shoulder), line(edges[0] - shoulder)))
        )
    right, left = edges[0] - shoulder - LANE * (joined > start), edges[-1] + shoulder
    for side, edge, is_beyond in zip(
        used, edges[[0, -1]], (used[0] < right, used[1] > left), strict=True
    ):
        if is_beyond:
            shapes.append(
                Shape("pavement", between(line(edge), line(side + np.sign(side) * _KERB)))
            )
    return shapes


def own_lane(angle: float, along: float, across: float, reach: float) -> Shape:
    """Of a vehicle that has a heading of its own, and starts at that place in its frame."""
    x = along + reach * np.array([-1, 1, 1, -1])
    y = across + LANE / 2 * np.array([1, 1, -1, -1])
    cos, sin = np.cos(angle), np.sin(angle)
    return Shape("lane", np.column_stack([cos * x - sin * y, sin * x + cos * y]))
