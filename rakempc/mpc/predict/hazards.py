"""When our predictor expects each intent to begin.

The filter draws an intent from the prior once in `switch_time`, which gives the rates. Nobody steps
out or cuts in with the ego already upon them, so those two fade as its plan draws near.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from rakempc.envs.scene import Kind, Scene
from rakempc.mpc.predict.interface import Outlook
from rakempc.mpc.settings import INTENTS
from rakempc.mpc.slots import ramp

_INTENT = np.arange(INTENTS)
# The gaps ahead of the ego, in metres, between which the hazard grows from nothing to its whole.
STEPPING_OUT, _CUTTING_IN = (2.0, 7.0), (-1.2, 1.3)
_GROUP = 8.0  # metres within which pedestrians share one hazard, as a crowd is not bolder than one
_IN_SIGHT = (70.0, 50.0)


def gaps(scene: Scene, outlook: Outlook, x: Array, y: Array, vx: Array, vy: Array) -> Array:
    """(users, steps) from the ego's front to each centre, as each step of its last plan begins."""
    ego = outlook.road.locate(outlook.plan[:-1, 0], outlook.plan[:-1, 1])[0]
    distance, _, frame = outlook.road.locate(x, y)
    gone = (vx * frame.cos + vy * frame.sin)[:, None] * (outlook.times - outlook.dt)[None]
    return distance[:, None] + gone - ego[None] - scene.vehicle.length / 2


def hazards(scene: Scene, outlook: Outlook, prior: Array) -> Array:
    """(slots, INTENTS, steps), from a prior of (slots, INTENTS)."""
    (x, y, heading, speed), walks = scene.users.state.T, scene.users.kind == Kind.PEDESTRIAN
    gap = gaps(scene, outlook, x, y, speed * jnp.cos(heading), speed * jnp.sin(heading))
    gap -= scene.users.size[:, :1] / 2
    squared = (x[:, None] - x[None]) ** 2 + (y[:, None] - y[None]) ** 2
    group = jnp.maximum((ramp(squared, 4 * _GROUP**2, _GROUP**2) * walks[None]).sum(1), 1)
    steps_out = ramp(gap, *STEPPING_OUT) / group[:, None]
    room = jnp.where(walks[:, None], steps_out, ramp(gap, *_CUTTING_IN))
    needs_room = (_INTENT == 2)[None] | walks[:, None] & (_INTENT == 3)[None]
    rate = prior * (_INTENT > 0)[None] / outlook.model.switch_time
    return rate[..., None] * jnp.where(needs_room[..., None], room[:, None], 1)


def response(scene: Scene, outlook: Outlook) -> Array:
    """(slots, INTENTS). A driver in the next lane may brake for an ego that edges in ahead of it.
    An oncoming one is not counted on, as it would often stop where it blocks the way."""
    x, y, heading, _ = scene.users.state.T
    cos, sin = jnp.cos(heading), jnp.sin(heading)
    dx, dy = scene.ego[0] - x, scene.ego[1] - y
    ahead, lanes = cos * dx + sin * dy, abs(cos * dy - sin * dx) / outlook.road.lane_width
    is_ahead = ramp(ahead, -1.0, 3.0) * ramp(ahead, *_IN_SIGHT)
    is_beside = ramp(lanes, 0.3, 0.5) * ramp(lanes, 1.7, 1.3)
    drives = (scene.users.kind == Kind.VEHICLE) * ramp(jnp.cos(heading - scene.ego[2]), 0.6, 0.8)
    return outlook.model.courtesy * (is_ahead * is_beside * drives)[:, None] * (_INTENT == 1)[None]
