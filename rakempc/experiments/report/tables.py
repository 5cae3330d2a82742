"""The numbers of a run as text, for the terminal and the page alike."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import pyarrow as pa

from rakempc.experiments.analysis.statistics import RATES

TITLES = {
    "collided": "collisions",
    "at_fault": "at fault",
    "off_road": "off road",
    "goal_reached": "goal reached",
    "violations": "lights and stop signs run",
    "progress": "progress, m",
    "mean_speed": "speed, m/s",
    "min_gap_p05": "least gap (5th pct), m",
    "low_ttc": "any TTC under 0.95 s",
    "nuplan_low_ttc": "nuPlan TTC under 0.95 s",
    "comfortable": "comfortable at every step",
    "nuplan_comfortable": "nuPlan comfortable",
    "starts_in_collision": "starts in a collision",
    "starts_off_road": "starts off the road",
    "cost": "cost",
    "fallbacks": "fallbacks per episode",
    "deadline_misses": "late steps per episode",
    "error": "errors",
}
_ONLY_IF_SEEN = ("goal_reached", "violations", "starts_in_collision", "starts_off_road", "error")
_IN_HUNDREDTHS = ("min_gap_p05", "mean_speed", "fallbacks", "deadline_misses", "violations")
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


def estimate(row: dict[str, Any]) -> tuple[str, str]:
    if row["estimate"] is None:
        return "-", ""
    scale, unit = (100, "%") if row["metric"] in RATES else (1, "")
    digits = 2 if row["metric"] in _IN_HUNDREDTHS else 1
    if unit and (reach := max(abs(row[k] or 0) for k in ("estimate", "low", "high"))):
        digits = max(digits, 1 - math.floor(math.log10(scale * reach)) if reach < 3e-3 else 0)
    value, low, high = (f"{scale * (row[k] or 0):.{digits}f}" for k in ("estimate", "low", "high"))
    return value + unit, "" if row["low"] is None else f"[{low}, {high}]"


def outcomes(summary: pa.Table) -> Grid:
    points: dict[str, dict[str, Any]] = {}
    for row in summary.to_pylist():
        points.setdefault(row["point"], {})[row["metric"]] = row
    # A column for something that cannot or did not happen anywhere would only be noise.
    shown = [
        metric
        for metric in dict.fromkeys(summary["metric"].to_pylist())
        if metric not in _ONLY_IF_SEEN or any(p[metric]["estimate"] for p in points.values())
    ]
    is_weighted = any(is_from_weights(p["collided"]) for p in points.values())

    def sizes(row: dict[str, Any]) -> list[tuple[str, str]]:
        effective = f"{row['ess']:.0f}", f"{row['events']:.0f} colliding"
        return [(str(row["n"]), ""), *[effective] * is_weighted]

    rows = [
        [(name, ""), *sizes(metrics["collided"]), *(estimate(metrics[m]) for m in shown)]
        for name, metrics in points.items()
    ]
    counts = ["episodes", *["effective sample size"] * is_weighted]
    return Grid(["point", *counts, *(TITLES[metric] for metric in shown)], rows)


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
