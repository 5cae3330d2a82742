"""Each point's observations, actions and reward over time: their median, and the band around it."""

import warnings
from functools import partial
from itertools import cycle, islice
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from rakempc.experiments.data.results import Run, grouped
from rakempc.experiments.report.exhibits import Plot
from rakempc.experiments.report.figures import Styles, styles_by_env
from rakempc.gym.report.series import series_in

MOST_ENVS, MOST_POINTS = 8, 6
_MOST_ROWS, _MOST_TIMES = 300_000, 400  # that are read of one point, and drawn
_DASHES = ("-", "--", ":")  # so that a median shows through one that lies on it
_LEVELS = (0.05, 0.5, 0.95)


def bands(run: Run) -> list[Plot]:
    """One for each env."""
    ran = run.episodes(["point", "seed", "steps", "part"], pc.field("error").is_null())
    episodes = {point: own for (point,), own in grouped(ran.sort_by("seed"), ["point"]).items()}
    by_env, found = styles_by_env(run, episodes), list[Plot]()
    for env, styles in islice(by_env.items(), MOST_ENVS):
        first = {point: _first(episodes[point]) for point in islice(styles, MOST_POINTS)}
        curves = {point: _quantiles(*run.source_of(point), own) for point, own in first.items()}
        names = dict.fromkeys(name for _, own in curves.values() for name in own)
        in_env = sum(run.points[point]["config"]["env"]["name"] == env for point in episodes)
        left_out = {"point(s)": in_env - len(first), "env(s)": len(by_env) - MOST_ENVS}
        fewest = min(map(len, first.values()))
        note = (
            "A line is the median of the episodes that are still running, and its band holds nine "
            f"in ten of them. From at least {fewest} episode(s) of each point."
        )
        note += "".join(f" {n} more {what} are not drawn." for what, n in left_out.items() if n > 0)
        found.append(
            Plot(
                "bands" + f"-{len(found) + 1}" * bool(found),
                "States and controls over time" + f": {env}" * (len(by_env) > 1),
                [partial(_draw, name, curves, styles) for name in names],
                f"The observations, actions and reward of {env} at each step, with their bands",
                note,
                height=2.3,
            )
        )
    return found


def _draw(name: str, curves: dict[str, Any], styles: Styles, ax: Any) -> None:
    for (point, (times, own)), dash in zip(curves.items(), cycle(_DASHES)):
        if name in own:
            low, middle, high = own[name]
            ax.fill_between(times, low, high, color=styles[point]["color"], alpha=0.18, linewidth=0)
            ax.plot(times, middle, dash if len(times) > 1 else ".", lw=1.3, **styles[point])
    ax.set(title=name, xlabel="step")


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
