"""How well the network explains what a road user went on to do.

Nobody labels when an intent began. So the likelihood sums over all that a comb plans for: each
future is under way already, or begins at one of the next steps, or none does.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rakempc.driving.training.samples import ONSETS, STEP, TIMES, Samples
from rakempc.mpc.predict.learned import network

# How far off a future may be and still be the one that came true: along, and across.
_SPREAD = np.stack([0.1 + 0.25 * TIMES, 0.07 + 0.1 * TIMES]).astype(np.float32)
# The errors along one future are far from independent, and no driver is exactly one of four.
_CORRELATED, _TAIL = 3.0, 6.0


def _futures(weights: network.Weights, sample: Samples) -> tuple[network.Guess, Array]:
    guess = network.guess(weights, jnp.asarray(sample.features))
    return guess, network.motion(guess.changes, sample.speed, TIMES.astype(np.float32))[0]


def log_likelihood(weights: network.Weights, sample: Samples) -> Array:
    """Of one sample, but for a constant."""
    guess, moved = _futures(weights, sample)
    mass = STEP * jax.vmap(network.hazard, (None, None, 0))(weights, guess.temper, sample.relations)
    so_far = jnp.cumsum(mass.sum(1))
    begins = jnp.log(mass + 1e-12) - (so_far - mass.sum(1) / 2)[:, None] + guess.log_begun[0]
    odds = jnp.append(guess.log_begun.at[0].add(-so_far[-1]), begins)

    apart = jnp.pad(moved[1:] - moved[:1], ((0, 0), (0, 0), (ONSETS, 0)))
    late = jnp.stack([apart[..., ONSETS - k : -k] for k in range(1, ONSETS + 1)]) + moved[0]
    error = (jnp.concatenate([moved, *late]) - sample.moved) / _SPREAD
    squares = (error**2 * sample.is_known).sum((1, 2)) / _CORRELATED
    count = 2 * sample.is_known.sum() / _CORRELATED
    return jax.nn.logsumexp(odds - (_TAIL + count) / 2 * jnp.log1p(squares / _TAIL))


def errors(weights: network.Weights, sample: Samples) -> Array:
    """How far off the likeliest future, the nearest and a steady velocity are, on average."""
    guess, moved = _futures(weights, sample)
    steady = jnp.stack([sample.speed * TIMES, 0 * TIMES])
    distances = jnp.linalg.norm(jnp.concatenate([moved, steady[None]]) - sample.moved, axis=1)
    means = distances @ sample.is_known / sample.is_known.sum()
    return jnp.stack([means[guess.log_begun.argmax()], means[:-1].min(), means[-1]])
