"""Gymnasium's spaces as nests of arrays. A batch has a row for each episode in every array."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from gymnasium import spaces

_ARRAYS = spaces.Box, spaces.Discrete, spaces.MultiDiscrete, spaces.MultiBinary
_ROUNDING = 1e-6  # by which a control may pass a bound that the env holds in single precision
MOST_LOGGED = 4096  # numbers in one array, at one step. A picture has more


def mapped(function: Callable[..., Any], name: str, space: Any, *values: Any) -> Any:
    """A nest of `function(name, space, *values)` for each array, under its dotted name."""
    if isinstance(space, _ARRAYS):
        return function(name, space, *values)
    if not isinstance(space, spaces.Dict | spaces.Tuple):
        raise TypeError(
            f"{name} is a {type(space).__name__}, which has no fixed shape. Wrap the env so that "
            "its spaces are made of Box, Discrete, Dict and Tuple"
        )
    found: dict[Any, Any] = {}
    key: Any
    for key in space.spaces if isinstance(space, spaces.Dict) else range(len(space)):
        try:
            parts = [value[key] for value in values]
        except (LookupError, TypeError):
            raise ValueError(f"{name} has no part {key!r}, as its space has") from None
        found[key] = mapped(function, f"{name}.{key}", space.spaces[key], *parts)
    return found if isinstance(space, spaces.Dict) else tuple(found.values())


def leaves(name: str, space: Any, *batch: Any) -> dict[str, Any]:
    """The arrays of a batch by their names, or without one their spaces."""
    found: dict[str, Any] = {}
    mapped(lambda name, *given: found.update({name: given[-1]}), name, space, *batch)
    return found


def row(space: Any, batch: Any, episode: int | np.ndarray) -> Any:
    return mapped(lambda _, __, rows: np.asarray(rows)[episode].copy(), "", space, batch)


def stacked_observations(space: Any, observations: list[Any]) -> Any:
    """In the env's own precision, whatever its space says."""

    def stack(name: str, leaf: Any, *rows: Any) -> np.ndarray:
        if (array := np.array(rows)).shape[1:] != leaf.shape:
            raise ValueError(f"{name} has shape {array.shape[1:]}, but its space has {leaf.shape}")
        if array.dtype.kind not in "biuf" or (_is_whole(leaf) and (array % 1).any()):
            raise ValueError(f"{name} is {rows[0]!r:.60}, which does not fit {leaf}")
        return array

    return mapped(stack, "observation", space, *observations)


def columns_for(name: str, space: Any) -> dict[str, str]:
    """The columns that log it, with their types. An array is a flat list."""
    return {
        column: "floats" if leaf.shape else "int" if _is_whole(leaf) else "float"
        for column, leaf in leaves(name, space).items()
        if 0 < size_of(leaf) <= MOST_LOGGED
    }


def size_of(space: Any) -> int:
    return sum(int(np.prod(leaf.shape)) for leaf in leaves("", space).values())


def bounds_of(leaf: Any) -> tuple[Any, Any]:
    if isinstance(leaf, spaces.Box):
        return leaf.low.astype(float), leaf.high.astype(float)
    if isinstance(leaf, spaces.MultiBinary):
        return 0, 1
    return leaf.start, leaf.start + getattr(leaf, "nvec", getattr(leaf, "n", 0)) - 1


def resting(space: Any, count: int) -> Any:
    """A batch of the actions that are nearest to zero."""

    def nearest(_: str, leaf: Any) -> np.ndarray:
        return np.clip(np.zeros((count, *leaf.shape)), *bounds_of(leaf)).astype(leaf.dtype)

    return mapped(nearest, "action", space)


def as_actions(space: Any, control: Any, active: np.ndarray) -> Any:
    """A policy's control as a batch of the env's actions. Raises unless the `active` ones fit."""

    def fitted(name: str, leaf: Any, given: Any) -> np.ndarray:
        values, wanted = np.array(given, float), (len(active), *leaf.shape)
        flat = len(active), size_of(leaf)
        if values.shape not in (wanted, flat, *[flat[:1]] * (flat[1] == 1)):
            raise ValueError(f"the {name} has shape {values.shape}, but {leaf} needs {wanted}")
        values = values.reshape(wanted)
        values[~active] = np.clip(0, *bounds_of(leaf))
        within = np.clip(values, *bounds_of(leaf))
        if not np.isfinite(values).all():
            raise ValueError(f"the {name} is not finite")
        if _is_whole(leaf) and (values % 1).any():
            raise ValueError(f"the {name} {values[values % 1 != 0][0]:g} is no value of {leaf}")
        if (beyond := abs(values - within) > _ROUNDING * np.maximum(abs(within), 1)).any():
            raise ValueError(f"the {name} {values[beyond][0]:g} is outside {leaf}")
        return within.astype(leaf.dtype)

    if not isinstance(space, _ARRAYS) and not isinstance(control, Mapping | tuple):
        control = split(space, np.asarray(control))
    return mapped(fitted, "action", space, control)


def split(space: Any, flat: np.ndarray) -> Any:
    """Rows of numbers as a nest, in the order of the space's parts."""
    sizes = [size_of(leaf) for leaf in leaves("action", space).values()]
    if flat.shape[1:] != (sum(sizes),):
        raise ValueError(f"the action has shape {flat.shape}, but {space} has {sum(sizes)} numbers")
    parts = iter(np.split(flat, np.cumsum(sizes)[:-1], axis=1))
    return mapped(lambda *_: next(parts), "action", space)


def is_continuous(space: Any) -> bool:
    return not any(map(_is_whole, leaves("action", space).values()))


def _is_whole(leaf: Any) -> bool:
    return leaf.dtype.kind != "f"
