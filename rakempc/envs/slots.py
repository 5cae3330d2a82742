"""Fills the Scene's fixed slots with the road users that matter most."""

from collections.abc import Callable, Sequence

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


def fill_slots(
    ego: Array,
    road: Road,
    users: Sequence[RoadUser],
    with_paths: Callable[[RoadUser], RoadUser] = lambda user: user,
) -> Users:
    """`with_paths` looks a user up on the map, and is called only for those that get a slot."""
    slots = empty_slots()
    nearest = np.argsort(_closest_approach(ego, road, users), kind="stable")[:USER_SLOTS]
    for slot, index in enumerate(nearest):
        user = with_paths(users[index])
        slots.id[slot] = user.id
        slots.kind[slot] = user.kind
        slots.lanes[slot] = user.lanes
        slots.state[slot] = user.x, user.y, user.heading, user.speed
        slots.size[slot] = user.length, user.width
        paths = list(user.paths[:PATHS]) or [_straight_on(user)]
        slots.paths[slot] = paths + paths[:1] * (PATHS - len(paths))
    return slots


def _straight_on(user: RoadUser) -> Array:
    direction = np.array([np.cos(user.heading), np.sin(user.heading)])
    return (user.x, user.y) + path_distances(user.speed)[:, None] * direction


def _closest_approach(ego: Array, road: Road, users: Sequence[RoadUser]) -> Array:
    """The least gap at constant velocity, if the ego follows its route at its own or full speed."""
    if not users:
        return np.zeros(0)
    x, y, heading, speed, length, width = np.array(
        [(u.x, u.y, u.heading, u.speed, u.length, u.width) for u in users]
    ).T[..., None, None]
    travelled = np.outer([ego[3], max(ego[3], road.speed[EGO_POINT])], _TIMES)
    point = np.clip(EGO_POINT + np.rint(travelled / road.spacing).astype(int), 0, ROAD_POINTS - 1)
    dx = x + speed * np.cos(heading) * _TIMES - road.centre[point, 0]
    dy = y + speed * np.sin(heading) * _TIMES - road.centre[point, 1]
    cos = np.cos(road.heading[point])
    sin = np.sin(road.heading[point])
    along = np.maximum(abs(cos * dx + sin * dy) - length / 2, 0)
    across = np.maximum(abs(cos * dy - sin * dx) - width / 2, 0)
    return (np.hypot(_ALONG_DISCOUNT * along, across) + 0.5 * _TIMES).min((1, 2))
