"""A story's road users as a Scene holds them."""

import numpy as np

from rakempc.envs import scene
from rakempc.envs.scene import PATHS, Array, Kind, Users
from rakempc.envs.stories.script import LANE
from rakempc.envs.stories.traffic import Traffic
from rakempc.envs.traffic.occupancy import NOBODY


def of_slots(values: Array, slots: Array) -> Array:
    """From (episodes, users, ...) to (episodes, slots, ...), with zeros for NOBODY."""
    found = np.zeros((*slots.shape, *values.shape[2:]), values.dtype)
    episode, slot = np.nonzero(slots != NOBODY)
    found[episode, slot] = values[episode, slots[episode, slot]]
    return found


def users_in(traffic: Traffic, slots: Array, errors: Array, lanes: int, oncoming: int) -> Users:
    """`slots` holds the user in each, and `errors` those of the states there. Paths and
    neighbouring lanes come from the map and the observed position alone."""
    at = np.nonzero(slots != NOBODY)
    who, ways = (at[0], slots[at]), traffic.ways
    state, kind, size = traffic.state[who] + errors[at], traffic.script.kind[who], traffic.size[who]
    x, y, _ = ways.course.local(state[:, 0], state[:, 1])
    ahead, side = scene.path_distances(state[:, 3]), np.ones(len(x))
    first: Array = 0
    last: Array = lanes - 1
    if traffic.drivers:  # which may be on the ramp, or come the other way
        side = traffic.direction[who]
        is_on_ramp = traffic.reacts[who] & (y < -LANE / 2)
        first = np.where(side < 0, lanes, -1 * is_on_ramp)
        last = np.where(side < 0, lanes + oncoming - 1, last)
    lane = np.rint(y / LANE).clip(first, last)
    narrow = size[:, 1] < 1  # cyclists keep no lane centre
    line = np.where(narrow | (kind != Kind.VEHICLE), y, LANE * lane)
    path = np.stack(ways.course.world(x[:, None] + side[:, None] * ahead, line[:, None])[:2], -1)
    above, below = lane < last, lane > np.maximum(first, 0)
    left, right = np.where(side > 0, (above, below), (below, above))
    beside = np.stack([np.where(narrow, np.maximum(-0.8 - y, 0), LANE * left), -LANE * right], -1)
    if (crosses := ~ways.follows[who]).any():
        direction = np.stack([ways.cos[who], ways.sin[who]], -1)[:, None]
        path[crosses] = (state[:, None, :2] + ahead[..., None] * direction)[crosses]
        beside[crosses] = 0
    fields = who[1] + 1, kind, state, size, path[:, None].repeat(PATHS, 1), beside
    users = Users(*(np.zeros((*slots.shape, *field.shape[1:])) for field in fields))
    for whole, field in zip(users, fields, strict=True):
        whole[at] = field
    return users
