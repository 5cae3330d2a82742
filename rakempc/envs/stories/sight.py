"""Which road users are hidden from the ego by one that blocks the view."""

import numpy as np

from rakempc.envs.geometry import boxes
from rakempc.envs.scene import Array


def hidden(
    ego: Array, states: Array, sizes: Array, blocks_view: Array, among: Array | None = None
) -> Array:
    """(episodes, users): those none of whose corners can be seen from the ego's centre. With
    `among`, which holds some users for each episode, it is for those alone."""
    rows, blockers = np.arange(len(ego))[:, None], np.flatnonzero(blocks_view.any(0))
    among = np.arange(states.shape[1])[None] + 0 * rows if among is None else among
    reach = boxes.diagonal(sizes) / 2
    # Only one that stands near the line from the eye to a user can hide any of it.
    x, y = np.moveaxis(states[..., :2] - ego[:, None, :2], -1, 0)
    to_x, to_y = x[rows, among, None], y[rows, among, None]
    at_x, at_y = x[:, None, blockers], y[:, None, blockers]
    share = np.clip((at_x * to_x + at_y * to_y) / (to_x**2 + to_y**2 + 1e-12), 0, 1)
    width = reach[:, None, blockers] + reach[rows, among, None]
    is_near = (at_x - share * to_x) ** 2 + (at_y - share * to_y) ** 2 < (width + 1e-3) ** 2
    is_other = blocks_view[:, None, blockers] & (among[..., None] != blockers)
    episode, place, column = np.nonzero(is_near & is_other)
    user, blocker = (episode, among[episode, place]), (episode, blockers[column])
    corners, eye = boxes.corners(states[user], sizes[user]), ego[episode, None, :2]
    dx, dy = np.moveaxis(corners - eye, -1, 0)
    # Each line of sight as a box of no width.
    sight = np.stack([*np.moveaxis((corners + eye) / 2, -1, 0), np.arctan2(dy, dx)], -1)
    length = np.stack([np.hypot(dx, dy), 0 * dx], -1)
    crossed = boxes.overlap(sight, length, states[blocker][:, None], sizes[blocker][:, None])
    covered, (pair, corner) = np.zeros((*among.shape, 4), bool), np.nonzero(crossed)
    covered[episode[pair], place[pair], corner] = True
    return covered.all(-1)
