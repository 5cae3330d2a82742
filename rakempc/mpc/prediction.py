"""Predicts one track for each intent of each road user, reacting to the ego's previous plan.

Arrays here have the shape (INTENTS, USER_SLOTS). The intents are:

| intent | vehicle                                       | pedestrian       |
| 0      | keeps its lane and speed                      | keeps walking    |
| 1      | brakes, or gives way                          | stops            |
| 2      | takes a fork, or else cuts in towards the ego | crosses the road |
| 3      | takes a second fork, or else pushes on        | runs across      |
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rakempc.envs import idm
from rakempc.envs.scene import PATH_POINTS, Kind, Scene
from rakempc.mpc.frames import RoadTable
from rakempc.mpc.settings import INTENTS, Model

INTENT_NAMES = {
    Kind.VEHICLE: ("keeps", "brakes", "cuts in or turns", "pushes on"),
    Kind.PEDESTRIAN: ("keeps", "stops", "crosses", "runs"),
}
_INTENT = np.arange(INTENTS)[:, None]
_BRAKING, _PUSHING, _PUSH_BY = 3.0, 1.8, 4.0
_REACTION = np.array([[2.0], [4.0], [2.0], [0.0]])  # the hardest it brakes for the ego
_WALKING = np.array([[0.0], [0.0], [1.4], [2.0]])
_LANE_GAIN, _LANE_SPEED, _LANE_RATE = 1.5, 2.0, 2.5
_SETTLING_RATE = 8.0
_LEAST_GAP, _RECKLESS = 0.5, 0.03
_BLOCKED_TIME, _FORCED = 7.0, 8.0
_KERB_REACH = 7.0  # pedestrians further than this from the route are not expected to cross it


class Tracks(NamedTuple):
    """(steps, INTENTS, USER_SLOTS), from the first step after now."""

    x: Array
    y: Array
    cos: Array
    sin: Array
    speed: Array


class _Intents(NamedTuple):
    paths: Array  # (INTENTS, USER_SLOTS, PATH_POINTS, 2)
    offset: Array  # from the path, that it steers for
    speed: Array  # that it aims at
    rate: Array
    reaction: Array
    prior: Array


def predict(
    scene: Scene, road: RoadTable, plan: Array, dt: Array, model: Model
) -> tuple[Tracks, Array]:
    """Return the tracks and each intent's prior. `plan` holds the ego's states from now on."""
    intents = _intents(scene, road, model)
    step = intents.paths[:, :, 1:] - intents.paths[:, :, :-1]
    length = jnp.maximum(jnp.sqrt(step[..., 0] ** 2 + step[..., 1] ** 2), 1e-6)
    spacing = length.mean(-1)
    segments = jnp.concatenate([intents.paths[:, :, :-1], step, step / length[..., None]], axis=-1)
    first_segment = np.arange(spacing.size, dtype=np.uint32).reshape(spacing.shape) * (
        PATH_POINTS - 1
    )

    def place(s: Array, offset: Array) -> tuple[Array, ...]:
        index = jnp.clip(s / spacing, 0, PATH_POINTS - 2).astype(jnp.uint32)
        x, y, dx, dy, cos, sin = jnp.moveaxis(segments.reshape(-1, 6)[first_segment + index], -1, 0)
        share = s / spacing - index
        return x + share * dx - sin * offset, y + share * dy + cos * offset, cos, sin

    x, y, heading, speed = scene.users.state.T[:, None]
    reach = (scene.users.size + jnp.array([[scene.vehicle.length, scene.vehicle.width]])).T[
        :, None
    ] / 2
    zero = jnp.zeros_like(spacing)
    start_x, start_y, cos, sin = place(zero, zero)
    vx, vy = speed * jnp.cos(heading), speed * jnp.sin(heading)
    s, offset = cos * (x - start_x) + sin * (y - start_y), cos * (y - start_y) - sin * (x - start_x)

    def advance(
        state: tuple[Array, ...], stage: tuple[Array, Array]
    ) -> tuple[tuple[Array, ...], Tracks]:
        (s, offset, along, across, x, y, cos, sin), (ego, dt) = state, stage
        ahead, aside = (
            cos * (ego[0] - x) + sin * (ego[1] - y),
            cos * (ego[1] - y) - sin * (ego[0] - x),
        )
        follows = (ahead > reach[0]) & (abs(aside) < reach[1])
        braking = idm.following(along, ego[3], ahead - reach[0], 0.8, jnp)
        change = jnp.clip((intents.speed - along) / dt, -intents.rate, intents.rate)
        change += jnp.where(follows, jnp.maximum(braking, -intents.reaction), 0)
        new_along = jnp.maximum(along + dt * change, jnp.minimum(along, 0))
        fastest = jnp.maximum(jnp.minimum(_LANE_SPEED, 0.3 * abs(along)), abs(across))
        wanted = jnp.clip(_LANE_GAIN * (intents.offset - offset), -fastest, fastest)
        # Drivers ease into a lane change, but end it as sharply as they must.
        rate = dt * jnp.where(
            (wanted * across < across**2) & (abs(across) > _LANE_SPEED), _SETTLING_RATE, _LANE_RATE
        )
        new_across = across + jnp.clip(wanted - across, -rate, rate)
        s, offset = s + dt * (along + new_along) / 2, offset + dt * (across + new_across) / 2
        x, y, cos, sin = place(s, offset)
        forward = abs(new_along) + 1e-3
        size = jnp.sqrt(forward**2 + new_across**2)
        direction = (
            (cos * forward - sin * new_across) / size,
            (sin * forward + cos * new_across) / size,
        )
        track = Tracks(x, y, *direction, jnp.where(new_along < 0, -size, size))
        return (s, offset, new_along, new_across, x, y, cos, sin), track

    now: tuple[Array, ...] = (
        s,
        offset,
        cos * vx + sin * vy,
        cos * vy - sin * vx,
        x + zero,
        y + zero,
        cos,
        sin,
    )
    tracks = lax.scan(advance, now, (plan[:-1], dt))[1]
    # Whatever stands still keeps its own orientation, which may differ from its lane's.
    still = abs(tracks.speed) < 0.3
    return tracks._replace(
        cos=jnp.where(still, jnp.cos(heading)[None], tracks.cos),
        sin=jnp.where(still, jnp.sin(heading)[None], tracks.sin),
    ), intents.prior


def _intents(scene: Scene, road: RoadTable, model: Model) -> _Intents:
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
    dx, dy, cos_i, sin_i = x[None] - x[:, None], y[None] - y[:, None], cos[:, None], sin[:, None]
    distance, aside = cos_i * dx + sin_i * dy, cos_i * dy - sin_i * dx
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
    return _Intents(
        jnp.where(drives[..., None, None], lanes, straight),
        jnp.where(drives & (_INTENT == 2) & ~forks, shift[None], 0),
        jnp.where(drives, driving_speed, walks * walking_speed),
        jnp.where(drives & pushes, _PUSHING, _BRAKING),
        drives * jnp.where(forks, _REACTION[0, 0], _REACTION),
        prior / prior.sum(0, keepdims=True),
    )
