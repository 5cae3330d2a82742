"""Oriented boxes. A state is (x, y, heading, ...) and a size (length, width), on the last axis."""

import numpy as np

from rakempc.envs.scene import Array

_CORNERS = 0.5 * np.array([[1, 1], [-1, 1], [-1, -1], [1, -1]])
# Like nuPlan, let a corner overhang the road's edge a little.
OVERHANG = 0.3
_ROUNDING = 1e-6


def corners(state: Array, size: Array) -> Array:
    size = np.asarray(size)
    along, across = _CORNERS[:, 0] * size[..., :1], _CORNERS[:, 1] * size[..., 1:]
    cos, sin = np.cos(state[..., 2:3]), np.sin(state[..., 2:3])
    x, y = cos * along - sin * across, sin * along + cos * across
    return np.stack([state[..., :1] + x, state[..., 1:2] + y], axis=-1)


def diagonal(size: Array) -> Array:
    return np.sqrt(size[..., 0] ** 2 + size[..., 1] ** 2)  # `hypot` takes ten times as long


def in_frame(state: Array, x: Array, y: Array) -> tuple[Array, Array]:
    """A point's distance ahead of and to the left of a state."""
    dx = x - state[..., 0]
    dy = y - state[..., 1]
    cos = np.cos(state[..., 2])
    sin = np.sin(state[..., 2])
    return cos * dx + sin * dy, cos * dy - sin * dx


def _separating_axes(a: Array, a_size: Array, b: Array, b_size: Array) -> list[tuple[Array, ...]]:
    """For each of the four face normals: its direction, and the boxes' joint reach along it."""
    turn = b[..., 2] - a[..., 2]
    cos, sin = abs(np.cos(turn)), abs(np.sin(turn))
    axes = []
    for state, own, other in ((a, a_size, b_size), (b, b_size, a_size)):
        x = np.cos(state[..., 2])
        y = np.sin(state[..., 2])
        length = other[..., 0]
        width = other[..., 1]
        axes.append((x, y, (own[..., 0] + cos * length + sin * width) / 2))
        axes.append((-y, x, (own[..., 1] + sin * length + cos * width) / 2))
    return axes


def overlap(a: Array, a_size: Array, b: Array, b_size: Array) -> Array:
    dx, dy = b[..., 0] - a[..., 0], b[..., 1] - a[..., 1]
    near = np.sqrt(dx * dx + dy * dy) < (diagonal(a_size) + diagonal(b_size)) / 2 + _ROUNDING
    if not near.any():
        return near
    near = np.array(near)
    pairs = (np.broadcast_to(v, (*near.shape, v.shape[-1]))[near] for v in (a, a_size, b, b_size))
    dx, dy = (np.broadcast_to(d, near.shape)[near] for d in (dx, dy))
    axes = _separating_axes(*pairs)
    near[near.copy()] = np.all([abs(x * dx + y * dy) < reach for x, y, reach in axes], axis=0)
    return near[()]


def gap(a: Array, a_size: Array, b: Array, b_size: Array) -> Array:
    """The distance between two boxes, zero if they overlap."""
    distances = []
    for state, size, points in ((a, a_size, corners(b, b_size)), (b, b_size, corners(a, a_size))):
        along, across = in_frame(state[..., None, :], points[..., 0], points[..., 1])
        beyond = (
            np.maximum(abs(d) - size[..., k, None] / 2, 0) for k, d in enumerate((along, across))
        )
        distances.append(np.hypot(*beyond).min(-1))
    return np.where(overlap(a, a_size, b, b_size), 0, np.minimum(*distances))


def time_to_collision(a: Array, a_size: Array, b: Array, b_size: Array) -> Array:
    """When two boxes at constant velocity first touch; infinite if never."""
    dx, dy = b[..., 0] - a[..., 0], b[..., 1] - a[..., 1]
    axes = _separating_axes(a, a_size, b, b_size)  # the first and third are their headings
    vx, vy = (b[..., 3] * axes[2][k] - a[..., 3] * axes[0][k] for k in (0, 1))
    enter, leave = np.zeros_like(dx), np.full_like(dx, np.inf)
    for x, y, reach in axes:
        offset, rate = x * dx + y * dy, x * vx + y * vy
        rate = np.where(abs(rate) < 1e-12, 1e-12, rate)
        first = (-reach - offset) / rate
        second = (reach - offset) / rate
        enter = np.maximum(enter, np.minimum(first, second))
        leave = np.minimum(leave, np.maximum(first, second))
    return np.where(enter < leave, enter, np.inf)
