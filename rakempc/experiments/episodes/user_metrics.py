"""A user's metrics: functions of one episode's rows of `steps/`."""

import math
from collections.abc import Iterator, Mapping, Sequence
from functools import cache
from numbers import Real
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from rakempc.experiments.config import targets
from rakempc.experiments.config.groups import nearest
from rakempc.experiments.metric import RATE


class UnknownColumn(KeyError):
    def __str__(self) -> str:
        return self.args[0]


class Steps(Mapping[str, np.ndarray]):
    """One episode's columns. Each is a copy, with a row for each step."""

    def __init__(self, names: Sequence[str], column: Any, rows: slice) -> None:
        self._names, self._column, self._rows = names, column, rows

    def __getitem__(self, name: str) -> np.ndarray:
        if name not in self._names:
            similar = nearest(str(name), self._names)
            raise UnknownColumn(f"steps/ has no column {name!r}; did you mean {similar}?")
        values, ends = self._column(name)
        if ends is None:
            return values[self._rows].copy()
        first, last = self._rows.start, self._rows.stop
        return values[ends[first] : ends[last]].reshape(last - first, -1).copy()

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)


def episodes_in(steps: pa.Table, lengths: Sequence[int]) -> list[Steps]:
    """The table holds one episode after another. A column is converted when first asked for."""

    @cache
    def column(name: str) -> tuple[np.ndarray, np.ndarray | None]:
        if not pa.types.is_list(steps[name].type):
            return steps[name].to_numpy(), None
        sizes = pc.list_value_length(steps[name]).fill_null(0).to_numpy()
        return pc.list_flatten(steps[name]).to_numpy(), np.r_[0, sizes.cumsum()]

    ends, names = np.cumsum([0, *lengths]).tolist(), steps.column_names
    return [Steps(names, column, slice(*ends[k : k + 2])) for k in range(len(lengths))]


def value_of(function: str, steps: Steps) -> bool | float | None:
    """None and NaN mean that the episode has none."""
    if (given := targets.resolve(function)(steps)) is None:
        return None
    value = given.item() if hasattr(given, "item") and np.size(given) == 1 else given
    if not isinstance(value, Real) or math.isinf(value):
        found = f"an array of shape {given.shape}" if getattr(value, "shape", ()) else repr(given)
        raise TypeError(f"it must return a finite number or a bool, not {found:.60}")
    return value if isinstance(value, bool) else None if math.isnan(value) else float(value)


def measured(
    name: str, function: str, kind: str, episodes: Sequence[Steps]
) -> tuple[list[Any], list[str]]:
    """Each episode's value, and a warning for each way in which the function failed. An episode is
    not lost to that: it has no value, until a command finds one in its stored steps."""
    values, causes = list[Any](), list[str]()
    for steps in episodes:
        try:
            value = value_of(function, steps)
            if kind == RATE and value not in (None, 0, 1):
                raise TypeError(f"a rate must be a bool, not {value}")
            values.append(None if value is None else bool(value) if kind == RATE else float(value))
        except Exception as error:  # the user's code
            values.append(None)
            causes.append(targets.cause_of(error))
    said = f"metrics.{name} has no value where it raised"
    return values, [f"{said} {cause}" for cause in dict.fromkeys(causes)]
