"""Keeps a slow ego from pulling away into a collision that it cannot escape.

The solver prices an overlap by its depth. So when somebody is about to hit a standing ego, the
cheapest plan edges forward to make the overlap shallower, and the ego is moving when it is hit.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array

from rakempc.envs.scene import Kind, Scene
from rakempc.mpc.plan.clearance import Context
from rakempc.mpc.slots import by_track

_SLOW = 1.0  # m/s
_SOON = 1.25  # seconds
_CREDIBLE = 0.1  # the probability from which a future counts
_MARGIN = 0.35  # metres


def pulls_into_contact(scene: Scene, context: Context, states: Array) -> Array:
    """Whether the plan's `states`, one for each step, soon touch somebody who is not behind."""
    tracks, users, vehicle = context.tracks, scene.users, scene.vehicle
    x, y, heading = (states[None, :, k] for k in range(3))
    cos, sin, dx, dy = jnp.cos(heading), jnp.sin(heading), tracks.x - x, tracks.y - y
    in_line, askew = (
        abs(cos * tracks.cos + sin * tracks.sin),
        abs(cos * tracks.sin - sin * tracks.cos),
    )
    own = vehicle.length / 2 + _MARGIN, vehicle.width / 2 + _MARGIN
    other = by_track(users.size / 2, len(dx)).T[..., None]

    def reaches(cos: Array, sin: Array, first: Any, second: Any) -> Array:
        """Along and across the first box. Each is a half length and a half width."""
        along = abs(cos * dx + sin * dy) < first[0] + in_line * second[0] + askew * second[1]
        return along & (
            abs(cos * dy - sin * dx) < first[1] + askew * second[0] + in_line * second[1]
        )

    touches = reaches(cos, sin, own, other) & reaches(tracks.cos, tracks.sin, other, own)
    touches &= (jnp.cumsum(context.dt) <= _SOON)[None]
    ahead = context.road.beside_ego.local(*users.state.T[:2])[0] > -vehicle.length / 2
    counts = by_track(
        ahead & (users.kind != Kind.EMPTY) & (abs(users.state[:, 3]) > _SLOW), len(dx)
    )
    counts &= context.modes.spread(context.modes.probability).ravel() > _CREDIBLE
    return (scene.ego[3] < _SLOW) & (touches & counts[:, None]).any()
