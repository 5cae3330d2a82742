"""Each road user's own random numbers. They depend on the episode's seed, the user's name and the
step, and so on nothing that anybody does."""

import hashlib
from collections.abc import Iterable
from functools import lru_cache

import numpy as np

from rakempc.envs.scene import Array

FIRST_LOOK, LAPSE, LAPSE_LENGTH, TRAITS, NOISE = range(5)  # what a number is for
_PURPOSES = NOISE + 4
_GOLDEN, _MIXERS = 0x9E3779B97F4A7C15, ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB))


def keys_of(episode_key: int, names: Iterable[str]) -> Array:
    return _mixed(np.fromiter(map(_digest, names), np.uint64) ^ np.uint64(episode_key))


def uniform(keys: Array, step: Array, purpose: Array) -> Array:
    """Strictly between 0 and 1. It is SplitMix64, which unlike NumPy's generators gives any number
    of thousands of streams in one call."""
    count = np.atleast_1d(step * _PURPOSES + purpose + 1).astype(np.uint64)
    return ((_mixed(keys + count * np.uint64(_GOLDEN)) >> 12) + 0.5) * 2.0**-52


def noise(keys: Array, step: Array) -> Array:
    """Four standard normal numbers for each key."""
    from scipy.special import ndtri  # which takes a while, and reading a story needs none

    return ndtri(uniform(keys[..., None], step[..., None], NOISE + np.arange(4)))


def _mixed(bits: Array) -> Array:
    for shift, factor in _MIXERS:
        bits = (bits ^ (bits >> shift)) * np.uint64(factor)
    return bits ^ (bits >> 31)


@lru_cache(maxsize=4096)
def _digest(name: str) -> int:
    return int.from_bytes(hashlib.blake2b(name.encode(), digest_size=8).digest())
