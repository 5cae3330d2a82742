"""Whether a predictor's answer can be used: its shapes at once, and its values at every step."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from rakempc.envs.scene import Array, Kind, Scene
from rakempc.mpc.parts import TOLERANCE, PartError, require_shape, require_type
from rakempc.mpc.predict.interface import Futures, Tracks


def unpacked(answer: Any, scene: Scene, steps: int) -> tuple[Futures, Any]:
    *batch, slots = scene.users.id.shape
    if type(answer) not in (tuple, list) or len(answer) != 2:
        raise PartError(f"expected (Futures, memory), got {type(answer).__name__}")
    futures, memory = answer
    require_type(futures, Futures)
    require_type(futures.tracks, Tracks)
    shape, lead = np.shape(futures.tracks.x), "episodes, " * len(batch)
    count = max(shape[-2], 1) if len(shape) > 1 else 1
    for name, field in futures.tracks._asdict().items():
        require_shape(name, field, f"({lead}slots, futures, steps)", (*batch, slots, count, steps))
    meaning = f"({lead}slots, futures) or, for joint futures, ({lead}futures)"
    shapes = (*batch, slots, count), (*batch, count)
    require_shape("probability", futures.probability, meaning, *shapes)
    return futures, memory


def require_same_memory(before: Any, after: Any) -> None:
    shapes = [jax.tree.map(np.shape, memory) for memory in (before, after)]
    if shapes[0] != shapes[1]:
        raise PartError(f"its memory has shapes {shapes[1]}, expected {shapes[0]} as from `start`")
    for old, new in zip(*map(jax.tree.leaves, (before, after)), strict=True):
        if not np.can_cast(jnp.result_type(new), jnp.result_type(old), "same_kind"):
            kinds = f"{jnp.result_type(new)}, expected {jnp.result_type(old)}"
            raise PartError(f"its memory holds {kinds} as from `start`")


def vetted(scene: Scene, futures: Futures) -> tuple[Futures, Array]:
    """The futures with nothing odd in empty slots, and whether the rest is sound."""
    empty, probability = scene.users.kind == Kind.EMPTY, futures.by_slot
    adds_up = (abs(probability.sum(1) - 1) < TOLERANCE) & (probability >= 0).all(1)
    tracks = Tracks(*(jnp.where(empty[:, None, None], 0.0, field) for field in futures.tracks))
    is_sound = (adds_up | empty).all() & jnp.isfinite(jnp.sum(sum(tracks, start=0)))
    first = np.arange(probability.shape[1])[None] == 0
    mended = jnp.where(adds_up[:, None], probability, first)
    return Futures(tracks, mended[0] if futures.is_joint else mended), is_sound


def require_probabilities(scene: Scene, futures: Futures) -> None:
    """For one episode's concrete values. NaN passes, as it only costs that step its plan."""
    for slot in np.flatnonzero(scene.users.kind != Kind.EMPTY):
        row = np.asarray(futures.by_slot[slot])
        if abs(row.sum() - 1) >= TOLERANCE or row.min() < 0:
            owner = "the joint futures" if futures.is_joint else f"slot {slot}"
            raise PartError(
                f"the probabilities of {owner} must sum to 1 and not be negative, "
                f"but they sum to {row.sum():g} and the least is {row.min():g}"
            )
