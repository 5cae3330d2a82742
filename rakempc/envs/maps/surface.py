"""The paved area of a map, as the union of some outlines."""

from collections.abc import Sequence

import numpy as np
import shapely

from rakempc.envs.geometry.polyline import as_complex
from rakempc.envs.scene import Array

_NEAR = 8.0  # metres from a route, within which the outlines are joined in advance
_FURTHEST = 30.0  # that an edge is looked for
_RAYS = 128  # that are cast at once, against the edges near them
_SEAM = 1e-4  # metres by which two outlines may fail to meet, as their numbers were rounded


class Surface:
    def __init__(self, outlines: Sequence[Array], margin: float = 0.0) -> None:
        """A route's drivable offsets stay that `margin` inside it."""
        self.margin = margin
        owner = np.repeat(np.arange(len(outlines)), [len(outline) for outline in outlines])
        self._parts = shapely.polygons(shapely.linearrings(np.concatenate(outlines), indices=owner))
        self._index = shapely.STRtree(self._parts)
        self.nearby = shapely.Polygon()

    def covers(self, shape: shapely.Polygon) -> bool:
        return bool(shape.difference(self._joined(self._index.query(shape))).area < _SEAM)

    def distance(self, point: Array) -> float:
        """Zero on the road."""
        return float(self._index.query_nearest(shapely.points(point), return_distance=True)[1][0])

    def parts_near(self, points: Array, reach: float) -> Array:
        """The indices of the outlines within reach of a line through closely spaced points."""
        line = shapely.linestrings(points[[*range(0, len(points) - 1, 8), -1]])
        return np.sort(self._index.query(line, "dwithin", reach))

    def reach_beside(self, points: Array, heading: Array) -> tuple[Array, Array]:
        """How far the road reaches to the left and right of each point, or NaN if it is off it."""
        self.nearby = self._joined(self.parts_near(points, _NEAR))
        shapely.prepare(self.nearby)
        rings = shapely.get_rings(shapely.get_parts(self.nearby))
        rings = rings[shapely.area(shapely.polygons(rings)) > _SEAM * shapely.length(rings)]
        corners, ring = shapely.get_coordinates(rings, return_index=True)
        corners, is_edge = as_complex(corners), ring[1:] == ring[:-1]
        edges = np.stack([corners[:-1][is_edge], corners[1:][is_edge]])
        middle, half = edges.mean(0), abs(edges[1] - edges[0]) / 2
        places, back = as_complex(points), np.exp(-1j * heading)
        reach = np.full((2, len(points)), _FURTHEST)
        for first in range(0, len(points), _RAYS):
            own = places[first : first + _RAYS]
            radius = abs(own - own.mean()).max() + _FURTHEST
            near = edges[:, abs(middle - own.mean()) < radius + half]
            # In the frame of each point, an edge that passes from behind it to ahead meets its ray.
            a, b = (near[:, None] - own[:, None]) * back[first : first + _RAYS, None]
            ray, _ = hit = np.nonzero((a.real > 0) != (b.real > 0))
            a, b = a[hit], b[hit]
            across = a.imag + (b.imag - a.imag) * a.real / (a.real - b.real)
            np.minimum.at(reach, ((across < 0).astype(int), first + ray), abs(across))
        is_on_it = shapely.contains_xy(self.nearby, points)
        is_on_it[[0, -1]] = False  # a map's end is no edge beside the route
        left, right = np.where(is_on_it, reach, np.nan)
        return left, right

    def _joined(self, which: Array) -> shapely.Geometry:
        parts = self._parts[np.sort(which)]
        # A lane in a tight bend may cross its own outline.
        tangled = ~shapely.is_valid(parts)
        parts[tangled] = shapely.make_valid(
            parts[tangled], method="structure", keep_collapsed=False
        )
        return shapely.union_all(parts)


def covered(surfaces: Sequence[Surface], outlines: Array) -> list[bool]:
    """Whether each outline lies wholly on its surface. Near a route, that is quick to tell."""
    shapes = shapely.polygons(outlines)
    at_once = shapely.covers([surface.nearby for surface in surfaces], shapes).tolist()
    return [
        a or surface.covers(shape)
        for a, surface, shape in zip(at_once, surfaces, shapes, strict=True)
    ]
