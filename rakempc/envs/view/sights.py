"""The map, the road users and the lights as they truly are. No policy is shown these.

An env may offer them by `shapes()`, `everyone()` and `lights(step)`. Else its Scenes must do.
"""

from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np

from rakempc.envs.geometry import boxes
from rakempc.envs.scene import EGO_POINT, Array, Kind, Road, RoadUser, Users

USER_FIELDS = ("id", "kind", "x", "y", "heading", "speed", "length", "width")
LIGHT_FIELDS = ("left_x", "left_y", "right_x", "right_y", "signal")
AREAS = ("pavement", "shoulder", "lane", "goal")
LINES = ("border", "dashed", "solid", "route")
_BEHIND = 50.0


class Shape(NamedTuple):
    """A piece of the map: the outline of one of the AREAS, or one of the LINES."""

    kind: Literal["pavement", "shoulder", "lane", "goal", "border", "dashed", "solid", "route"]
    points: Array  # (n, 2)


def between(left: Array, right: Array) -> Array:
    """The outline of a strip."""
    return np.concatenate([left, right[::-1]])


def user_rows(users: Sequence[RoadUser]) -> Array:
    """(users, USER_FIELDS)"""
    rows = [(u.id, u.kind, u.x, u.y, u.heading, u.speed, u.length, u.width) for u in users]
    return np.array(rows, float).reshape(-1, len(USER_FIELDS))


def users_in(slots: Users) -> Array:
    """The same for one episode's slots."""
    return np.column_stack([slots.id, slots.kind, slots.state, slots.size])[
        slots.kind != Kind.EMPTY
    ]


def offset_line(road: Road, offset: Array) -> Array:
    """The points at an offset per sample. The Scene shows no road behind, so one is put there."""
    normal = np.stack([-np.sin(road.heading), np.cos(road.heading)], axis=-1)
    line = road.centre + offset[:, None] * normal
    behind = line[0] - _BEHIND * np.array([np.cos(road.heading[0]), np.sin(road.heading[0])])
    return np.vstack([behind, line])


def shapes_along(road: Road, is_first: bool = True) -> list[Shape]:
    """As much of the map as one Scene shows. Only the first needs a road behind it."""
    left, right = (offset_line(road, side)[not is_first :] for side in (road.left, road.right))
    shapes = [Shape("lane", between(left, right))]
    for offset in (np.arange(-6, 6) + 0.5) * road.lane_width:
        if ((offset < road.left - 1) & (offset > road.right + 1)).all():
            shapes.append(
                Shape("dashed", offset_line(road, offset + 0 * road.left)[not is_first :])
            )
    return shapes


def lights_along(road: Road) -> Array:
    """(lines, LIGHT_FIELDS) the stop lines that a Scene has in sight."""
    rows = []
    for distance, signal in road.stop_lines:
        if signal and (point := EGO_POINT + round(distance / road.spacing)) < len(road.centre):
            pose = np.r_[road.centre[point], road.heading[point]]
            rows.append([*boxes.corners(pose, [0, road.lane_width])[[0, 3]].ravel(), signal])
    return np.reshape(rows, (-1, len(LIGHT_FIELDS)))
