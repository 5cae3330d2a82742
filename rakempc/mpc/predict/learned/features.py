"""What the network is told. It is all from observations, and needs no map.

Everything is in a road user's own frame, mirrored so that the ego is on its left. The functions
serve NumPy in training and JAX in driving, for arrays of (..., users, fields).
"""

from typing import Any

from rakempc.envs.scene import Array, Kind

FEATURES, RELATIONS, HISTORY = 20, 8, 5
_QUICK, _SLOW = 0.25, 1.5  # seconds over which the velocity is averaged
_KNOWN = 2.0  # seconds in sight, after which more make no difference
_IN_LINE, _NEAR = 1.5, 10.0  # metres


def remembered(before: Array, state: Array, dt: Array, is_known: Array, xp: Any) -> Array:
    """Two running means of each one's velocity, and how long it has been in sight."""
    heading, speed = state[..., 2], state[..., 3]
    velocity = speed * xp.cos(heading), speed * xp.sin(heading)
    rates = [xp.exp(-dt / time) for time in (_QUICK, _QUICK, _SLOW, _SLOW)]
    means = [
        xp.where(is_known, now + kept * (before[..., k] - now), now)
        for k, (now, kept) in enumerate(zip(velocity * 2, rates, strict=True))
    ]
    age = xp.where(is_known, xp.minimum(before[..., 4] + dt, _KNOWN), 0)
    return xp.stack([*means, age], -1)


def side_of(state: Array, ego: Array, xp: Any) -> Array:
    """1 if the ego is on its left, and else -1. `ego` is (..., 1, 4)."""
    dx, dy, heading = ego[..., 0] - state[..., 0], ego[..., 1] - state[..., 1], state[..., 2]
    return xp.where(xp.cos(heading) * dy - xp.sin(heading) * dx < 0, -1.0, 1.0)


def relations(state: Array, side: Array, ego: Array, time: Array, xp: Any) -> Array:
    """How the `ego` stands to one that has kept its velocity for that `time`."""
    x, y, heading, speed = (state[..., k] for k in range(4))
    cos, sin, dx, dy = xp.cos(heading), xp.sin(heading), ego[..., 0] - x, ego[..., 1] - y
    ahead, aside = cos * dx + sin * dy - speed * time, side * (cos * dy - sin * dx)
    turn = ego[..., 2] - heading
    # Each distance twice: finely nearby, and coarsely far off.
    places = ahead / 6, ahead / 25, aside / 2, aside / 12
    motion = (ego[..., 3] * xp.cos(turn) - speed) / 4, side * ego[..., 3] * xp.sin(turn) / 4
    found = *(xp.clip(a, -3, 3) for a in (*places, *motion)), xp.cos(turn), ego[..., 3] / 10
    return xp.stack(xp.broadcast_arrays(*found), -1)


def features(state: Array, size: Array, kind: Array, history: Array, ego: Array, xp: Any) -> Array:
    x, y, heading, speed = (state[..., k] for k in range(4))
    cos, sin, side = xp.cos(heading), xp.sin(heading), side_of(state, ego, xp)
    past = []
    for k, scale in ((0, 4.0), (2, 1.0)):
        vx, vy = history[..., k], history[..., k + 1]
        past += [scale * (speed - cos * vx - sin * vy), scale * side * (sin * vx - cos * vy)]

    dx, dy = x[..., None, :] - x[..., None], y[..., None, :] - y[..., None]
    ahead = cos[..., None] * dx + sin[..., None] * dy
    aside = cos[..., None] * dy - sin[..., None] * dx
    leads = (ahead > 0) & (abs(aside) < _IN_LINE) & (kind != Kind.EMPTY)[..., None, :]
    nearness = xp.where(leads, _NEAR / (_NEAR + abs(ahead)), 0)
    is_leader = leads & (nearness == nearness.max(-1)[..., None])
    theirs = (
        cos[..., None] * (speed * cos)[..., None, :] + sin[..., None] * (speed * sin)[..., None, :]
    )
    closing = xp.where(is_leader, speed[..., None] - theirs, 0).sum(-1)
    is_blocked = (is_leader & (kind == Kind.STATIC)[..., None, :]).any(-1)

    own = speed / 10, 1.0 * (kind == Kind.PEDESTRIAN), size[..., 0] / 4, size[..., 1] / 2
    leader = 3 * nearness.max(-1), closing / 4, 1.0 * is_blocked
    found = xp.stack([*own, *past, history[..., 4] / _KNOWN, *leader], -1)
    return xp.concatenate([xp.clip(found, -5, 5), relations(state, side, ego, 0.0, xp)], -1)
