"""The episodes worth a look: each point's worst, and those on which two points differ most."""

from collections.abc import Sequence
from itertools import zip_longest
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from rakempc.driving.columns import FAILURES, STATE
from rakempc.driving.replay.episode import failure_of
from rakempc.experiments.data.results import Run, grouped

_MOST_WORST, _MOST_OF_A_POINT = 45, 12
_MOST_APART, _MOST_OF_A_PAIR = 15, 3
_COLUMNS = [
    *"point seed steps error progress min_gap goal_reached scenario truth".split(),  # noqa: SIM905
    *("version", "nodes", "part", "recording", *FAILURES),
    *(f"final_{name}" for name in STATE),
]

Row = dict[str, Any]


class Notable(NamedTuple):
    worst: list[Row]  # the worst of every point, then the second worst, and so on
    apart: list[tuple[Row, Row]]  # likewise
    failures: dict[str, int]  # how many each point has


def notable(run: Run, pairs: Sequence[tuple[str, str]]) -> Notable:
    table = run.episodes(_COLUMNS).sort_by("seed")
    # Each way to fail outweighs all those after it.
    ways = [table["error"].is_valid(), *(table[name] for name in FAILURES)]
    flags = np.array([way.cast(pa.bool_()).fill_null(False).to_numpy() for way in ways])
    gravity = 2 ** np.arange(len(ways))[::-1] @ flags
    groups = grouped(table.append_column("gravity", pa.array(gravity)), ["point"])
    points = {name: groups[name,] for name in run.points if (name,) in groups}
    failures = {name: int((own["gravity"].to_numpy() > 0).sum()) for name, own in points.items()}
    order = [("gravity", "descending"), ("min_gap", "ascending"), ("seed", "ascending")]
    least = 0 if run.is_benchmark else 1  # its points would all show the same closest call
    worst = [
        own.take(
            pc.sort_indices(own, order)[: np.clip(failures[name], least, _MOST_OF_A_POINT)]
        ).to_pylist()
        for name, own in sorted(points.items(), key=lambda item: not failures[item[0]])
    ]
    met = [(points[a], points[b]) for a, b in pairs if a in points and b in points]
    apart = [_furthest_apart(*pair) for pair in met[:_MOST_APART]]
    return Notable(_in_turns(worst)[:_MOST_WORST], _in_turns(apart)[:_MOST_APART], failures)


def event_of(row: Row) -> str:
    gap = "no one near" if row["min_gap"] is None else f"least gap {row['min_gap']:.2f} m"
    return row["error"] or failure_of(row) or f"no failure, {gap}"


def _furthest_apart(first: pa.Table, second: pa.Table) -> list[tuple[Row, Row]]:
    """Where only one of them fails, and else where their progress differs most."""
    tables = [table.filter(pc.field("error").is_null()) for table in (first, second)]
    seeds = (table["seed"].to_numpy() for table in tables)
    common = list(zip(tables, np.intersect1d(*seeds, return_indices=True)[1:], strict=True))
    gravity, progress = (
        [table[name].to_numpy()[rows] for table, rows in common] for name in ("gravity", "progress")
    )
    one_fails, metres = (gravity[0] > 0) != (gravity[1] > 0), abs(progress[0] - progress[1])
    order = np.lexsort((-metres, ~one_fails))[:_MOST_OF_A_PAIR]
    order = order[(one_fails | (metres > 0))[order]]
    ours, theirs = (table.take(rows[order]).to_pylist() for table, rows in common)
    return list(zip(ours, theirs, strict=True))


def _in_turns(lists: list[list[Any]]) -> list[Any]:
    return [item for turn in zip_longest(*lists) for item in turn if item is not None]
