"""Which road users are hidden from the ego by one that blocks the view."""

import numpy as np

from rakempc.envs.geometry import boxes
from rakempc.envs.scene import Array


def hidden(ego: Array, states: Array, sizes: Array, blocks_view: Array) -> Array:
    """(episodes, users): those none of whose corners can be seen from the ego's centre."""
    corners = boxes.corners(states, sizes)
    eye = ego[:, None, None, :2]
    dx, dy = np.moveaxis(corners - eye, -1, 0)
    # Each line of sight as a box of no width, on the axes (episodes, users, corners, blockers).
    sight = np.stack([*np.moveaxis((corners + eye) / 2, -1, 0), np.arctan2(dy, dx)], -1)
    reach = np.stack([np.hypot(dx, dy), 0 * dx], -1)
    crossed = boxes.overlap(
        sight[..., None, :], reach[..., None, :], states[:, None, None], sizes[:, None, None]
    )
    others = blocks_view[:, None] & ~np.eye(states.shape[1], dtype=bool)
    return (crossed & others[:, :, None]).any(-1).all(-1)
