"""A Bayesian filter over each road user's intent."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from rakempc.envs.scene import USER_SLOTS, Users
from rakempc.mpc.predict.interface import Tracks
from rakempc.mpc.settings import FORECAST_TIME, INTENTS, Model

_SMOOTHING = 0.2  # seconds over which the acceleration is averaged
_ACROSS, _DRIFT = (
    1.5,
    0.7,
)  # what an error across the heading and a drift count for, beside one along
_TAIL = 4.0  # degrees of freedom of the Student likelihood: no driver is exactly one of our tracks


class Belief(NamedTuple):
    id: Array  # (slots,)
    probability: Array  # (INTENTS, slots)
    velocity: Array  # (2, INTENTS, slots) that each intent expects at the next step
    motion: Array  # (2, slots) the heading and the speed as last seen
    acceleration: Array  # (2, slots) along and across the heading, as a running mean
    prior: Array  # (INTENTS, slots)

    @staticmethod
    def blank(slots: int = USER_SLOTS) -> "Belief":
        shape = (INTENTS, slots)
        rest = shape, (2, *shape), (2, slots), (2, slots), shape
        return Belief(jnp.full(slots, -1.0), *map(jnp.zeros, rest))


def update(
    belief: Belief,
    users: Users,
    tracks: Tracks,
    prior: Array,
    drift: Array,
    times: tuple[Array, Array],
    model: Model,
) -> Belief:
    """Users are followed by id from slot to slot, and newcomers start from the prior. The
    `times` are those of the next observation, and of the tracks' first points. `drift` is a speed
    across the lane that an intent leaves unexplained."""
    dt, first = times
    same = users.id[:, None] == belief.id[None]
    slot, known = same.argmax(1), same.any(1)[None]
    heading, speed = users.state[:, 2], users.state[:, 3]
    seen = jnp.stack([speed * jnp.cos(heading), speed * jnp.sin(heading)])[:, None]
    (dx, dy), cos, sin = seen - belief.velocity[..., slot], jnp.cos(heading), jnp.sin(heading)
    # Apart, or a driver who brakes as it cuts in would fit no intent, and be noticed late.
    along, across = cos[None] * dx + sin[None] * dy, cos[None] * dy - sin[None] * dx
    fit = likelihood(along**2, model) * likelihood((_ACROSS * across) ** 2, model)
    fit *= likelihood((_DRIFT * drift) ** 2, model)
    posterior = _after(dt, belief.probability[:, slot], prior, model) * fit * (prior > 0)
    posterior = jnp.where(known, normalized(posterior), prior)
    expected = jnp.stack([tracks.speed[:, 0] * part[:, 0] for part in (tracks.cos, tracks.sin)])
    expected = expected.reshape(2, -1, INTENTS).mT
    expected, motion = seen + dt / first * (expected - seen), users.state.T[2:]
    return Belief(users.id, posterior, expected, motion, acceleration(belief, users, dt), prior)


def acceleration(belief: Belief, users: Users, dt: Array) -> Array:
    """(2, slots) each one's of late, and zero for a newcomer."""
    same = users.id[:, None] == belief.id[None]
    slot, (heading, speed) = same.argmax(1), users.state.T[2:]
    (was_heading, was_speed), before = belief.motion[:, slot], belief.acceleration[:, slot]
    change = jnp.stack([speed - was_speed, speed * jnp.sin(heading - was_heading)]) / dt - before
    return same.any(1)[None] * (before - jnp.expm1(-dt / _SMOOTHING) * change)


def normalized(odds: Array) -> Array:
    """Row by row: XLA's GPU compiler takes a reduction here for a softmax, and ponders it long."""
    return odds / sum(odds[1:], odds[0])[None]


def likelihood(squared_error: Array, model: Model) -> Array:
    """Of an observed velocity, relative to one that is just as predicted."""
    return (1 + squared_error / (_TAIL * model.velocity_noise**2)) ** -round(_TAIL / 2 + 1)


def forecast(belief: Belief, prior: Array, model: Model) -> Array:
    """The probability that each track is the one that will be driven."""
    return _after(FORECAST_TIME, belief.probability, prior, model)


def _after(time: Array | float, probability: Array, prior: Array, model: Model) -> Array:
    kept = jnp.exp(-time / model.switch_time)
    return kept * probability + (1 - kept) * prior
