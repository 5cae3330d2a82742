"""An episode up to some steps, with the trees planned there, as a figure one column wide."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from rakempc.experiments.report.stills import COLUMN, for_a_column, saved

_PANEL = 0.95  # inches
_MOST_PANELS = 8


def still(episodes: Sequence[dict[str, Any]], steps: Sequence[int], form: str) -> bytes:
    """Of episodes as `showing` gives them. By default at the middle step. If any has no plans, it
    shows what was logged."""
    steps, has_plans = steps or [episodes[0]["steps"] // 2], all(e["plans"] for e in episodes)
    first = episodes[0]
    names = [e["name"] for e in first["plans"]["entries"]] if has_plans else dict(first["series"])
    names = list(names)[:_MOST_PANELS]
    with for_a_column():
        figure = Figure((COLUMN, _PANEL * len(names) + 0.6), layout="constrained")
        axes = figure.subplots(len(names), sharex=True, squeeze=False)[:, 0]
        for ax, name in zip(axes, names, strict=True):
            for episode in episodes:
                (_planned if has_plans else _logged)(ax, episode, name, steps)
            for step in steps:
                ax.axvline(step, color="#8a939c", lw=0.6)
            ax.set_title(name, loc="left", pad=2)
        axes[-1].set_xlabel("step" + ". Thin lines are planned branches" * has_plans)
        figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center")
        return saved(figure, form)


def _logged(ax: Any, episode: dict[str, Any], name: str, _: Sequence[int]) -> None:
    values = np.array(dict(episode["series"]).get(name, []), float)
    ax.plot(values, color=episode["colour"], lw=1.2, label=f" {episode['title'][:55]}")


def _planned(ax: Any, episode: dict[str, Any], name: str, steps: Sequence[int]) -> None:
    plans, colour = episode["plans"], episode["colour"]
    for entry in (entry for entry in plans["entries"] if entry["name"] == name):
        past = np.array(plans["steps"]) <= max(steps)
        taken = np.array(plans["steps"])[past], np.array(entry["taken"], float)[past]
        ax.plot(*taken, color=colour, lw=1.5, label=f" {episode['title'][:55]}")
        parents, stage = np.array(plans["parent"]), np.array(plans["stage"])
        edges = np.c_[parents, np.arange(len(parents))][parents >= 0]
        for index in np.searchsorted(plans["kept"], steps, "right").clip(min=1) - 1:
            times = plans["kept"][index] + stage - (entry["is_control"] and plans["on_edges"])
            points = np.c_[times, np.array(entry["trees"][index], float)]
            weight = np.sqrt(np.array(plans["probability"][index], float)[edges[:, 1]].clip(0, 1))
            lines = LineCollection(points[edges], color=colour, lw=0.3 + 0.7 * weight, alpha=0.6)
            ax.add_collection(lines)
    ax.autoscale_view()
