"""Several arrays as one, since each that a loop writes costs a GPU a launch at every pass."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax


def bundled_scan(
    step: Callable[..., Any], start: list[Array], rows: Any, length: int, reverse: bool, kept: int
) -> tuple[list[Array], list[Array]]:
    """`lax.scan` for a step whose state and results are lists, with `kept` last axes in common."""
    first, state_apart = bundled(start, kept)
    ways_back = []

    def on_bundles(state: list[Array], row: Any) -> Any:
        state, results = step(state_apart(state), row)
        bundles, apart = bundled(results, kept)
        ways_back.append(apart)
        return bundled(state, kept)[0], bundles

    state, stacked = lax.scan(on_bundles, first, rows, length, reverse)
    return state_apart(state), jax.vmap(ways_back[-1], axis_size=length)(stacked)


def bundled(
    columns: Sequence[Array], kept: int
) -> tuple[list[Array], Callable[[Sequence[Array]], list[Array]]]:
    """One array for each dtype, and the way back."""
    kinds = list(dict.fromkeys(jnp.result_type(a) for a in columns))
    shapes = [jnp.shape(a)[: jnp.ndim(a) - kept] for a in columns]
    members = [[k for k, a in enumerate(columns) if jnp.result_type(a) == kind] for kind in kinds]

    def flat(k: int) -> Array:
        common = jnp.shape(columns[k])[len(shapes[k]) :]
        return jnp.reshape(columns[k], (math.prod(shapes[k]), *common))

    def apart(bundles: Sequence[Array]) -> list[Array]:
        found = {}
        for bundle, group in zip(bundles, members, strict=True):
            ends = np.cumsum([math.prod(shapes[k]) for k in group])[:-1]
            for k, part in zip(group, jnp.split(bundle, ends), strict=True):
                found[k] = part.reshape((*shapes[k], *part.shape[1:]))
        return [found[k] for k in range(len(columns))]

    return [jnp.concatenate(list(map(flat, group))) for group in members], apart
