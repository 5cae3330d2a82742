"""What every stage needs to know of the Scene's slots, in JAX."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rakempc.envs.scene import Kind, Scene
from rakempc.mpc.settings import Model
from rakempc.solvers.backends.passes import each


def joint_sizes(scene: Scene) -> Array:
    """(2, slots): each user's length and width, with the ego's added."""
    return (scene.users.size + jnp.array([[scene.vehicle.length, scene.vehicle.width]])).T


def duty_of_care(scene: Scene, model: Model) -> Array:
    """(slots,) the share of the collision penalty that each user counts for."""
    x, y, heading, _ = scene.users.state.T
    dx, dy = x - scene.ego[0], y - scene.ego[1]
    cos, sin = jnp.cos(heading), jnp.sin(heading)
    lengths, widths = joint_sizes(scene)
    behind = (cos * dx + sin * dy < -lengths / 2) & (abs(cos * dy - sin * dx) < 0.4 * widths)
    follows = behind & (jnp.cos(heading - scene.ego[2]) > 0.8) & (scene.users.kind == Kind.VEHICLE)
    share = jnp.where(scene.users.kind == Kind.PEDESTRIAN, model.pedestrian_share, 1.0)
    return jnp.where(follows, model.follower_share, share) * (scene.users.kind != Kind.EMPTY)


def faded(late: Array, model: Model) -> Array:
    """The share of its penalty that an unlikely future keeps, `late` seconds past its time."""
    fade = model.guard_fade
    return jnp.where(late <= 0, 1, (fade > 0) * jnp.exp(-late / jnp.maximum(fade, 1e-3)))


def ramp(value: Array, none: Array | float, whole: Array | float) -> Array:
    """From 0 to 1. In place of a threshold, across which the observation's noise would jump."""
    return jnp.clip((value - none) / (whole - none), 0, 1)


def by_track(of_users: Array, tracks: int) -> Array:
    """A row for each track, from a row for each slot. A slot's tracks are consecutive."""
    return of_users[np.arange(tracks) // (tracks // len(of_users))]


def each_track(
    scene: Scene, function: Callable[..., Any], *rows: Any, only: Array | bool = True
) -> Any:
    """`function` of every track's rows, or `only` of some. The others and those of an empty slot
    get zeros, and on a CPU take no time."""

    def unless_empty(is_wanted: Array, *row: Any) -> Any:
        traced = jax.jit(function)
        zeros = jax.tree.map(jnp.zeros_like, traced.eval_shape(*row))
        return lax.cond(is_wanted, lambda: traced(*row), lambda: zeros)

    kinds = by_track(scene.users.kind, len(jax.tree.leaves(rows)[0]))
    return each(unless_empty, (kinds != Kind.EMPTY) & only, *rows)
