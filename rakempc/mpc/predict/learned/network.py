"""Two small networks, for one road user.

The first gives four futures as changes of velocity over time, and how likely each is under way.
The second gives the hazard that each but the first begins, from where the ego will then be.
"""

from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from rakempc.envs.scene import Array
from rakempc.mpc.predict.learned.features import FEATURES, RELATIONS
from rakempc.mpc.settings import MODES

KNOTS, KNOT_SPACING = 8, 0.5  # at which the changes are given, in seconds
_WIDTH, _HAZARD_WIDTH = 48, 24
_MOST_HAZARD = 3.0
# Inputs and outputs of each layer.
LAYERS = {
    "first": (FEATURES, _WIDTH),
    "second": (_WIDTH, _WIDTH),
    "changes": (_WIDTH, MODES * 2 * KNOTS),
    "begun": (_WIDTH, MODES),
    "temper": (_WIDTH, _HAZARD_WIDTH),
    "occasion": (RELATIONS, _HAZARD_WIDTH),
    "hazard": (_HAZARD_WIDTH, MODES - 1),
}
Weights = Mapping[str, Array]  # by layer, (inputs + 1, outputs): the last row is the bias


class Guess(NamedTuple):
    changes: Array  # (MODES, 2, KNOTS) of the velocity, along and across the present heading
    log_begun: Array  # (MODES,)
    temper: Array  # what the second network is told of the road user


def guess(weights: Weights, features: Array) -> Guess:
    state = jax.nn.relu(_layer(weights["first"], features))
    state += jax.nn.relu(_layer(weights["second"], state))
    changes = _layer(weights["changes"], state).reshape(MODES, 2, KNOTS)
    log_begun = jax.nn.log_softmax(_layer(weights["begun"], state))
    return Guess(changes, log_begun, _layer(weights["temper"], state))


def hazard(weights: Weights, temper: Array, relations: Array) -> Array:
    """(MODES - 1,) per second, while the first future is under way."""
    state = jax.nn.relu(temper + _layer(weights["occasion"], relations))
    return _MOST_HAZARD * jax.nn.sigmoid(_layer(weights["hazard"], state))


def motion(changes: Array, speed: Array, times: Array) -> tuple[Array, Array]:
    """Displacements and velocities at those times, each as (MODES, 2, times)."""
    knots = np.arange(1, KNOTS + 1)[:, None]
    shares = jnp.maximum(1 - abs(jnp.minimum(times / KNOT_SPACING, KNOTS)[None] - knots), 0)
    change = changes @ shares
    along = jnp.maximum(speed + change[:, 0], jnp.minimum(speed, 0))  # braking ends at rest
    velocity = jnp.stack([along, change[:, 1]], 1)
    now = jnp.broadcast_to(jnp.stack([speed, 0 * speed])[None, :, None], (MODES, 2, 1))
    mean = (velocity + jnp.concatenate([now, velocity[..., :-1]], -1)) / 2
    return jnp.cumsum(mean * jnp.diff(times, prepend=0)[None, None], -1), velocity


def _layer(weights: Array, inputs: Array) -> Array:
    return inputs @ weights[:-1] + weights[-1]
