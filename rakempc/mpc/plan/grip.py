"""An estimate of the road's grip."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

_PRIOR_WEIGHT = 0.5


class Grip(NamedTuple):
    """Least squares of the acceleration felt on the acceleration asked for."""

    felt: Array
    asked: Array

    @property
    def value(self) -> Array:
        ratio = (self.felt + _PRIOR_WEIGHT) / (self.asked + _PRIOR_WEIGHT)
        return jnp.clip(ratio, 0.3, 1)

    def plus(self, asked: Array, felt: Array) -> "Grip":
        return Grip(self.felt + asked * felt, self.asked + asked**2)
