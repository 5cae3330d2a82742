"""Summaries of a run as Arrow tables, with one row per point and metric.

An episode that ended in an error is not left out: it counts as each Metric says.
Every figure uses the episodes' weights.
"""

import json
from collections import Counter
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from rakempc import moved
from rakempc.experiments.analysis import evidence, intervals, weighted
from rakempc.experiments.config.groups import nearest
from rakempc.experiments.config.keys import lookup
from rakempc.experiments.data.results import Run, as_run, grouped
from rakempc.experiments.metric import ERROR, HIGHER, RATE, WORST, Metric
from rakempc.platform.errors import Refusal

__getattr__ = partial(moved.attribute, __name__)
_ESTIMATE = {
    "metric": pa.string(),
    "n": pa.int64(),
    **dict.fromkeys(intervals.Interval._fields, pa.float64()),
    "ess": pa.float64(),
}
_ERRORED = "_errored"
_POINT = dict.fromkeys(("point", "env", "policy"), pa.string())


def summary(
    run: Run | str | Path, metrics: Sequence[str] | None = None, by: str | None = None
) -> pa.Table:
    """With 95% intervals. An end that the episodes cannot support is infinite.

    `by` splits each point by a fact of the hidden truth, such as "wet". `ess` is the effective
    sample size, and `events` that of the episodes in which a rate's event happened. For a rare
    one under importance sampling, `high_if_trusted` takes the proposal to have missed no cause.
    """
    run = as_run(run)
    metrics = metrics or list(run.metrics)
    if by and "truth" not in run.domain.episodes.names:
        raise ValueError(f"the episodes of {run} have no hidden truth to split them by")
    table = episodes_for(run, metrics, ["truth"] if by else [])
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
        for metric in (run.metrics[name] for name in metrics):
            values, weights = _known(group, metric)
            row = _row(metric, weights, _interval(metric, values, weights, is_whole=not by))
            events = weighted.effective(values * weights) if metric.kind == RATE else None
            if metric.is_rare and not by and (weights != 1).any():
                row["high_if_trusted"] = weighted.rate(values, weights, trusting=True).high
            rows.append(dict(zip(keys, label, strict=True)) | row | {"events": events})
    types = {key: table.schema.field(key).type for key in keys}
    return pa.Table.from_pylist(
        rows,
        pa.schema(types | _ESTIMATE | dict.fromkeys(("events", "high_if_trusted"), pa.float64())),
    )


def estimates(run: Run, metrics: Sequence[str]) -> dict[str, dict[str, float]]:
    """As in `summary`, by point and metric, but without the time that intervals take."""

    def estimate(episodes: pa.Table, metric: Metric) -> float:
        values, weights = _known(episodes, metric)
        if not len(values) or metric.tail:
            return _interval(metric, values, weights).estimate
        return float(weights @ values / (len(values) if metric.is_rare else weights.sum()))

    return {
        point: {name: estimate(episodes, run.metrics[name]) for name in metrics}
        for (point,), episodes in grouped(episodes_for(run, metrics), ["point"]).items()
    }


def paired(
    run: Run | str | Path,
    pairs: Sequence[tuple[str, str]] | None = None,
    metrics: Sequence[str] | None = None,
    comparisons: int = 1,
) -> pa.Table:
    """`point` minus `baseline` on their common seeds. The default pairs are `rivals(run)`, and
    the default metrics the domain's main ones and the user's.

    The intervals are wide enough for that many `comparisons` to hold together. If a difference
    is not `established`, about `needed` episodes would settle it. A difference is established only
    if it also holds with the seeds that have `errors` counted against it. `scale` is the larger of
    the two figures. `established_if_trusted` takes a proposal to have missed no way to fail.
    Points of two runs that share less than half their seeds are compared on all, and not `paired`.
    """
    run, confidence = as_run(run), evidence.confidence_for(comparisons)
    metrics = [*run.domain.outline.paired, *run.columns.metrics] if metrics is None else metrics
    groups, rows = grouped(episodes_for(run, metrics), ["point"]), []
    if tails := [name for name in metrics if run.metrics[name].tail]:
        raise ValueError(f"{tails[0]} is a quantile, which has no value per seed to pair")
    for point, baseline in rivals(run) if pairs is None else pairs:
        if unknown := {point, baseline} - set(run.points):
            raise ValueError(f"{run} has no point {unknown.pop()!r}")
        if (point,) not in groups or (baseline,) not in groups:
            continue
        ours, theirs = groups[point,], groups[baseline,]
        _, i, j = np.intersect1d(
            ours["seed"].to_numpy(), theirs["seed"].to_numpy(), return_indices=True
        )
        is_paired = 2 * len(i) >= min(len(ours), len(theirs)) or len(run.members) == 1
        for metric in (run.metrics[name] for name in metrics):
            if is_paired:
                values, weights, errored = (
                    np.stack([values_of(ours, name)[i], values_of(theirs, name)[j]])
                    for name in (metric.name, "weight", _ERRORED)
                )
                row = _compared(metric, values, weights, errored, confidence)
            else:  # without the few seeds that they share, the two are independent
                own = theirs.take(np.delete(np.arange(len(theirs)), j))
                row = _unpaired(metric, ours, own, confidence)
            rows.append({"point": point, "baseline": baseline, "paired": is_paired} | row)
    more = {"errors": pa.int64(), "scale": pa.float64(), "established_if_trusted": pa.bool_()}
    more["paired"], names = pa.bool_(), {"point": pa.string(), "baseline": pa.string()}
    return pa.Table.from_pylist(rows, pa.schema(names | _ESTIMATE | evidence.COLUMNS | more))


def rivals(run: Run) -> list[tuple[str, str]]:
    """Among points with the same env: the domain's leader, or else the first, against the rest.

    Where several policies ran under several settings, only those with equal settings meet.
    Options and parts are what is being compared, and do not count as settings. Tuned policies
    meet whatever their settings, unless one has several: then their frontiers are compared.
    Of several runs, each has its own pairs, and then they meet each other.
    """
    if len(run.members) > 1:
        own = [(a + tag, b + tag) for tag, member in run.members.items() for a, b in rivals(member)]
        return _across_runs(run) + own
    several_policies = len({entry["config"]["policy"]["name"] for entry in run.points.values()}) > 1
    contests: dict[str, list[str]] = {}
    winners, outline = Counter(map(run.study_of, run.points)), run.domain.outline
    for name, entry in run.points.items():
        config = entry["config"]
        swept = {key: lookup(config, key) for key in run.swept if key.startswith(outline.settings)}
        settings = {**config, "policy": swept}
        is_free = any(winners) or not several_policies
        common = json.dumps(config["env"] if is_free else settings, sort_keys=True)
        if not (study := run.study_of(name)) or winners[study] == 1:
            contests.setdefault(common, []).append(name)
    pairs = []
    for names in contests.values():
        policies = [run.points[name]["config"]["policy"]["name"] for name in names]
        leader = names[policies.index(outline.leader) if outline.leader in policies else 0]
        pairs += [(leader, name) for name in names if name != leader]
    return pairs


def same_env(run: Run, first: str, second: str) -> bool:
    """Whether a seed gives both points the same episode. Scenario files may have moved."""
    entries = run.points[first], run.points[second]
    ours, theirs = (e["config"]["env"] | ({"path": None} if "files" in e else {}) for e in entries)
    files = [dict(entry.get("files", {}).values()) for entry in entries]  # digests by seed
    return ours == theirs and all(files[0][s] == files[1][s] for s in files[0].keys() & files[1])


def _across_runs(run: Run) -> list[tuple[str, str]]:
    """A point meets its namesake in the first run that has one. Else it meets the leader of the
    first run that has its env."""
    pairs, earlier, leader = [], list[str](), run.domain.outline.leader
    for tag, member in run.members.items():
        for name in member.points:
            alike = [point for point in earlier if same_env(run, point, name + tag)]
            namesakes = [point for point in alike if run.source_of(point)[1] == name]
            leaders = [p for p in alike if run.points[p]["config"]["policy"]["name"] == leader]
            pairs += [(point, name + tag) for point in (namesakes or leaders or alike)[:1]]
        earlier += [name + tag for name in member.points]
    return pairs


def episodes_for(run: Run, metrics: Sequence[str], extra: Sequence[str] = ()) -> pa.Table:
    """With each metric's column as numbers, also where an episode failed to run."""
    for name in metrics:
        if name not in run.metrics:
            raise ValueError(f"unknown metric {name!r}; did you mean {nearest(name, run.metrics)}?")
    wanted = [run.metrics[name] for name in dict.fromkeys(metrics)]
    stored = list(dict.fromkeys(name for m in wanted for name in m.any_of or [m.column]))
    # Sorted, so that the bootstrap does not depend on the order in which episodes finished.
    episodes = run.episodes([*_POINT, "seed", "error", "weight", *stored, *extra]).sort_by("seed")
    if strays := set(episodes["point"].unique().to_pylist()) - set(run.points):
        raise Refusal(f"{run} holds episodes of {strays.pop()}, a point that its manifest lacks")
    errored = pc.is_valid(episodes["error"]).to_numpy()
    for name in stored:
        metric = run.metrics[name]
        values = errored if metric is ERROR else episodes[name].cast(pa.float64()).to_numpy()
        values = np.where(errored, _if_error(run, metric, episodes["point"], values), values)
        episodes = episodes.set_column(episodes.column_names.index(name), name, pa.array(values))
    for metric in (metric for metric in wanted if metric.any_of):
        either = np.max([values_of(episodes, name) for name in metric.any_of], 0)
        episodes = episodes.append_column(metric.name, pa.array(either))
    return episodes.append_column(_ERRORED, pa.array(errored))


def errored_in(episodes: pa.Table) -> np.ndarray:
    """Of a table from `episodes_for`."""
    return values_of(episodes, _ERRORED)


def values_of(episodes: pa.Table, column: str) -> np.ndarray:
    """Of a table from `episodes_for`. NaN where an episode has none."""
    return episodes[column].to_numpy()


def _if_error(run: Run, metric: Metric, points: pa.ChunkedArray, values: np.ndarray) -> Any:
    if metric.if_error != WORST:
        return np.nan if metric.if_error is None else metric.if_error
    envs = [json.dumps(entry["config"]["env"], sort_keys=True) for entry in run.points.values()]
    point = pc.index_in(points, pa.array(list(run.points)))
    env, worst = np.unique(envs, return_inverse=True)[1][point], np.full(len(envs), np.nan)
    (np.fmin if metric.better == HIGHER else np.fmax).at(worst, env, values)
    if not (key := metric.least_if_error) or not run.has(metric.name):
        return worst[env]
    least = np.array([lookup(entry["config"], key) for entry in run.points.values()])
    return np.fmax(worst[env], least[point])


def _known(episodes: pa.Table, metric: Metric) -> tuple[np.ndarray, np.ndarray]:
    values = values_of(episodes, metric.column)
    return values[~np.isnan(values)], values_of(episodes, "weight")[~np.isnan(values)]


def _interval(
    metric: Metric, values: np.ndarray, weights: np.ndarray, is_whole: bool = True
) -> intervals.Interval:
    """Unless the episodes are a whole point's, their weights do not average one."""
    is_plain = (weights == 1).all()
    if metric.tail:
        level = metric.tail[1]
        return (
            intervals.quantile(values, level)
            if is_plain
            else weighted.quantile(values, weights, level)
        )
    if metric.kind != RATE:
        return intervals.mean(values) if is_plain else weighted.mean(values, weights)
    if is_plain:
        return intervals.wilson(values)
    if metric.is_rare:
        return (weighted.rate if is_whole else weighted.rate_within)(values, weights)
    return weighted.share(values, weights)


def _compared(
    metric: Metric, values: np.ndarray, weights: np.ndarray, errored: np.ndarray, confidence: float
) -> dict[str, Any]:
    """Each array is (2, seeds)."""
    known = ~np.isnan(values).any(0)
    own = values[:, known], weights[:, known]
    interval = _difference(metric, *own, confidence)
    row = _row(metric, min(own[1], key=weighted.effective), interval)
    row |= evidence.evidence(interval, row["n"], confidence)
    row |= {"errors": int(errored.any(0).sum()), "established_if_trusted": row["established"]}
    if metric.is_rare and (weights != 1).any():
        trusted = weighted.paired_rates(*own, confidence, trusting=True)
        row["established_if_trusted"] = trusted.low > 0 or trusted.high < 0
    if row["errors"] and metric is not ERROR and row["established_if_trusted"]:
        # Nobody knows what those would have come to, so each takes the least helpful value.
        sign = np.sign(interval.estimate)
        seen = (0, 1) if metric.kind == RATE else (np.nanmin(values), np.nanmax(values))
        worst = np.where(errored, np.array(seen if sign > 0 else seen[::-1])[:, None], values)
        known = ~np.isnan(worst).any(0)
        _, low, high = _difference(metric, worst[:, known], weights[:, known], confidence)
        if not min(sign * low, sign * high) > 0:
            row |= {"established": False, "established_if_trusted": False, "needed": None}
    if row["n"]:
        row["scale"] = abs(np.average(own[0], 1, own[1])).max()
    return row


def _unpaired(
    metric: Metric, ours: pa.Table, theirs: pa.Table, confidence: float
) -> dict[str, Any]:
    samples = [_known(table, metric) for table in (ours, theirs)]
    first, second = (_interval(metric, *sample) for sample in samples)
    interval = intervals.independent_difference(first, second, confidence)
    row = _row(metric, min((weights for _, weights in samples), key=weighted.effective), interval)
    row |= evidence.evidence(interval, row["n"], confidence)
    errors = int(errored_in(ours).sum() + errored_in(theirs).sum())
    row["established"] &= not errors or metric is ERROR
    scale = max(abs(first.estimate), abs(second.estimate)) if row["n"] else None
    return row | {"errors": errors, "scale": scale, "established_if_trusted": row["established"]}


def _difference(
    metric: Metric, values: np.ndarray, weights: np.ndarray, confidence: float
) -> intervals.Interval:
    if metric.kind == RATE and (weights == 1).all():
        return intervals.paired_rates(values[0], values[1], confidence)
    if metric.kind == RATE:
        mass = 1 if metric.is_rare or not weights.size else weights.mean(1)[:, None]
        return weighted.paired_rates(values, weights / mass, confidence)
    if values.shape[1] > 1 and np.array_equal(*values) and np.array_equal(*weights):
        return intervals.Interval(0.0, 0.0, 0.0)
    return weighted.paired_means(values, weights, confidence)


def _row(metric: Metric, weights: np.ndarray, interval: intervals.Interval) -> dict[str, Any]:
    ends = {name: None if np.isnan(v) else v for name, v in interval._asdict().items()}
    return {"metric": metric.name, "n": len(weights), **ends, "ess": weighted.effective(weights)}
