"""What the Scene's conflicts say of each slot's road user."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from rakempc.envs.scene import Conflict, Priority, Scene
from rakempc.mpc.slots import ramp

_HOPELESS, _EASY = 6.0, 4.0  # the braking that a stop at its line would take
_GENTLEST, _STANDING = 0.7, 0.5


class Duties(NamedTuple):
    """By slot, from 0 to 1."""

    is_in_conflict: Array
    goes_first: Array
    gives_way: Array  # it should, and still can
    braking: Array  # with which it would stop at its line, in m/s^2

    @staticmethod
    def of(scene: Scene) -> "Duties":
        users, listed = scene.users, Conflict(*scene.road.conflicts.T)
        whose = (users.id[:, None] == listed.id[None]) & (listed.end > listed.begin)[None]
        is_listed, own = whose.any(1), Conflict(*scene.road.conflicts[whose.argmax(1)].T)
        speed, half = users.state[:, 3], users.size[:, 0] / 2
        # One who is over its line may yet stop short of the zone.
        room = jnp.where(own.their_line > half, own.their_line, own.their_begin) - half
        braking = speed**2 / (2 * jnp.maximum(room, 0.1))
        can_stop = ramp(braking, _HOPELESS, _EASY) * (speed > _STANDING)
        return Duties(
            is_listed * 1.0,
            (is_listed & (own.priority == Priority.OTHER)) * 1.0,
            (is_listed & (own.priority == Priority.EGO)) * can_stop,
            jnp.clip(braking, _GENTLEST, _HOPELESS),
        )
