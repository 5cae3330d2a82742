"""Fits the network by maximum likelihood, and keeps it as it was best on held-out episodes."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from rakempc.driving.training.likelihood import errors, log_likelihood
from rakempc.driving.training.samples import Samples
from rakempc.mpc.predict.learned.network import KNOT_SPACING, KNOTS, LAYERS, Weights

_BATCH, _RATE, _DECAY = 256, 5e-3, 1e-2
_CHECKS, _MOST_CHECKED = 20, 20_000


def fit(
    training: Samples,
    held_out: Samples,
    steps: int,
    rng: np.random.Generator,
    on_check: Callable[[int, float], None],
) -> tuple[Weights, np.ndarray]:
    """Also the held-out `errors`. `on_check` gets the steps so far, and the log likelihood."""
    schedule = optax.warmup_cosine_decay_schedule(0, _RATE, steps // 50, steps + 1)
    optimizer = optax.chain(
        optax.clip_by_global_norm(5), optax.adamw(schedule, weight_decay=_DECAY)
    )

    def mean(function: Callable[..., Any]) -> Any:
        return lambda weights, samples: jax.vmap(function, (None, 0))(weights, samples).mean(0)

    @jax.jit
    def improved(weights: Any, state: Any, batch: Samples) -> Any:
        slope = jax.tree.map(jnp.negative, jax.grad(mean(log_likelihood))(weights, batch))
        updates, state = optimizer.update(slope, state, weights)
        return optax.apply_updates(weights, updates), state

    checked = _some(held_out, rng.permutation(len(held_out.seed))[:_MOST_CHECKED])
    best = weights = _first_weights(rng)
    state, most, check = optimizer.init(weights), -np.inf, jax.jit(mean(log_likelihood))
    for step in range(1, steps + 1):
        batch = _some(training, rng.integers(len(training.seed), size=_BATCH))
        weights, state = improved(weights, state, batch)
        if step * _CHECKS // steps > (step - 1) * _CHECKS // steps:
            if (found := float(check(weights, checked))) > most:
                best, most = weights, found
            on_check(step, found)
    return best, np.asarray(jax.jit(mean(errors))(best, checked))


def _some(samples: Samples, rows: np.ndarray) -> Samples:
    return Samples._make([*(field[rows] for field in samples[:-1]), None])


def _first_weights(rng: np.random.Generator) -> dict[str, Any]:
    """The futures start apart, or all would learn the mean: one goes on, one brakes, and two move
    towards the ego, gently and sharply."""
    weights = {
        name: np.r_[rng.standard_normal(shape) / np.sqrt(shape[0]), np.zeros((1, shape[1]))]
        for name, shape in LAYERS.items()
    }
    for name in ("changes", "begun", "hazard"):
        weights[name] *= 0.02
    time = KNOT_SPACING * np.arange(1, KNOTS + 1)
    still, braking = 0 * time, -np.minimum(2 * time, 5)
    gently, sharply = (
        np.interp(time, [0, 0.8, 3.5 / v, 3.5 / v + 0.8], [0, v, v, 0]) for v in (1, 2)
    )
    weights["changes"][-1] = np.r_[still, still, braking, still, still, gently, still, sharply]
    weights["begun"][-1, 0], weights["hazard"][-1] = 3.0, -4.0
    return {name: jnp.asarray(array, np.float32) for name, array in weights.items()}
