"""A story's road users as a Scene holds them."""

import numpy as np

from rakempc.envs import scene
from rakempc.envs.scene import Array, Kind, Users
from rakempc.envs.stories.script import LANE
from rakempc.envs.stories.traffic import Traffic
from rakempc.envs.traffic.occupancy import NOBODY


def of_slots(values: Array, slots: Array) -> Array:
    """From (episodes, users, ...) to (episodes, slots, ...), with zeros for NOBODY."""
    episodes, users, *rest = values.shape
    padded = np.zeros((episodes * users + 1, *rest), values.dtype)
    padded[:-1] = values.reshape(-1, *rest)
    return padded.take(
        np.where(slots == NOBODY, -1, slots + users * np.arange(episodes)[:, None]), 0
    )


def users_in(traffic: Traffic, slots: Array, errors: Array, lanes: int, oncoming: int) -> Users:
    """`slots` holds the user in each, and `errors` those of the states there. Paths and
    neighbouring lanes come from the map and the observed position alone."""
    at, ways, count = np.flatnonzero(slots != NOBODY), traffic.ways, traffic.x.shape[1]
    column = slots.take(at)
    who = at // slots.shape[1] * count + column

    def theirs(values: Array) -> Array:
        return values.reshape(traffic.x.size, *values.shape[2:]).take(who, 0)

    state = theirs(traffic.state) + errors.reshape(-1, 4).take(at, 0)
    kind, size = theirs(traffic.script.kind), theirs(traffic.size)
    x, y, _ = ways.course.local(state[:, 0], state[:, 1])
    ahead, side = scene.path_distances(state[:, 3]), np.ones(len(x))
    first: Array = 0
    last: Array = lanes - 1
    if traffic.drivers:  # which may be on the ramp, or come the other way
        side = theirs(traffic.direction)
        is_on_ramp = theirs(traffic.reacts) & (y < -LANE / 2)
        first = np.where(side < 0, lanes, -1 * is_on_ramp)
        last = np.where(side < 0, lanes + oncoming - 1, last)
    lane = np.rint(y / LANE).clip(first, last)
    narrow = size[:, 1] < 1  # cyclists keep no lane centre
    line = np.where(narrow | (kind != Kind.VEHICLE), y, LANE * lane)
    path = np.stack(ways.course.world(x[:, None] + side[:, None] * ahead, line[:, None])[:2], -1)
    above, below = lane < last, lane > np.maximum(first, 0)
    left, right = np.where(side > 0, above, below), np.where(side > 0, below, above)
    beside = np.stack([np.where(narrow, np.maximum(-0.8 - y, 0), LANE * left), -LANE * right], -1)
    if not ways.are_the_map and (crosses := ~theirs(ways.follows)).any():
        direction = np.stack([theirs(ways.cos), theirs(ways.sin)], -1)[:, None]
        path[crosses] = (state[:, None, :2] + ahead[..., None] * direction)[crosses]
        beside[crosses] = 0
    users, fields = (
        scene.empty_slots(slots.size),
        (column + 1, kind, state, size, path[:, None], beside),
    )
    for whole, field in zip(users, fields, strict=True):
        whole[at] = field
    return Users(*(field.reshape(*slots.shape, *field.shape[1:]) for field in users))
