"""When the tree branches: as soon as the futures at stake can be told from the likeliest one."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from rakempc.mpc.branch.topology import Layout
from rakempc.mpc.predict.belief import likelihood
from rakempc.mpc.predict.interface import Tracks
from rakempc.mpc.settings import Model

_SURE = 30.0  # the odds at which a future counts as told
_SHORTEST_STEP = 0.05


def time_steps(steps: int, first: Any, horizon: Any, xp: Any = jnp) -> Any:
    """The first step is the environment's own, so that its prediction is exact."""
    rest = xp.maximum(horizon - first, 0.1 * first) / max(steps - 1, 1)
    return xp.where(np.arange(steps) == 0, first, rest)


def told_after(tracks: Tracks, odds: Array, dt: Array, period: Array, model: Model) -> Array:
    """(futures,) seconds until the belief would be sure of each future of a user, were it true.

    Every `period` brings an observation, which counts by how far the velocity has changed
    otherwise than in the likeliest future.
    """
    likeliest = odds.argmax()
    velocity = jnp.stack([tracks.speed * tracks.cos, tracks.speed * tracks.sin])
    apart = jnp.diff(velocity - velocity[:, likeliest, None], prepend=0)
    error = (apart**2).sum(0) * (period / dt)[None] ** 2
    rate = jnp.maximum(-jnp.log(likelihood(error, model)) / period, 1e-9)
    gained = rate * dt[None]
    needed = jnp.log(_SURE * odds[likeliest] / jnp.maximum(odds, 1e-6))[:, None]
    lacking = needed - (gained.cumsum(1) - gained)
    return jnp.clip(lacking / rate, 0, dt[None]).sum(1)


def retimed(even: Array, layout: Layout, times: Array, leeway: float) -> Array:
    """Steps that put each branching at its time, or as near as the `leeway` allows. The shape of
    the tree stays, so the steps between two branchings stretch. A time may be NaN, for no wish."""
    usual, steps = jnp.cumsum(even), layout.steps
    stages, knots = [1], [usual[0]]
    for stage, time in zip(layout.branch_stages, times, strict=True):
        if 1 < stage < steps:
            least = jnp.minimum(even[-1], _SHORTEST_STEP)
            moved = usual[stage - 1] + jnp.clip(
                jnp.nan_to_num(time - usual[stage - 1]), -leeway, leeway
            )
            earliest = knots[-1] + least * (stage - stages[-1])
            knots.append(jnp.clip(moved, earliest, usual[-1] - least * (steps - stage)))
            stages.append(stage)
    if len(stages) == 1:
        return even
    counts = np.diff([0, *stages, steps])
    lengths = jnp.diff(jnp.stack([0 * usual[0], *knots, usual[-1]])) / counts
    return lengths[np.repeat(np.arange(len(counts)), counts)]
