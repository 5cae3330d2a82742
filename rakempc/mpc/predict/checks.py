"""Whether a predictor's answer can be used: its shapes at once, and its values at every step."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from rakempc.envs.scene import Array, Kind, Scene
from rakempc.mpc.parts import TOLERANCE, Part, PartError, require_shape, require_type
from rakempc.mpc.predict.interface import Forecast, Futures, Hidden, Onsets, Outlook, Tracks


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


def completed(
    part: Part, predictor: Any, futures: Futures, scene: Scene, memory: Any, outlook: Outlook
) -> Forecast:
    """With what the optional methods of the `part` say, of which `predictor` is the instance."""
    *batch, slots, count, steps = np.shape(futures.tracks.x)
    lead, onsets, hidden = "episodes, " * len(batch), None, None
    if part.has("onsets"):
        with part.blamed("onsets"):
            require_type(onsets := predictor.onsets(scene, memory, outlook), Onsets)
            _require_own_futures(futures)
            shape, meaning = (*batch, slots, count), f"({lead}slots, futures"
            if onsets.response is None:
                onsets = onsets._replace(response=np.zeros(shape))
            require_shape("begun", onsets.begun, f"{meaning})", shape)
            require_shape("hazard", onsets.hazard, f"{meaning}, steps)", (*shape, steps))
            require_shape("response", onsets.response, f"{meaning})", shape)
    if part.has("hidden"):
        with part.blamed("hidden"):
            require_type(hidden := predictor.hidden(scene, memory, outlook), Hidden)
            require_type(hidden.tracks, Tracks)
            _require_own_futures(futures)
            if count < 2:
                raise PartError("a hidden road user needs two futures: to be there, and not to be")
            shape, meaning = (*batch, max((*np.shape(hidden.kind)[-1:], 1))), f"({lead}hidden"
            require_shape("kind", hidden.kind, f"{meaning})", shape)
            require_shape("size", hidden.size, f"{meaning}, 2)", (*shape, 2))
            for name, field in (*hidden.tracks._asdict().items(), ("hazard", hidden.hazard)):
                require_shape(name, field, f"{meaning}, steps)", (*shape, steps))
    return Forecast(futures, onsets, hidden)


def _require_own_futures(futures: Futures) -> None:
    if futures.is_joint:
        raise PartError("it needs futures of each slot's own, but the predictor's are joint")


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


def vetted_onsets(scene: Scene, futures: Futures, onsets: Onsets | None) -> tuple[Onsets, Array]:
    """The same for onsets. Without any, nothing is expected to begin."""
    if onsets is None:
        nothing = jnp.zeros_like(futures.tracks.x)
        return Onsets(futures.probability, nothing, nothing[..., 0]), True
    empty = (scene.users.kind == Kind.EMPTY)[:, None]
    begun = jnp.where(empty, np.arange(onsets.begun.shape[1])[None] == 0, onsets.begun)
    hazard = jnp.where(empty[..., None], 0.0, onsets.hazard)
    response = jnp.where(empty, 0.0, onsets.response)
    is_sound = (abs(begun.sum(1) - 1) < TOLERANCE).all() & _is_rate(begun, hazard, response)
    return Onsets(begun, hazard, response), is_sound


def vetted_hidden(hidden: Hidden) -> tuple[Hidden, Array]:
    is_there = (hidden.kind != Kind.EMPTY)[:, None]
    size, tracks, hazard = jax.tree.map(lambda field: jnp.where(is_there, field, 0.0), hidden[1:])
    is_sound = _is_rate(size, hazard) & jnp.isfinite(jnp.sum(sum(tracks, start=0)))
    return Hidden(hidden.kind, size, tracks, hazard), is_sound


def _is_rate(*arrays: Array) -> Array:
    return jnp.stack([((array >= 0) & (array < jnp.inf)).all() for array in arrays]).all()


def require_hazards(scene: Scene, forecast: Forecast) -> None:
    """For one episode's concrete values. NaN passes."""
    if (onsets := forecast.onsets) is not None:
        begun, *rates = (np.asarray(field)[scene.users.kind != Kind.EMPTY] for field in onsets)
        if (abs(begun.sum(1) - 1) >= TOLERANCE).any() or (begun < 0).any():
            raise PartError("each slot's `begun` must sum to 1 and not be negative")
        if any((rate < 0).any() for rate in rates):
            raise PartError("a hazard or a response is negative")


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
