"""Summaries of a run as Arrow tables, with one row per point and metric.

An episode that ended in an error is not left out: it counts as a collision with no progress.
"""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from rakempc.experiments import intervals
from rakempc.experiments.config.groups import nearest
from rakempc.experiments.config.keys import lookup
from rakempc.experiments.results import Run, as_run, grouped
from rakempc.platform.errors import Refusal

# Each with what an errored episode counts as; NaN where there is no worst value.
RATES = {
    "collided": 1,
    "at_fault": 1,
    "off_road": 0,
    "goal_reached": 0,
    "low_ttc": 1,
    "comfortable": 0,
    "error": 1,
    "nuplan_low_ttc": 1,
    "nuplan_comfortable": 0,
    "starts_in_collision": 0,
    "starts_off_road": 0,
}
MEANS = {
    "progress": 0,
    "mean_speed": 0,
    "min_gap": 0,
    "min_ttc": 0,
    "nuplan_min_ttc": 0,
    "cost": np.nan,
    "solver_failures": np.nan,
    "fallbacks": np.nan,
    "deadline_misses": np.nan,
}
TAILS = {
    "progress_p05": ("progress", 0.05),
    "min_gap_p05": ("min_gap", 0.05),
    "cost_p95": ("cost", 0.95),
}
_ESTIMATE = {
    "metric": pa.string(),
    "n": pa.int64(),
    **dict.fromkeys(intervals.Interval._fields, pa.float64()),
}
_SETTINGS = ("policy.alpha", "policy.weights", "policy.model")
_POINT = dict.fromkeys(("point", "env", "policy"), pa.string())


def summary(
    run: Run | str | Path, metrics: Sequence[str] | None = None, by: str | None = None
) -> pa.Table:
    """Wilson intervals for rates and bootstrap intervals for means and tails.

    `by` splits each point by a fact of the hidden truth, such as "wet".
    """
    run = as_run(run)
    metrics = metrics or [*RATES, *MEANS, *TAILS]
    table = _episodes(run, metrics, ["truth"] if by else [])
    keys = list(_POINT)
    if by:
        facts = [json.loads(text or "{}").get(by) for text in table["truth"].to_pylist()]
        if all(fact is None for fact in facts):
            raise ValueError(f"no episode of {run} has the truth {by!r}")
        table = table.append_column(by, pa.array(facts))
        keys = [*keys, by]
    rows = []
    order = {name: k for k, name in enumerate(run.points)}
    for label, group in sorted(
        grouped(table, keys).items(), key=lambda item: (order[item[0][0]], str(item[0]))
    ):
        for metric in metrics:
            values = _values(group, metric)
            values = values[~np.isnan(values)]
            if metric in TAILS:
                interval = intervals.quantile(values, TAILS[metric][1])
            else:
                interval = (
                    intervals.wilson(values) if metric in RATES else intervals.bootstrap(values)
                )
            rows.append(dict(zip(keys, label, strict=True)) | _row(metric, len(values), interval))
    return pa.Table.from_pylist(
        rows, pa.schema({key: table.schema.field(key).type for key in keys} | _ESTIMATE)
    )


def paired(
    run: Run | str | Path,
    pairs: Sequence[tuple[str, str]] | None = None,
    metrics: Sequence[str] = ("collided", "progress"),
) -> pa.Table:
    """`point` minus `baseline` on their common seeds. The default pairs are `rivals(run)`."""
    run = as_run(run)
    if tails := [metric for metric in metrics if metric in TAILS]:
        raise ValueError(f"{tails[0]} is a quantile, which has no value per seed to pair")
    groups, rows = grouped(_episodes(run, metrics), ["point"]), []
    for point, baseline in rivals(run) if pairs is None else pairs:
        if unknown := {point, baseline} - set(run.points):
            raise ValueError(f"{run} has no point {unknown.pop()!r}")
        if (point,) not in groups or (baseline,) not in groups:
            continue
        ours, theirs = groups[point,], groups[baseline,]
        _, i, j = np.intersect1d(
            ours["seed"].to_numpy(), theirs["seed"].to_numpy(), return_indices=True
        )
        for metric in metrics:
            first = _values(ours, metric)[i]
            second = _values(theirs, metric)[j]
            known = ~np.isnan(first - second)
            difference = (first - second)[known]
            interval = (
                intervals.paired_rates(first[known], second[known])
                if metric in RATES
                else intervals.bootstrap(difference)
            )
            rows.append(
                {"point": point, "baseline": baseline} | _row(metric, len(difference), interval)
            )
    return pa.Table.from_pylist(
        rows, pa.schema({"point": pa.string(), "baseline": pa.string()} | _ESTIMATE)
    )


def rivals(run: Run) -> list[tuple[str, str]]:
    """Among points with the same environment: `tree`, or else the first, against each of the rest.

    Where several policies ran under several settings, only those with equal settings meet.
    Options and parts are what is being compared, and do not count as settings.
    """
    several_policies = len({entry["config"]["policy"]["name"] for entry in run.points.values()}) > 1
    contests: dict[str, list[str]] = {}
    for name, entry in run.points.items():
        config = entry["config"]
        swept = {key: lookup(config, key) for key in run.swept if key.startswith(_SETTINGS)}
        settings = {**config, "policy": swept}
        common = json.dumps(settings if several_policies else config["env"])
        contests.setdefault(common, []).append(name)
    pairs = []
    for names in contests.values():
        leader = min(names, key=lambda name: run.points[name]["config"]["policy"]["name"] != "tree")
        pairs += [(leader, name) for name in names if name != leader]
    return pairs


def _episodes(run: Run, metrics: Sequence[str], extra: Sequence[str] = ()) -> pa.Table:
    for metric in metrics:
        if metric not in (known := {**RATES, **MEANS, **TAILS}):
            raise ValueError(f"unknown metric {metric!r}; did you mean {nearest(metric, known)}?")
    columns = [TAILS[metric][0] if metric in TAILS else metric for metric in metrics]
    # Sorted, so that the bootstrap does not depend on the order in which episodes finished.
    episodes = run.episodes([*_POINT, "seed", "error", *columns, *extra]).sort_by("seed")
    if strays := set(episodes["point"].unique().to_pylist()) - set(run.points):
        raise Refusal(f"{run} holds episodes of {strays.pop()}, a point that its manifest lacks")
    return episodes


def _values(episodes: pa.Table, metric: str) -> np.ndarray:
    column = TAILS[metric][0] if metric in TAILS else metric
    errored = pc.is_valid(episodes["error"]).to_numpy()
    if column == "error":
        return errored.astype(float)
    return np.where(
        errored, {**RATES, **MEANS}[column], episodes[column].cast(pa.float64()).to_numpy()
    )


def _row(metric: str, count: int, interval: intervals.Interval) -> dict[str, Any]:
    return {"metric": metric, "n": count} | {
        k: None if np.isnan(v) else v for k, v in interval._asdict().items()
    }
