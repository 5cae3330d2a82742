"""Each road user's own random numbers. They depend on the episode's seed, the user's name and the
step, and so on nothing that anybody does."""

import hashlib

import numpy as np
from scipy.special import ndtri

from rakempc.envs.scene import Array

FIRST_LOOK, LAPSE, LAPSE_LENGTH, NOISE = range(4)  # what a number is for. Noise takes four
_PURPOSES = 8
_GOLDEN, _MIXERS = 0x9E3779B97F4A7C15, ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB))


def key_of(episode_key: int, name: str) -> int:
    return int.from_bytes(hashlib.blake2b(f"{episode_key} {name}".encode(), digest_size=8).digest())


def uniform(keys: Array, step: Array, purpose: Array) -> Array:
    """Strictly between 0 and 1. It is SplitMix64, which unlike NumPy's generators gives any number
    of thousands of streams in one call."""
    count = np.atleast_1d(step * _PURPOSES + purpose + 1).astype(np.uint64)
    bits = keys + count * np.uint64(_GOLDEN)
    for shift, factor in _MIXERS:
        bits = (bits ^ (bits >> shift)) * np.uint64(factor)
    return (((bits ^ (bits >> 31)) >> 12) + 0.5) * 2.0**-52


def noise(keys: Array, step: Array) -> Array:
    """Four standard normal numbers for each key."""
    return ndtri(uniform(keys[..., None], step[..., None], NOISE + np.arange(4)))
