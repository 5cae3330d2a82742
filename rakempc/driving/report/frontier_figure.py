"""Each policy's curve of collisions, or of comfort, against progress."""

from typing import Any

import numpy as np

from rakempc.driving.analysis.frontiers import Settings, frontiers_of
from rakempc.driving.analysis.hull import Frontier
from rakempc.experiments.report.plotting import data_uri, panels, shared_legend

_MOST_ENVS, _MOST_POLICIES = 12, 10
_LEVELS, _REPLICATES = 40, 600
_TICKS = np.array([0, 0.01, 0.03, 0.1, 0.3, 1, 2, 5, 10, 20, 50, 100])


def frontier_figure(contests: dict[str, dict[str, Settings]], metric: str) -> str:
    colours: dict[str, str] = {}
    with panels(min(len(contests), _MOST_ENVS), height=3.6) as (figure, axes):
        for ax, (env, policies) in zip(axes, contests.items(), strict=False):
            curves = {
                name: frontier
                for name, settings in list(policies.items())[:_MOST_POLICIES]
                for frontier in frontiers_of([settings], metric, replicates=_REPLICATES)
            }
            for name in curves:
                colours.setdefault(name, f"C{len(colours)}")
            ax.set(title=env, xlabel="progress, m")
            if curves:
                _draw(ax, curves, colours, metric == "unsafe")
        shared_legend(figure)
        return data_uri(figure)


def _draw(ax: Any, curves: dict[str, Frontier], colours: dict[str, str], collisions: bool) -> None:
    def shown(risk: Any) -> Any:
        return 100 * risk if collisions else 100 * (1 - risk)

    reach = max(max(curve.risk.max(), curve.surely_reached) for curve in curves.values())
    top = min(1.2 * reach, 1) if collisions else 1
    grid = top * np.linspace(0, 1, _LEVELS) ** (2 if collisions else 1)
    least = min(curve.progress.min() for curve in curves.values())
    left = least - 0.1 * (max(curve.progress.max() for curve in curves.values()) - least) - 1
    for name, curve in curves.items():
        risks = np.union1d(grid, np.quantile(curve.risk, np.linspace(0, 1, 20), method="lower"))
        best, low, high = np.array([curve.band(risk) for risk in risks]).T
        colour, is_bounded = colours[name], low > -np.inf
        ax.plot(np.where(best > -np.inf, best, np.nan), shown(risks), c=colour, label=f" {name}")
        ax.fill_betweenx(shown(risks), low, high, is_bounded, color=colour, alpha=0.13, linewidth=0)
        ax.plot(curve.progress, shown(curve.risk), "o", c=colour, markersize=3, clip_on=False)
    ax.set(xlim=(left, None), ylabel="comfortable, %", ylim=(0, 100))
    if collisions:  # on a root scale, which has room for both zero and many
        ax.set_yscale("function", functions=(lambda y: np.sqrt(np.maximum(y, 0)), np.square))
        ticks = _TICKS[(_TICKS == 0) | ((top <= 2 * _TICKS) & (100 * top >= _TICKS))]
        ax.set_yticks(ticks, [f"{tick:g}" for tick in ticks])
        ax.set(ylabel="collisions or road exits, %", ylim=(0, 100 * top))
