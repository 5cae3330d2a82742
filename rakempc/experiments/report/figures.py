"""The report's figures."""

from collections.abc import Container
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from rakempc.experiments.data.results import Run, grouped
from rakempc.experiments.report.colours import colours_of
from rakempc.experiments.report.exhibits import Plot
from rakempc.experiments.report.plotting import logarithmic

_MOST_SERIES = 40
_SCALING_PANELS = {
    "replans_per_s": "replans per second",
    "solve_ms_p50": "solve ms per batch: p50, up to p95 and p99",
    "iterations": "iterations",
    "compile_s": "compile seconds",
    "peak_memory_mb": "peak memory of an actor, MB",
    "efficiency": "parallel efficiency",
}
_WHISKERS = {
    "replans_per_s": [("replans_per_s_low", "replans_per_s_high")],
    "solve_ms_p50": [("solve_ms_p50", "solve_ms_p95"), ("solve_ms_p50", "solve_ms_p99")],
    "efficiency": [("efficiency_low", "efficiency_high")],
}
Styles = dict[str, dict[str, str]]  # by point


def solve_times(run: Run) -> Plot:
    steps = grouped(run.steps(["point", "solve_ms", "batch"]), ["point"])
    levels = np.linspace(0, 1, 401)
    times = {
        point: np.quantile(own["solve_ms"].to_numpy() / own["batch"].to_numpy(), levels)
        for (point,), own in steps.items()
    }

    def draw(env: str, styles: Styles, ax: Any) -> None:
        for point, style in styles.items():
            ax.plot(times[point], levels, **style)
        ax.set(title=env, xlabel="solve ms per episode", ylabel="share of solves below")
        logarithmic(ax.xaxis)

    drawn = [partial(draw, *own) for own in styles_by_env(run, times).items()]
    return Plot("solve-times", "Solve times", drawn, "Distribution of solve times")


def scaling(run: Run, performance: pa.Table) -> list[Plot]:
    """One for each back end and device."""
    figures: dict[str, dict[str, list[dict[str, Any]]]] = {}
    for row in sorted(performance.to_pylist(), key=lambda row: row["nodes"] or 0):
        cluster = run.points[row["point"]]["config"].get("cluster", {})
        if row["nodes"]:
            label = ", ".join([row["method"], *(f"{k} {v}" for k, v in cluster.items())])
            series = figures.setdefault(f"{row['backend']} on {row['device']}", {})
            series.setdefault(label + run.tag_of(row["point"]), []).append(row)
    return [
        Plot(
            "scaling" + f"-{k + 1}" * (k > 0),
            f"Scaling: {title}",
            [partial(_scaling, series, key) for key in _SCALING_PANELS],
            "Throughput, solve time, iterations, compile time, memory and parallel efficiency by "
            "tree size",
        )
        for k, (title, series) in enumerate(figures.items())
    ]


def _scaling(series: dict[str, list[dict[str, Any]]], key: str, ax: Any) -> None:
    for k, (label, rows) in enumerate(series.items()):
        rows = [row for row in rows if row[key]]
        nodes, values = [row["nodes"] for row in rows], np.array([row[key] for row in rows])
        ax.plot(nodes, values, "o-", color=f"C{k}", label=label, markersize=3)
        for ends in _WHISKERS.get(key, ()):
            low, high = (np.array([row[end] for row in rows], float) for end in ends)
            reach = [values - np.maximum(low, values / 10), high - values]
            ax.errorbar(nodes, values, reach, fmt="none", color=f"C{k}", capsize=3, alpha=0.5)
    ax.set(title=_SCALING_PANELS[key], xlabel="nodes")
    logarithmic(ax.xaxis, 2)
    if key in ("replans_per_s", "solve_ms_p50"):
        logarithmic(ax.yaxis)
    else:
        ax.set_ylim(0, 1.1 * ax.get_ylim()[1])


def styles_by_env(run: Run, points: Container[str]) -> dict[str, Styles]:
    """A colour and a label for each of those points. The settings along a frontier share both."""
    colours, curves, labels = colours_of(run), run.domain.curves_of(run), set[str]()
    styles: dict[str, Styles] = {}
    for point in (point for point in run.points if point in points):
        label = curves.get(point) or run.short(point)
        if label in labels or len(labels) < _MOST_SERIES:
            labels.add(label)
            # A legend leaves out a label that begins with an underscore.
            style = {"label": f" {label[:70]}", "color": colours[point]}
            styles.setdefault(run.points[point]["config"]["env"]["name"], {})[point] = style
    return styles
