"""The numbers of a run as text, for the terminal and the page alike."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import pyarrow as pa

from rakempc.experiments.data.results import Run
from rakempc.experiments.metric import ERROR, RATE, Metric

_COSTS = {
    "nodes": ("nodes", "{}"),
    "method": ("method", "{}"),
    "backend": ("back end", "{}"),
    "actors": ("actors", "{}"),
    "replans_per_actor_s": ("replans/s per actor", "{:.1f}"),
    "batch": ("mean batch", "{:.1f}"),
    "episode_ms_p50": ("solve per episode p50, ms", "{:.2f}"),
    "episode_ms_p99": ("solve per episode p99, ms", "{:.2f}"),
    "solve_ms_p50": ("solve per batch p50, ms", "{:.2f}"),
    "solve_ms_p99": ("solve per batch p99, ms", "{:.2f}"),
    "iterations": ("iterations", "{:.1f}"),
    "converged": ("converged", "{:.2%}"),
    "compile_s": ("compile, s", "{:.1f}"),
    "compiles": ("compiles", "{}"),
    "cache_hits": ("cache hits", "{}"),
}
_THROUGHPUT = {
    "point": ("point", ""),
    "device": ("device", ""),
    "rounds": ("rounds", ""),
    "replans_per_s": ("replans/s", ".1f"),
    "efficiency": ("efficiency", ".2f"),
    "peak_memory_mb": ("peak MB", ".0f"),
}


class Grid(NamedTuple):
    """Each cell is a value and its interval, which may be empty."""

    header: list[str]
    rows: list[list[tuple[str, str]]]

    def only(self, columns: Sequence[int]) -> "Grid":
        rows = [[row[k] for k in columns] for row in self.rows]
        return Grid([self.header[k] for k in columns], rows)


def estimate(row: dict[str, Any], metric: Metric) -> tuple[str, str]:
    if row["estimate"] is None:
        return "-", ""
    scale, unit = (100, "%") if metric.kind == RATE else (1, "")
    digits = 1 if unit else _digits_for(row) if metric.digits is None else metric.digits
    numbers = [row[key] for key in ("estimate", "low", "high")]
    known = [number for number in numbers if is_known(number)]
    if unit and (reach := min(filter(None, (abs(known[0]), max(map(abs, known)))), default=0)):
        digits = max(digits, 1 - math.floor(math.log10(scale * reach)) if reach < 3e-3 else 0)
    value, low, high = (f"{scale * n:.{digits}f}" if is_known(n) else "none" for n in numbers)
    return value + unit, f"[{low}, {high}]" if len(known) > 1 else ""


def is_known(end: float | None) -> bool:
    return end is not None and math.isfinite(end)


def outcomes(run: Run, summary: pa.Table) -> Grid:
    """The summary must hold the errors, for which every episode counts."""
    outline = run.domain.outline
    points: dict[str, dict[str, Any]] = {}
    for row in summary.to_pylist():
        points.setdefault(row["point"], {})[row["metric"]] = row
    shown = [
        metric
        for metric in dict.fromkeys(summary["metric"].to_pylist())
        if metric not in outline.only_if_seen or any(p[metric]["estimate"] for p in points.values())
    ]
    is_weighted = any(is_from_weights(p[ERROR.name]) for p in points.values())

    def sizes(rows: dict[str, Any]) -> list[tuple[str, str]]:
        row, events = rows[ERROR.name], rows[outline.table[0]]["events"] or 0
        effective = f"{row['ess']:.0f}", f"{events:.0f} {outline.events}"
        return [(str(row["n"]), ""), *[effective] * is_weighted]

    rows = [
        [(name, ""), *sizes(own), *(estimate(own[m], run.metrics[m]) for m in shown)]
        for name, own in points.items()
    ]
    counts = ["episodes", *["effective sample size"] * is_weighted]
    return Grid(["point", *counts, *(run.metrics[metric].heading for metric in shown)], rows)


def _digits_for(row: dict[str, Any]) -> int:
    """Two of the interval's width, and at least three of the estimate, but no more than seven."""
    known = [row[key] for key in ("estimate", "low", "high") if is_known(row[key])]
    size, width = abs(row["estimate"]), max(known) - min(known)
    if not (size or width):
        return 0
    first = -math.floor(math.log10(max(size, width)))
    wanted = 1 - math.floor(math.log10(width)) if width > 0 else 0
    return min(max(wanted, first + 2, 0), max(first + 6, 0), 15)


def is_from_weights(row: dict[str, Any]) -> bool:
    return not math.isclose(row["ess"], row["n"])


def costs(performance: pa.Table, keys: Sequence[str] = tuple(_COSTS)) -> Grid:
    rows = [
        [
            (row["point"], ""),
            *(("-" if row[key] is None else _COSTS[key][1].format(row[key]), "") for key in keys),
        ]
        for row in performance.to_pylist()
    ]
    return Grid(["point", *(_COSTS[key][0] for key in keys)], rows)


def throughput(performance: pa.Table) -> Grid:
    def cell(row: dict[str, Any], name: str, form: str) -> tuple[str, str]:
        value, low, high = (row.get(name + end) for end in ("", "_low", "_high"))
        interval = "" if low is None else f"[{low:{form}}, {high:{form}}]"
        return "-" if value is None else format(value, form), interval

    rows = [
        [cell(row, name, form) for name, (_, form) in _THROUGHPUT.items()]
        for row in performance.to_pylist()
    ]
    return Grid([title for title, _ in _THROUGHPUT.values()], rows)
