"""What a predictor is given, and what it returns.

Shapes are for one episode. For a BatchPredictor every array has a leading episode axis as well.
"""

from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np

from rakempc.envs.scene import Array, Scene
from rakempc.mpc.parts import PartError
from rakempc.mpc.settings import Model


class Outlook(NamedTuple):
    """What the controller knows beside the Scene."""

    dt: Array  # (steps,) the length of each step of the plan
    plan: Array  # (steps + 1, 4) where the ego last meant to be, from now on
    model: Model
    road: Any = None  # in JAX, a RoadTable

    @property
    def times(self) -> Array:
        """(steps,) seconds from now at which the futures are wanted."""
        return self.dt.cumsum(-1)


class Tracks(NamedTuple):
    """Road users' centres, directions and speeds, as arrays of one shape."""

    x: Array
    y: Array
    cos: Array
    sin: Array
    speed: Array


class Futures(NamedTuple):
    """The same number of futures for every slot of the Scene. Those of empty slots are not read."""

    tracks: Tracks  # (slots, futures, steps)
    # (slots, futures), or (futures,) if they are joint: all take their k-th future together.
    probability: Array

    @staticmethod
    def of(states: Array, probability: Array) -> "Futures":
        """From `states` of shape (slots, futures, steps, 4): x, y, heading and speed."""
        xp: Any = jnp if any(isinstance(a, jax.Array) for a in (states, probability)) else np
        states, probability = (xp.asarray(_detached(a), float) for a in (states, probability))
        if states.shape[-1:] != (4,):
            raise PartError(
                f"states has shape {states.shape}, expected x, y, heading and speed last"
            )
        x, y, heading, speed = xp.moveaxis(states, -1, 0)
        return Futures(Tracks(x, y, xp.cos(heading), xp.sin(heading), speed), probability)

    @property
    def is_joint(self) -> bool:
        return self.probability.ndim < self.tracks.x.ndim - 1

    @property
    def by_slot(self) -> Array:
        """The probabilities as (slots, futures), joint or not."""
        if not self.is_joint:
            return self.probability
        return self.probability[..., None, :].repeat(self.tracks.x.shape[-3], -2)


class Onsets(NamedTuple):
    """When the futures begin. Each track is the one that would follow if it began now."""

    begun: Array  # (slots, futures) the probability that it is the one under way
    hazard: Array  # (slots, futures, steps) per second, that it begins during that step
    # (slots, futures) the hazard that is added while the ego edges in ahead of that road user
    response: Array = None


class Hidden(NamedTuple):
    """Road users who may be behind something, each as it would be if it set out now."""

    kind: Array  # (hidden,) EMPTY where there is none
    size: Array  # (hidden, 2) length and width
    tracks: Tracks  # (hidden, steps)
    hazard: Array  # (hidden, steps) per second, that it sets out during that step


class Forecast(NamedTuple):
    """All that a predictor has said at one step."""

    futures: Futures
    onsets: Onsets | None = None
    hidden: Hidden | None = None


class Predictor(Protocol):
    """In JAX, for one episode. It becomes part of the compiled program.

    An optional `start()` or `start(slots)` returns its first memory: arrays, or a pytree of them.
    Else that is None.

    The optional `onsets(scene, memory, outlook)` and `hidden(scene, memory, outlook)` are called
    after `predict`, with the memory that it returned. They return Onsets and Hidden.
    """

    def predict(self, scene: Scene, memory: Any, outlook: Outlook) -> tuple[Futures, Any]:
        """The futures, and the next memory, which must keep its shapes."""


class BatchPredictor(Protocol):
    """In NumPy, PyTorch or anything else. It is called once a step, for all episodes of a batch.

    An optional `start(scene)` returns its first memory, which may be any object. Else that is None.
    It may have `onsets` and `hidden` as a Predictor does.
    """

    def predict_batch(self, scene: Scene, memory: Any, outlook: Outlook) -> tuple[Futures, Any]:
        """The futures and the next memory. An episode's must not depend on the other episodes."""


def _detached(array: Any) -> Any:
    return array.detach().cpu().double().numpy() if hasattr(array, "detach") else array
