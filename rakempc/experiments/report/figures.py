"""The report's figures."""

from typing import Any

import numpy as np
import pyarrow as pa

from rakempc.experiments.data.results import Run, grouped
from rakempc.experiments.report.plotting import data_uri, logarithmic, panels, shared_legend

_MOST_SERIES = 40
_SCALING_PANELS = {
    "replans_per_s": "replans per second",
    "solve_ms_p50": "solve ms per batch: p50, whiskers to p95 and p99",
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


def solve_times(run: Run) -> str:
    steps = grouped(run.steps(["point", "env", "solve_ms", "batch"]), ["point", "env"])
    order = {name: k for k, name in enumerate(run.points)}
    by_env = styles_by_env(sorted(steps, key=lambda key: order[key[0]]))
    levels = np.linspace(0, 1, 401)
    with panels(len(by_env)) as (figure, axes):
        for ax, (env, series) in zip(axes, by_env.items(), strict=True):
            for point, style in series.items():
                times = (
                    steps[point, env]["solve_ms"].to_numpy() / steps[point, env]["batch"].to_numpy()
                )
                ax.plot(np.quantile(times, levels), levels, **style)
            ax.set(title=env, xlabel="solve ms per episode", ylabel="share of solves below")
            logarithmic(ax.xaxis)
        shared_legend(figure)
        return data_uri(figure)


def scaling(run: Run, performance: pa.Table) -> list[tuple[str, str]]:
    """A title and a figure for each back end and device."""
    figures: dict[str, dict[str, list[dict[str, Any]]]] = {}
    for row in sorted(performance.to_pylist(), key=lambda row: row["nodes"] or 0):
        cluster = run.points[row["point"]]["config"].get("cluster", {})
        if row["nodes"]:
            label = ", ".join([row["method"], *(f"{k} {v}" for k, v in cluster.items())])
            series = figures.setdefault(f"{row['backend']} on {row['device']}", {})
            series.setdefault(label, []).append(row)
    return [(title, _scaling(series)) for title, series in figures.items()]


def _scaling(series: dict[str, list[dict[str, Any]]]) -> str:
    with panels(len(_SCALING_PANELS)) as (figure, axes):
        for ax, (key, title) in zip(axes, _SCALING_PANELS.items(), strict=True):
            for k, (label, rows) in enumerate(series.items()):
                rows = [row for row in rows if row[key]]
                nodes = [row["nodes"] for row in rows]
                values = np.array([row[key] for row in rows])
                ax.plot(nodes, values, "o-", color=f"C{k}", label=label, markersize=3)
                for ends in _WHISKERS.get(key, ()):
                    low, high = (np.array([row[end] for row in rows], float) for end in ends)
                    reach = [values - np.maximum(low, values / 10), high - values]
                    ax.errorbar(
                        nodes, values, reach, fmt="none", color=f"C{k}", capsize=3, alpha=0.5
                    )
            ax.set(title=title, xlabel="nodes")
            logarithmic(ax.xaxis, 2)
            if key in ("replans_per_s", "solve_ms_p50"):
                logarithmic(ax.yaxis)
            else:
                ax.set_ylim(0, 1.1 * ax.get_ylim()[1])
        shared_legend(figure)
        return data_uri(figure)


def styles_by_env(points: list[Any]) -> dict[str, dict[str, dict[str, str]]]:
    """A colour and label for each point, the same for its counterparts in other environments."""
    colours: dict[str, str] = {}
    styles: dict[str, dict[str, dict[str, str]]] = {}
    for point, env in points:
        label = point.removeprefix(f"{env}-")
        if label in colours or len(colours) < _MOST_SERIES:
            colour = colours.setdefault(label, f"C{len(colours)}")
            styles.setdefault(env, {})[point] = {"label": f" {label[:70]}", "color": colour}
    return styles
