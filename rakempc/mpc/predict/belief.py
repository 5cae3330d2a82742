"""A Bayesian filter over each road user's intent."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from rakempc.envs.scene import USER_SLOTS, Users
from rakempc.mpc.predict.interface import Tracks
from rakempc.mpc.settings import INTENTS, Model

# Intents may still change between now and the time at which the tree tells them apart.
_FORECAST_TIME = 0.8
_TAIL = 4.0  # degrees of freedom of the Student likelihood: no driver is exactly one of our tracks


class Belief(NamedTuple):
    id: Array  # (slots,)
    probability: Array  # (INTENTS, slots)
    velocity: Array  # (2, INTENTS, slots) that each intent expects at the next step

    @staticmethod
    def blank(slots: int = USER_SLOTS) -> "Belief":
        shape = (INTENTS, slots)
        return Belief(jnp.full(slots, -1.0), jnp.zeros(shape), jnp.zeros((2, *shape)))


def update(
    belief: Belief,
    users: Users,
    tracks: Tracks,
    prior: Array,
    times: tuple[Array, Array],
    model: Model,
) -> Belief:
    """Users are followed by id from slot to slot, and newcomers start from the prior. The
    `times` are those of the next observation, and of the tracks' first points."""
    dt, first = times
    same = users.id[:, None] == belief.id[None]
    slot, known = same.argmax(1), same.any(1)[None]
    heading, speed = users.state[:, 2], users.state[:, 3]
    seen = jnp.stack([speed * jnp.cos(heading), speed * jnp.sin(heading)])[:, None]
    fit = likelihood(((seen - belief.velocity[..., slot]) ** 2).sum(0), model)
    posterior = _after(dt, belief.probability[:, slot], prior, model) * fit * (prior > 0)
    posterior = jnp.where(known, normalized(posterior), prior)
    expected = jnp.stack([tracks.speed[:, 0] * part[:, 0] for part in (tracks.cos, tracks.sin)])
    expected = expected.reshape(2, -1, INTENTS).mT
    return Belief(users.id, posterior, seen + dt / first * (expected - seen))


def normalized(odds: Array) -> Array:
    """Row by row: XLA's GPU compiler takes a reduction here for a softmax, and ponders it long."""
    return odds / sum(odds[1:], odds[0])[None]


def likelihood(squared_error: Array, model: Model) -> Array:
    """Of an observed velocity, relative to one that is just as predicted."""
    return (1 + squared_error / (_TAIL * model.velocity_noise**2)) ** -round(_TAIL / 2 + 1)


def forecast(belief: Belief, prior: Array, model: Model) -> Array:
    """The probability that each track is the one that will be driven."""
    return _after(_FORECAST_TIME, belief.probability, prior, model)


def _after(time: Array | float, probability: Array, prior: Array, model: Model) -> Array:
    kept = jnp.exp(-time / model.switch_time)
    return kept * probability + (1 - kept) * prior
