"""Each policy's curve of collisions, or of comfort, against progress."""

from functools import cache, partial
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from rakempc.driving.analysis.frontiers import Contests, Settings, frontiers_of
from rakempc.driving.analysis.hull import Frontier
from rakempc.experiments.report.exhibits import Plot

_MOST_ENVS, _MOST_POLICIES = 12, 10
_LEVELS, _REPLICATES = 40, 600
_TICKS = np.array([0, 0.01, 0.03, 0.1, 0.3, 1, 2, 5, 10, 20, 50, 100])


class _Curve(NamedTuple):
    frontier: Frontier
    band: Any  # its own, remembered as a figure is drawn in several sizes
    colour: str


def frontier_figure(contests: Contests, colours: dict[str, str], metric: str) -> Plot:
    """`colours` are by point."""

    def panel(env: str, policies: dict[str, Settings]) -> Any:
        curves = {
            name: _Curve(frontier, cache(frontier.band), colours[settings[0]["point"][0].as_py()])
            for name, settings in islice(policies.items(), _MOST_POLICIES)
            for frontier in frontiers_of([settings], metric, replicates=_REPLICATES)
        }
        return partial(_draw, env, curves, metric == "unsafe")

    what = "collisions" if metric == "unsafe" else "comfort"
    return Plot(
        f"frontiers-{what}",
        f"Frontiers of {what}",
        [panel(*own) for own in islice(contests.items(), _MOST_ENVS)],
        f"Each policy's {what} against its progress",
        "A dot is one setting. The curve is the most progress that a policy's settings, or a "
        "random choice between two, make at that rate or a better one. Bands are 95% intervals at "
        "each rate, and end where the seeds do not show that the policy keeps to it.",
        height=3.6,
    )


def _draw(env: str, drawn: dict[str, _Curve], collisions: bool, ax: Any) -> None:
    ax.set(title=env, xlabel="progress, m")
    if not (curves := {name: own.frontier for name, own in drawn.items()}):
        return

    def shown(risk: Any) -> Any:
        return 100 * risk if collisions else 100 * (1 - risk)

    reach = max(max(curve.risk.max(), curve.surely_reached) for curve in curves.values())
    top = min(1.2 * reach, 1) if collisions else 1
    grid = top * np.linspace(0, 1, _LEVELS) ** (2 if collisions else 1)
    least = min(curve.progress.min() for curve in curves.values())
    left = least - 0.1 * (max(curve.progress.max() for curve in curves.values()) - least) - 1
    for name, curve in curves.items():
        risks = np.union1d(grid, np.quantile(curve.risk, np.linspace(0, 1, 20), method="lower"))
        best, low, high = np.array([drawn[name].band(risk) for risk in risks]).T
        colour, is_bounded = drawn[name].colour, low > -np.inf
        ax.plot(np.where(best > -np.inf, best, np.nan), shown(risks), c=colour, label=f" {name}")
        ax.fill_betweenx(shown(risks), low, high, is_bounded, color=colour, alpha=0.13, linewidth=0)
        ax.plot(curve.progress, shown(curve.risk), "o", c=colour, markersize=3, clip_on=False)
    ax.set(xlim=(left, None), ylabel="comfortable, %", ylim=(0, 100))
    if collisions:  # on a root scale, which has room for both zero and many
        ax.set_yscale("function", functions=(lambda y: np.sqrt(np.maximum(y, 0)), np.square))
        ticks = _TICKS[(_TICKS == 0) | ((top <= 2 * _TICKS) & (100 * top >= _TICKS))]
        ax.set_yticks(ticks, [f"{tick:g}" for tick in ticks])
        ax.set(ylabel="collisions or road exits, %", ylim=(0, 100 * top))
