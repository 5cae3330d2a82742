"""Fills the Scene's slots with the road users that matter most."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass

import numpy as np

from rakempc.envs.scene import (
    EGO_POINT,
    PATHS,
    ROAD_POINTS,
    USER_SLOTS,
    Array,
    Road,
    RoadUser,
    Users,
    empty_slots,
    path_distances,
)

_TIMES = np.linspace(0, 4, 9)
_ALONG_DISCOUNT = 0.25  # a metre along the road counts this much of a metre across it
_LATER = 0.5  # metres for each second until then


@dataclass
class Request:
    """Between an env and an adapter's call of `fill_slots`."""

    slots: int = USER_SLOTS
    offered: Sequence[RoadUser] | None = None  # all that the adapter had to choose from


_request = ContextVar[Request | None]("request", default=None)


@contextmanager
def requesting(slots: int) -> Iterator[Request]:
    """So that an adapter needs no word of its own on how many are seen, or on those left out."""
    token = _request.set(request := Request(slots))
    try:
        yield request
    finally:
        _request.reset(token)


def fill_slots(
    ego: Array,
    road: Road,
    users: Sequence[RoadUser],
    with_paths: Callable[[RoadUser], RoadUser] = lambda user: user,
    slots: int | None = None,
) -> Users:
    """`with_paths` looks a user up on the map, and is called only for those that get a slot.
    Within a SceneEnv, `slots` is by default what that was asked for."""
    request = _request.get() or Request()
    request.offered, filled = users, empty_slots(slots or request.slots)
    rows = np.reshape([(u.x, u.y, u.heading, u.speed, u.length, u.width) for u in users], (-1, 6))
    one = Road(*(np.asarray(field)[None] for field in road))
    approach = closest_approach(np.asarray(ego)[None], one, rows[None, :, :4], rows[None, :, 4:])[0]
    for slot, index in enumerate(np.argsort(approach, kind="stable")[: len(filled.id)]):
        user = with_paths(users[index])
        filled.id[slot] = user.id
        filled.kind[slot] = user.kind
        filled.lanes[slot] = user.lanes
        filled.state[slot] = user.x, user.y, user.heading, user.speed
        filled.size[slot] = user.length, user.width
        paths = list(user.paths[:PATHS]) or [_straight_on(user)]
        filled.paths[slot] = paths + paths[:1] * (PATHS - len(paths))
    return filled


def requested_slots() -> int:
    """What the SceneEnv that is calling its adapter was asked for."""
    return (_request.get() or Request()).slots


def _straight_on(user: RoadUser) -> Array:
    direction = np.array([np.cos(user.heading), np.sin(user.heading)])
    return (user.x, user.y) + path_distances(user.speed)[:, None] * direction


def closest_approach(
    ego: Array, road: Road, states: Array, sizes: Array, offset: Array = 0.0, dtype: type = float
) -> Array:
    """(episodes, users): the least gap at constant velocity, if the ego follows its route at that
    `offset`, at its own or at full speed. A gap that comes later counts as larger."""
    speeds = np.stack([ego[:, 3], np.maximum(ego[:, 3], road.speed[:, EGO_POINT])])
    travelled = speeds[:, None] * _TIMES[:, None] / road.spacing
    point = (
        np.arange(len(ego)),
        np.clip(EGO_POINT + np.rint(travelled), 0, ROAD_POINTS - 1).astype(int),
    )
    # The axes are the ego's speed, the time, the episode and the user.
    turn, centre = road.heading[point], road.centre[point] - ego[:, :2]
    parts = np.cos(turn), np.sin(turn), centre[..., 0], centre[..., 1], offset + 0 * turn
    cos, sin, route_x, route_y, offset = np.array(parts, dtype)[..., None]
    x, y, heading, speed = np.moveaxis(states, -1, 0)
    users = x - ego[:, :1], y - ego[:, 1:2], heading, speed, sizes[..., 0] / 2, sizes[..., 1] / 2
    x, y, heading, speed, half_length, half_width = np.array(users, dtype)
    times: Array = _TIMES.astype(dtype)[:, None, None]
    dx = x + speed * np.cos(heading) * times - route_x
    dy = y + speed * np.sin(heading) * times - route_y
    along = _ALONG_DISCOUNT * np.maximum(abs(cos * dx + sin * dy) - half_length, 0)
    across = np.maximum(abs(cos * dy - sin * dx - offset) - half_width, 0)
    return (np.sqrt((along * along + across * across).min(0)) + _LATER * times).min(0)
