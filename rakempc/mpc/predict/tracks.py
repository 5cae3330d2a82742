"""Predicts one track for each intent of each road user, reacting to the ego's previous plan."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from rakempc.envs.motion import idm
from rakempc.envs.scene import PATH_POINTS, Scene
from rakempc.mpc.predict.intents import Intents
from rakempc.mpc.predict.interface import Tracks
from rakempc.mpc.slots import by_track, each_track, joint_sizes

_LANE_GAIN, _LANE_RATE = 1.5, 2.5
_SHARP, _SETTLING_RATE = 2.0, 8.0


def predict(scene: Scene, intents: Intents, plan: Array, dt: Array) -> Tracks:
    """As (slots * INTENTS, steps)."""
    rows = jax.tree.map(lambda field: field.swapaxes(0, 1).reshape(-1, *field.shape[2:]), intents)
    users = (by_track(a, intents.prior.size) for a in (scene.users.state, joint_sizes(scene).T / 2))
    return each_track(scene, partial(_track, plan=plan, dt=dt), rows, *users)


def _track(intent: Intents, user: Array, reach: Array, plan: Array, dt: Array) -> Tracks:
    corners = intent.paths.T
    step = jnp.diff(corners)
    length = jnp.maximum(jnp.sqrt(step[0] ** 2 + step[1] ** 2), 1e-6)
    spacing = length.mean()

    def place(s: Array, offset: Array) -> tuple[Array, ...]:
        index = jnp.clip(s / spacing, 0, PATH_POINTS - 2).astype(jnp.int32)
        (x, y), (dx, dy), share = corners[:, index], step[:, index], s / spacing - index
        cos, sin = dx / length[index], dy / length[index]
        return x + share * dx - sin * offset, y + share * dy + cos * offset, cos, sin

    x, y, heading, speed = user
    facing = jnp.cos(heading), jnp.sin(heading)
    start_x, start_y, cos, sin = place(jnp.zeros(()), jnp.zeros(()))
    vx, vy = speed * facing[0], speed * facing[1]
    s = cos * (x - start_x) + sin * (y - start_y)
    offset = cos * (y - start_y) - sin * (x - start_x)

    def advance(
        state: tuple[Array, ...], stage: tuple[Array, Array]
    ) -> tuple[tuple[Array, ...], Tracks]:
        s, offset, along, across, x, y, cos, sin = state
        ego, dt = stage
        ahead = cos * (ego[0] - x) + sin * (ego[1] - y)
        # In a bend, the ego is in its way if it is beside the path that far on.
        there = place(s + jnp.maximum(ahead, 0), offset)
        aside = there[2] * (ego[1] - there[1]) - there[3] * (ego[0] - there[0])
        follows = (ahead > reach[0]) & (abs(aside) < reach[1])
        braking = idm.following(along, ego[3], ahead - reach[0], 0.8, jnp)
        change = jnp.clip((intent.speed - along) / dt, -intent.rate, intent.rate)
        change += jnp.where(follows, jnp.maximum(braking, -intent.reaction), 0)
        new_along = jnp.maximum(along + dt * change, jnp.minimum(along, 0))
        fastest = jnp.maximum(jnp.minimum(intent.pace, 0.3 * abs(along)), abs(across))
        wanted = jnp.clip(_LANE_GAIN * (intent.offset - offset), -fastest, fastest)
        # Drivers ease into a lane change, but end it as sharply as they must.
        rate = dt * jnp.where(
            (wanted * across < across**2) & (abs(across) > _SHARP), _SETTLING_RATE, _LANE_RATE
        )
        new_across = across + jnp.clip(wanted - across, -rate, rate)
        s = s + dt * (along + new_along) / 2
        offset = offset + dt * (across + new_across) / 2
        x, y, cos, sin = place(s, offset)
        forward = abs(new_along) + 1e-3
        size = jnp.sqrt(forward**2 + new_across**2)
        # Whatever stands still keeps its own orientation, which may differ from its lane's.
        direction = (
            jnp.where(size < 0.3, facing[0], (cos * forward - sin * new_across) / size),
            jnp.where(size < 0.3, facing[1], (sin * forward + cos * new_across) / size),
        )
        track = Tracks(x, y, *direction, jnp.where(new_along < 0, -size, size))
        return (s, offset, new_along, new_across, x, y, cos, sin), track

    now: tuple[Array, ...] = (s, offset, cos * vx + sin * vy, cos * vy - sin * vx, x, y, cos, sin)
    return lax.scan(advance, now, (plan[:-1], dt))[1]
