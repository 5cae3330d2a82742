"""Groups each road user's futures into a few modes, so that many samples act like a few intents."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from rakempc.envs.scene import Array
from rakempc.mpc.predict.interface import Futures
from rakempc.mpc.settings import MODES
from rakempc.solvers.backends.passes import each


class Modes(NamedTuple):
    index: Array  # (slots, futures) each future's mode. None if each is a mode of its own
    probability: Array  # (slots, MODES)

    def spread(self, values: Array) -> Array:
        """Gives each future its mode's value: from (slots, MODES, ...) to (slots, futures, ...)."""
        return values if self.index is None else values[np.arange(len(values))[:, None], self.index]

    def pooled(self, values: Array) -> Array:
        """Sums over each mode's futures: from (slots, futures, k) to (slots, MODES, k)."""
        return values if self.index is None else each(_pooled, self.index, values)

    def likeliest(self, futures: Futures, values: Array) -> Array:
        """Those of each mode's likeliest future: from (slots, futures, k) to (slots, MODES, k)."""

        def of_user(index: Array, probability: Array, values: Array) -> Array:
            members = np.arange(MODES)[:, None] == index[None]
            return values[(members * probability[None]).argmax(1)]

        return values if self.index is None else each(of_user, self.index, futures.by_slot, values)


def modes_of(futures: Futures) -> Modes:
    probability, tracks = futures.by_slot, futures.tracks
    if not futures.is_joint and probability.shape[1] == MODES:
        return Modes(None, probability)
    steps = tracks.x.shape[-1]
    when = np.unique([steps // 4, steps // 2, steps - 1])
    places = jnp.concatenate([tracks.x[..., when], tracks.y[..., when]], axis=-1)
    index = each(_nearest_seed, places, probability)
    return Modes(index, each(_pooled, index, probability[..., None])[..., 0])


def likeliest_only(futures: Futures) -> Array:
    """Probabilities that give everything to the likeliest future of the likeliest mode."""
    modes, probability = modes_of(futures), futures.by_slot
    if futures.is_joint:
        score = probability[0] * modes.spread(modes.probability).prod(0)
    elif modes.index is None:
        score = probability
    else:
        score = probability * (modes.index == modes.probability.argmax(1)[:, None])
    order = np.arange(score.shape[-1]).reshape((1,) * (score.ndim - 1) + (-1,))
    return order == score.argmax(-1)[..., None]


def _nearest_seed(places: Array, probability: Array) -> Array:
    """The likeliest future seeds the first mode, and the worst explained one each next."""
    index, nearest = jnp.zeros(len(places), jnp.int32), jnp.full(len(places), jnp.inf)
    for mode in range(MODES):
        # A future that is not under way may yet begin, so it too takes a mode that is free.
        seed = ((probability + 1e-12) * nearest if mode else probability).argmax()
        distance = ((places - places[seed][None]) ** 2).sum(1)
        index, nearest = jnp.where(distance < nearest, mode, index), jnp.minimum(distance, nearest)
    return index


def _pooled(index: Array, values: Array) -> Array:
    return (np.arange(MODES)[:, None] == index[None]).astype(values.dtype) @ values
