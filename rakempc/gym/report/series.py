"""The logged observations and actions, as one series of numbers for each of their entries."""

from collections.abc import Iterable

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

MOST_ENTRIES = 12  # of the observation that are drawn, and as many of the action


def series_in(steps: pa.Table, logged: Iterable[str]) -> dict[str, np.ndarray]:
    """For rows of one env, which may lack the columns that another env of the run has."""
    found: dict[str, np.ndarray] = {}
    for name in (name for name in logged if len(steps) and not steps[name].null_count):
        if pa.types.is_list(steps[name].type):
            values = pc.list_flatten(steps[name]).to_numpy().reshape(len(steps), -1).T
            found |= {f"{name}[{k}]" if len(values) > 1 else name: v for k, v in enumerate(values)}
        else:
            found[name] = steps[name].to_numpy().astype(float)
    sides = ([name for name in found if name.startswith(s)] for s in ("observation", "action"))
    shown = {name: found[name] for names in sides for name in names[:MOST_ENTRIES]}
    return shown | {"reward": steps["reward"].to_numpy()}
