"""A pedestrian who may step out from behind a van that stands beside the route."""

import jax.numpy as jnp
import numpy as np

from rakempc.envs.scene import Kind, Scene
from rakempc.mpc.predict.hazards import STEPPING_OUT, gaps
from rakempc.mpc.predict.interface import Hidden, Outlook, Tracks
from rakempc.mpc.slots import ramp

_CAR, _VAN = 4.6, 5.4  # lengths. One can see over the first, and not over the second
_STANDING, _WALKING = 0.3, 1.6
_SIZE = 0.5
_BEHIND_ITS_END, _BEHIND_ITS_SIDE = 1.0, 1.1  # where the pedestrian sets out
_FAR_ASIDE = 4.0


def behind_parked(scene: Scene, outlook: Outlook) -> Hidden:
    """For the nearest one that the ego has not yet passed."""
    road, users = outlook.road, scene.users
    (x, y, heading, speed), (length, width) = users.state.T, users.size.T
    distance, offset, frame = road.locate(x, y)
    ego_offset = road.beside_ego.local(scene.ego[0], scene.ego[1])[1]
    room = abs(offset - ego_offset) - width / 2
    stands = (users.kind == Kind.STATIC) | (users.kind == Kind.VEHICLE) & (abs(speed) < _STANDING)
    is_parked = stands & (abs(jnp.cos(heading - frame.heading)) > 0.9) & (room < _FAR_ASIDE)
    # One in a lane is waiting in a queue, and has no kerb behind it.
    is_parked &= (offset < frame.right + width / 4) | (offset > frame.left - width / 4)
    height = ramp(length, _CAR, _VAN)
    hides = is_parked & (height > 0) & (distance + length / 2 > 0)
    k = jnp.argmin(jnp.where(hides, distance, jnp.inf))
    side = jnp.where(offset[k] < 0, 1.0, -1.0)
    cos, sin, times = frame.cos[k], frame.sin[k], outlook.times
    along = length[k] / 2 + _BEHIND_ITS_END
    across = side * (width[k] / 2 - _BEHIND_ITS_SIDE + _WALKING * times)
    ones = jnp.ones_like(times)
    tracks = Tracks(
        x[k] + cos * along - sin * across,
        y[k] + sin * along + cos * across,
        -side * sin * ones,
        side * cos * ones,
        _WALKING * ones,
    )
    gap = gaps(scene, outlook, tracks.x[:1], tracks.y[:1], 0 * ones[:1], 0 * ones[:1])
    return Hidden(
        jnp.where(hides[k], Kind.PEDESTRIAN, Kind.EMPTY)[None],
        np.full((1, 2), _SIZE),
        Tracks(*(field[None] for field in tracks)),
        (hides[k] * height[k] * outlook.model.hidden_hazard) * ramp(gap, *STEPPING_OUT),
    )
