"""One episode, as the data that `viewer.js` shows."""

from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from rakempc.experiments.data.results import Run, is_episode
from rakempc.gym.report.series import MOST_ENTRIES, series_in
from rakempc.platform.errors import Refusal
from rakempc.platform.store import RECORDINGS

_LEVELS = 10_000  # that a plan's numbers are rounded to, within their range


class Episode(NamedTuple):
    row: dict[str, Any]  # of `episodes/`
    steps: pa.Table
    plans: pa.Table | None  # as in `recordings/`


def stored(run: Run, row: dict[str, Any]) -> Episode:
    """From the folder alone."""
    own, plans = is_episode(row["point"], row["seed"]), None
    steps = run.store.read_part("steps", row["part"] or "", run.columns.steps, own)
    if len(steps) != row["steps"]:
        raise Refusal(f"steps/{row['part']} in {run} does not hold the whole episode")
    if row["recording"]:
        with suppress(Refusal):  # it is shown without
            found = run.store.read_part(RECORDINGS, row["recording"], run.domain.recordings, own)
            plans = found.sort_by("step")
    return Episode(row, steps.sort_by("step"), plans)


def showing(run: Run, episode: Episode, most_numbers: int) -> dict[str, Any]:
    """With as many of its plans as fit in that many numbers, evenly spread."""
    row, steps, plans = episode
    ending = "terminated" if row["terminated"] else "truncated"
    return {
        "title": f"{row['point']}, seed {row['seed']}",
        "about": f"return {row['return']:.6g}, {ending} after {row['steps']} steps",
        "steps": len(steps),
        "series": [[n, _numbers(v)] for n, v in series_in(steps, run.columns.logged).items()],
        **{
            name: steps[name].to_pylist() for name in ("iterations", "solver_status", "fallback_to")
        },
        "plans": plans and _plans(plans, most_numbers),
    }


def _plans(plans: pa.Table, most_numbers: int) -> dict[str, Any] | None:
    if not (plans := plans.filter(pc.greater(pc.list_value_length(plans["tree"]), 0))):
        return None
    nodes, count = pc.list_flatten(plans["tree"]).combine_chunks(), len(plans)
    parent, stage = (nodes.field(n).to_numpy().reshape(count, -1)[0] for n in ("parent", "stage"))
    x = nodes.field("x").flatten().to_numpy().reshape(count, len(parent), -1)[..., :MOST_ENTRIES]
    has_control = pc.list_value_length(nodes.field("u")).to_numpy()[: len(parent)] > 0
    given = nodes.field("u").flatten().to_numpy().reshape(count, has_control.sum(), -1)
    u = np.full((count, len(parent), min(given.shape[2], MOST_ENTRIES)), np.nan)
    u[:, has_control] = given[..., :MOST_ENTRIES]
    root = int(stage.argmin())
    on_edges = not has_control[root]
    first = int(np.flatnonzero(parent == root)[0]) if on_edges else root
    kept = slice(0, None, -(-(x.size + u.size + len(nodes)) // most_numbers))
    entries = [
        {
            "name": f"{name} {letter}[{k}]",
            "is_control": letter == "u",
            "taken": _numbers(values[:, now, k]),
            "trees": _numbers(values[kept, :, k]),
        }
        for name, letter, values, now in (("state", "x", x, root), ("control", "u", u, first))
        for k in range(values.shape[2])
    ]
    probability = nodes.field("probability").to_numpy().reshape(count, -1)[kept]
    steps = plans["step"].to_pylist()
    shape = {"parent": parent.tolist(), "stage": stage.tolist(), "on_edges": on_edges}
    found = {"steps": steps, "kept": steps[kept], "probability": _numbers(probability)}
    return shape | found | {"entries": entries}


def _numbers(values: np.ndarray) -> list[Any]:
    """Rounded to what a chart can show, with None for what is not finite."""
    known = values[np.isfinite(values)]
    span = (np.ptp(known) or abs(known).max()) if known.size else 0
    digits = int(np.clip(np.ceil(np.log10(_LEVELS) - np.log10(span)), 0, 300)) if span else 0
    return np.where(np.isfinite(values), values.round(digits), np.array(None)).tolist()
