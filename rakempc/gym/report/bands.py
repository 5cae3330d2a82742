"""Each point's observations, actions and reward over time: their median, and the band around it."""

import warnings
from itertools import cycle
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from rakempc.experiments.data.results import Run, grouped
from rakempc.experiments.report.figures import styles_by_env
from rakempc.experiments.report.plotting import data_uri, panels, shared_legend
from rakempc.gym.report.series import series_in

MOST_ENVS, MOST_POINTS = 8, 6
_MOST_ROWS, _MOST_TIMES = 300_000, 400  # that are read of one point, and drawn
_DASHES = ("-", "--", ":")  # so that a median shows through one that lies on it
_LEVELS = (0.05, 0.5, 0.95)


class Bands(NamedTuple):
    env: str
    figure: str
    episodes: int  # the fewest that a point's band is of
    left_out: int  # points


def bands(run: Run) -> list[Bands]:
    ran = run.episodes(["point", "env", "seed", "steps", "part"], pc.field("error").is_null())
    episodes, order = grouped(ran.sort_by("seed"), ["point", "env"]), list(run.points)
    by_env = styles_by_env(sorted(episodes, key=lambda key: order.index(key[0])))
    found = []
    for env, styles in list(by_env.items())[:MOST_ENVS]:
        first = {point: _first(episodes[point, env]) for point in list(styles)[:MOST_POINTS]}
        curves = {point: _quantiles(run, point, own) for point, own in first.items()}
        names = list(dict.fromkeys(name for _, own in curves.values() for name in own))
        with panels(len(names), height=2.3) as (figure, axes):
            for ax, name in zip(axes, names, strict=True):
                for (point, (times, own)), dash in zip(curves.items(), cycle(_DASHES)):
                    if name in own:
                        low, middle, high = own[name]
                        colour = styles[point]["color"]
                        ax.fill_between(times, low, high, color=colour, alpha=0.18, linewidth=0)
                        ax.plot(
                            times, middle, dash if len(times) > 1 else ".", lw=1.3, **styles[point]
                        )
                ax.set(title=name, xlabel="step")
            shared_legend(figure)
            left_out = sum(key[1] == env for key in episodes) - len(first)
            found.append(Bands(env, data_uri(figure), min(map(len, first.values())), left_out))
    return found


def _first(episodes: pa.Table) -> pa.Table:
    return episodes[: max(np.searchsorted(episodes["steps"].to_numpy().cumsum(), _MOST_ROWS), 1)]


def _quantiles(
    run: Run, point: str, episodes: pa.Table
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Among the episodes that are still running at each step."""
    longest, seeds = pc.max(episodes["steps"]).as_py(), episodes["seed"].to_numpy()
    times = np.arange(0, longest, -(-longest // _MOST_TIMES))
    wanted = (pc.field("point") == point) & pc.field("seed").isin(seeds)
    columns = ["seed", "step", "reward", *run.columns.logged]
    steps = run.steps(columns, wanted & pc.field("step").isin(times))
    places = tuple(
        np.searchsorted(all_of, steps[name].to_numpy())
        for all_of, name in ((seeds, "seed"), (times, "step"))
    )
    found = {}
    for name, values in series_in(steps, run.columns.logged).items():
        grid = np.full((len(seeds), len(times)), np.nan)
        grid[places] = np.where(np.isfinite(values), values, np.nan)
        with warnings.catch_warnings(
            action="ignore", category=RuntimeWarning
        ):  # of a step with none
            found[name] = np.nanquantile(grid, _LEVELS, axis=0)
    return times, found
