"""What each road user may mean to do, and how likely that is before it is observed.

Arrays here have the shape (INTENTS, slots). The intents are:

| intent | vehicle                                       | pedestrian       |
| 0      | keeps its lane and speed                      | keeps walking    |
| 1      | brakes, or gives way                          | stops            |
| 2      | takes a fork, or else changes lane            | crosses the road |
| 3      | takes a second fork, or else pushes on        | runs across      |
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from rakempc.envs.scene import PATH_POINTS, Kind, Scene, Users
from rakempc.mpc.frames import RoadTable
from rakempc.mpc.predict.belief import normalized
from rakempc.mpc.predict.right_of_way import Duties
from rakempc.mpc.settings import INTENTS, MODES, Model
from rakempc.mpc.slots import ramp

INTENT_NAMES = {
    Kind.VEHICLE: ("keeps", "brakes", "cuts in or turns", "pushes on"),
    Kind.PEDESTRIAN: ("keeps", "stops", "crosses", "runs"),
}
MODE_NAMES = tuple(f"mode {k + 1}" for k in range(MODES))  # for a predictor without intents
STEPS_OUT, GIVES_WAY = "steps out", "gives way"  # of one who may be hidden, and of one who is asked
_INTENT = np.arange(INTENTS)[:, None]
_BRAKING, _PUSHING, _PUSH_BY = 3.0, 1.8, 4.0
_REACTION = np.array([[2.0], [4.0], [2.0], [0.0]])  # the hardest it brakes for the ego
_WALKING = np.array([[0.0], [0.0], [1.4], [2.0]])
_LANE_SPEED, _PACES, _DRIFTING = 2.0, (0.8, 2.8), 0.2  # m/s across the lane
_LOOKING_AHEAD, _UNFELT = (
    0.7,
    0.3,
)  # seconds for which an acceleration goes on, and one that is noise
_GIVES_WAY = 2.0  # the odds that one who should does, before it is seen to brake
_PULLING_AWAY = 3.0  # m/s
_RECKLESS = 0.03
_BLOCKED_TIME, _FORCED = 7.0, 8.0
_KERB_REACH = 7.0  # pedestrians further than this from the route are not expected to cross it


class Intents(NamedTuple):
    paths: Array  # (INTENTS, slots, PATH_POINTS, 2)
    offset: Array  # from the path, that it steers for
    speed: Array  # that it aims at
    rate: Array
    reaction: Array
    pace: Array  # the fastest that it moves across its path
    prior: Array
    drift: Array  # how fast it is leaving its lane, if the intent does not explain that


def possible_intents(scene: Scene, road: RoadTable, model: Model, acceleration: Array) -> Intents:
    """`acceleration` is (2, slots): along and across each one's heading."""
    users = scene.users
    x, y, heading, speed = users.state.T
    drives, walks = ((users.kind == kind)[None] for kind in (Kind.VEHICLE, Kind.PEDESTRIAN))
    lanes = jnp.moveaxis(users.paths, 1, 0)[np.array([0, 0, 1, 2])]
    forks = abs(lanes[:, :, -1] - lanes[:1, :, -1]).sum(-1) > 1

    cos, sin = jnp.cos(heading), jnp.sin(heading)
    beside = road.nearest(x, y)
    offset = beside.local(x, y)[1]
    ego_offset = road.beside_ego.local(scene.ego[0], scene.ego[1])[1]
    parallel = ramp(cos * beside.cos + sin * beside.sin, 0.6, 0.8)
    drift, quickening = _drift(users, acceleration[1])
    is_leaving = abs(drift) > _DRIFTING
    left, right = users.lanes.T
    shift = jnp.where(jnp.where(is_leaving, drift > 0, ego_offset > offset), left, right)
    apart = abs(ego_offset - offset) / jnp.maximum(abs(shift), 1e-6)
    cuts_in = parallel * ramp(apart, 0.3, 0.7) * (shift != 0)

    lead = cos * (x - scene.ego[0]) + sin * (y - scene.ego[1])
    gap = abs(lead) - (users.size[:, 0] + scene.vehicle.length) / 2
    inclination = cuts_in * (_RECKLESS + (1 - _RECKLESS) * room_to_cut_in(gap))
    inclination *= 1 + (_FORCED - 1) * _blocked(scene)
    inclination = jnp.maximum(inclination, ramp(abs(drift), _DRIFTING, 2 * _DRIFTING))
    # Once it no longer quickens, a lane change goes on at the pace that it has.
    pace = jnp.clip(abs(drift) + _LOOKING_AHEAD * jnp.maximum(quickening, 0) + _DRIFTING, *_PACES)
    pace = _LANE_SPEED + ramp(abs(drift), 0.5, 0.8) * (pace - _LANE_SPEED)

    # Someone who is already crossing goes on in the same direction.
    across = speed * (sin * beside.cos - cos * beside.sin)
    side = jnp.where(abs(across) > 0.5, jnp.sign(across), -jnp.sign(offset))
    over = jnp.stack([-beside.sin * side, beside.cos * side], axis=-1)
    direction = jnp.where(_INTENT[..., None] >= 2, over[None], jnp.stack([cos, sin], axis=-1)[None])
    distance = np.arange(PATH_POINTS, dtype=float)[None, None, :, None]
    straight = users.state[None, :, None, :2] + distance * direction[:, :, None]

    speed = speed[None]
    slowing = -acceleration[:1]
    braking = _BRAKING + ramp(slowing, 1.0, 2.5) * (slowing - _BRAKING)
    duties = Duties.of(scene)
    braking += duties.gives_way[None] * (jnp.maximum(duties.braking[None], slowing) - braking)
    easing = _LOOKING_AHEAD * jnp.minimum(_UNFELT - slowing, 0)  # of one who brakes as it cuts in
    pushes = (_INTENT == 3) & ~forks
    # Who may go first and is slow at the junction is about to pull away, whichever way it takes.
    pushes |= forks & (duties.goes_first[None] > 0) & (speed < _PULLING_AWAY)
    driving_speed = jnp.where(_INTENT == 1, 0, speed + _PUSH_BY * pushes)
    driving_speed += ((_INTENT == 2) & ~forks) * easing
    walking_speed = jnp.where(_INTENT == 0, speed, _WALKING)
    may_drive = jnp.where((_INTENT != 2) | forks, 1, inclination[None])
    may_walk = jnp.where(_INTENT < 2, 1, ramp(abs(offset), _KERB_REACH + 1, _KERB_REACH - 1)[None])
    vehicle_prior, pedestrian_prior = (
        jnp.array(p)[:, None] for p in (model.vehicle_prior, model.pedestrian_prior)
    )
    # The map gives no reason to prefer one fork to another.
    vehicle_prior = jnp.where(forks, vehicle_prior[:1], vehicle_prior)
    vehicle_prior += (
        (_INTENT == 1) * _GIVES_WAY * duties.gives_way[None] * vehicle_prior.sum(0)[None]
    )
    prior = jnp.where(drives, vehicle_prior * may_drive, walks * pedestrian_prior * may_walk)
    prior += 1e-9 * (_INTENT == 0)
    return Intents(
        jnp.where(drives[..., None, None], lanes, straight),
        jnp.where(drives & (_INTENT == 2) & ~forks, shift[None], 0),
        jnp.where(drives, driving_speed, walks * walking_speed),
        jnp.where(drives & pushes, _PUSHING, jnp.where(drives & (_INTENT == 1), braking, _BRAKING)),
        drives * jnp.where(forks, _REACTION[0, 0], _REACTION),
        jnp.where((_INTENT == 2) & ~forks, pace[None], _LANE_SPEED),
        normalized(prior),
        drives * (_INTENT != 2) * ~forks.any(0)[None] * abs(drift)[None],
    )


def _drift(users: Users, turning: Array) -> tuple[Array, Array]:
    """How fast each moves from its lane's centre towards a lane beside it, positive to the left,
    and how that quickens. `turning` is its acceleration across its heading."""
    x, y, heading, speed = users.state.T
    (ax, bx), (ay, by) = jnp.diff(users.paths[:, 0, :3], axis=1).T
    size = jnp.sqrt(ax**2 + ay**2 + 1e-12)
    cos, sin, turn = ax / size, ay / size, (ax * by - ay * bx) / size**2
    # In a bend, the path's first chord has turned by half as much as it does to the second.
    across = speed * (jnp.sin(heading) * cos - jnp.cos(heading) * sin + turn / 2)
    offset = cos * (y - users.paths[:, 0, 0, 1]) - sin * (x - users.paths[:, 0, 0, 0])
    side = jnp.sign(across)
    has_lane = jnp.where(across > 0, *users.lanes.T) != 0
    drift = across * has_lane * ramp(side * offset, -0.3, -0.1)
    return drift, side * (turning - speed**2 * turn / size)


def room_to_cut_in(gap: Array) -> Array:
    """Few drivers start with the ego already beside them."""
    return ramp(gap, -2.0, 0.5)


def _blocked(scene: Scene) -> Array:
    """How far each one's lane is blocked ahead, which leaves it little choice. That goes by the
    lane and not by its heading, whose noise grows with the distance."""
    x, y, _, speed = scene.users.state.T
    first = scene.users.paths[:, 0, 1] - scene.users.paths[:, 0, 0]
    size = jnp.sqrt(first[:, 0] ** 2 + first[:, 1] ** 2 + 1e-12)
    cos, sin = (first[:, k, None] / size[:, None] for k in (0, 1))
    dx, dy = x[None] - x[:, None], y[None] - y[:, None]
    distance, aside = cos * dx + sin * dy, cos * dy - sin * dx
    widths = (scene.users.size[:, 1, None] + scene.users.size[None, :, 1]) / 2
    near = ramp(distance / jnp.maximum(speed, 0.1)[:, None], _BLOCKED_TIME + 1, _BLOCKED_TIME - 1)
    in_way = (distance > 0) * near * ramp(abs(aside) - widths, 0.5, -0.5)
    return (in_way * (scene.users.kind == Kind.STATIC)[None]).max(1)
