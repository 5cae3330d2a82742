"""What each road user may mean to do, and how likely that is before it is observed.

Arrays here have the shape (INTENTS, slots). The intents are:

| intent | vehicle                                       | pedestrian       |
| 0      | keeps its lane and speed                      | keeps walking    |
| 1      | brakes, or gives way                          | stops            |
| 2      | takes a fork, or else cuts in towards the ego | crosses the road |
| 3      | takes a second fork, or else pushes on        | runs across      |
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from rakempc.envs.scene import PATH_POINTS, Kind, Scene
from rakempc.mpc.frames import RoadTable
from rakempc.mpc.predict.belief import normalized
from rakempc.mpc.settings import INTENTS, MODES, Model

INTENT_NAMES = {
    Kind.VEHICLE: ("keeps", "brakes", "cuts in or turns", "pushes on"),
    Kind.PEDESTRIAN: ("keeps", "stops", "crosses", "runs"),
}
MODE_NAMES = tuple(f"mode {k + 1}" for k in range(MODES))  # for a predictor without intents
_INTENT = np.arange(INTENTS)[:, None]
_BRAKING, _PUSHING, _PUSH_BY = 3.0, 1.8, 4.0
_REACTION = np.array([[2.0], [4.0], [2.0], [0.0]])  # the hardest it brakes for the ego
_WALKING = np.array([[0.0], [0.0], [1.4], [2.0]])
_LEAST_GAP, _RECKLESS = 0.5, 0.03
_BLOCKED_TIME, _FORCED = 7.0, 8.0
_KERB_REACH = 7.0  # pedestrians further than this from the route are not expected to cross it


class Intents(NamedTuple):
    paths: Array  # (INTENTS, slots, PATH_POINTS, 2)
    offset: Array  # from the path, that it steers for
    speed: Array  # that it aims at
    rate: Array
    reaction: Array
    prior: Array


def possible_intents(scene: Scene, road: RoadTable, model: Model) -> Intents:
    users = scene.users
    x, y, heading, speed = users.state.T
    drives, walks = ((users.kind == kind)[None] for kind in (Kind.VEHICLE, Kind.PEDESTRIAN))
    lanes = jnp.moveaxis(users.paths, 1, 0)[np.array([0, 0, 1, 2])]
    forks = abs(lanes[:, :, -1] - lanes[:1, :, -1]).sum(-1) > 1

    cos, sin = jnp.cos(heading), jnp.sin(heading)
    beside = road.nearest(x, y)
    offset = beside.local(x, y)[1]
    ego_offset = road.beside_ego.local(scene.ego[0], scene.ego[1])[1]
    parallel = cos * beside.cos + sin * beside.sin > 0.7
    shift = jnp.where(ego_offset > offset, users.lanes[:, 0], users.lanes[:, 1])
    cuts_in = parallel & (abs(ego_offset - offset) > 0.5 * abs(shift)) & (shift != 0)

    # Few drivers start to cut in with the ego already beside them.
    lead = cos * (x - scene.ego[0]) + sin * (y - scene.ego[1])
    beside_ego = abs(lead) < (users.size[:, 0] + scene.vehicle.length) / 2 + _LEAST_GAP
    inclination = cuts_in * jnp.where(beside_ego, _RECKLESS, 1)

    # One whose lane is blocked ahead has little choice.
    dx = x[None] - x[:, None]
    dy = y[None] - y[:, None]
    cos_i = cos[:, None]
    sin_i = sin[:, None]
    distance = cos_i * dx + sin_i * dy
    aside = cos_i * dy - sin_i * dx
    in_way = (
        (distance > 0)
        & (distance < _BLOCKED_TIME * speed[:, None])
        & (abs(aside) < 1.5 + 0.05 * distance)
    )
    inclination *= jnp.where((in_way & (users.kind == Kind.STATIC)[None]).any(1), _FORCED, 1)

    # Someone who is already crossing goes on in the same direction.
    across = speed * (sin * beside.cos - cos * beside.sin)
    side = jnp.where(abs(across) > 0.5, jnp.sign(across), -jnp.sign(offset))
    over = jnp.stack([-beside.sin * side, beside.cos * side], axis=-1)
    direction = jnp.where(_INTENT[..., None] >= 2, over[None], jnp.stack([cos, sin], axis=-1)[None])
    distance = np.arange(PATH_POINTS, dtype=float)[None, None, :, None]
    straight = users.state[None, :, None, :2] + distance * direction[:, :, None]

    speed = speed[None]
    pushes = (_INTENT == 3) & ~forks
    driving_speed = jnp.where(_INTENT == 1, 0, speed + _PUSH_BY * pushes)
    walking_speed = jnp.where(_INTENT == 0, speed, _WALKING)
    may_drive = jnp.where((_INTENT != 2) | forks, 1, inclination[None])
    may_walk = (_INTENT < 2) | (abs(offset) < _KERB_REACH)[None]
    vehicle_prior, pedestrian_prior = (
        jnp.array(p)[:, None] for p in (model.vehicle_prior, model.pedestrian_prior)
    )
    # The map gives no reason to prefer one fork to another.
    vehicle_prior = jnp.where(forks, vehicle_prior[:1], vehicle_prior)
    prior = jnp.where(drives, vehicle_prior * may_drive, walks * pedestrian_prior * may_walk)
    prior += 1e-9 * (_INTENT == 0)
    return Intents(
        jnp.where(drives[..., None, None], lanes, straight),
        jnp.where(drives & (_INTENT == 2) & ~forks, shift[None], 0),
        jnp.where(drives, driving_speed, walks * walking_speed),
        jnp.where(drives & pushes, _PUSHING, _BRAKING),
        drives * jnp.where(forks, _REACTION[0, 0], _REACTION),
        normalized(prior),
    )
