"""Each policy's trade of safety or comfort for progress, and who gets further at equal safety."""

import itertools
import json
from collections import Counter
from collections.abc import Iterator, Sequence
from functools import reduce
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from rakempc.driving.analysis.hull import Frontier, Outcomes
from rakempc.driving.config.parts import OURS
from rakempc.driving.metrics import METRICS
from rakempc.experiments.analysis import evidence
from rakempc.experiments.analysis.intervals import UNKNOWN, Interval
from rakempc.experiments.analysis.statistics import episodes_for, errored_in, values_of
from rakempc.experiments.config.keys import lookup
from rakempc.experiments.data.results import Run, as_run, grouped
from rakempc.experiments.metric import LOWER

_LADDER = [digit * 10.0**power for power in range(-6, 0) for digit in (1, 2, 5)] + [1.0]
_LEVELS = 3
_FEWEST_SEEDS = 10
_SCHEMA = pa.schema(
    dict.fromkeys(("env", "policy", "baseline"), pa.string())
    | dict.fromkeys(("settings", "baseline_settings", "n"), pa.int64())
    | dict.fromkeys(
        ("collisions", "riskiest", "baseline_riskiest", *Interval._fields), pa.float64()
    )
    | evidence.COLUMNS
    | {"errors": pa.int64()}
)

Settings = list[pa.Table]  # the episodes of each of a policy's points, sorted by seed
Contests = dict[str, dict[str, Settings]]


class Question(NamedTuple):
    """How much further does the first policy get than the second, at this collision rate?"""

    env: str
    names: tuple[str, str]
    frontiers: tuple[Frontier, Frontier]
    collisions: float  # and road exits
    errors: int = 0  # the seeds on which a setting of either has one
    without_errors: Sequence[Frontier] = ()  # the two on the other seeds, if those are enough


def contests(run: Run) -> Contests:
    """By env and policy, if some policy ran under several settings."""
    episodes = grouped(episodes_for(run, ["unsafe", "comfortable", "progress"]), ["point"])
    found: Contests = {}
    titles: dict[str, str] = {}
    for point, entry in run.points.items() if not run.is_benchmark else ():
        if len(episodes.get((point,), ())) >= _FEWEST_SEEDS:
            title = titles.setdefault(
                _setting(entry), _unused(_title(run, entry["config"]), titles)
            )
            found.setdefault(title, {}).setdefault(_name(run, point), []).append(episodes[point,])
    return found if any(map(_has_a_curve, found.values())) else {}


def curves(run: Run) -> dict[str, str]:
    """The policy of each point, if the run has frontiers."""
    names = {point: _name(run, point) for point in run.points}
    counts = Counter(
        (_setting(entry), names[point])
        for point, entry in run.points.items()
        if sum(stop - start for start, stop in entry["seeds"]) >= _FEWEST_SEEDS
    )
    return names if max(counts.values(), default=0) > 1 and not run.is_benchmark else {}


def frontiers_of(
    policies: Sequence[Settings], metric: str = "unsafe", **options: int
) -> list[Frontier]:
    """On the seeds that all have. Empty, if those are too few."""
    seeds = reduce(np.intersect1d, (t["seed"].to_numpy() for own in policies for t in own))
    if len(seeds) < _FEWEST_SEEDS:
        return []

    def frontier(settings: Settings) -> Frontier:
        tables = [t.take(np.searchsorted(t["seed"].to_numpy(), seeds)) for t in settings]
        events, progress, weights = (
            np.stack([values_of(table, name) for table in tables], 1)
            for name in (metric, "progress", "weight")
        )
        failed = events if METRICS[metric].better == LOWER else 1 - events
        return Frontier(Outcomes(failed, progress, weights), METRICS[metric].is_rare, **options)

    return list(map(frontier, policies))


def questions(found: Contests, at: Sequence[float] | None = None) -> Iterator[Question]:
    """`tree`, or else the first policy, against each of the rest. By default at the lowest round
    rates that both are shown to keep to."""
    for env, policies in found.items():
        leader = _leader(policies)
        for name in (name for name in policies if name != leader and _has_a_curve(policies)):
            if pair := frontiers_of([policies[leader], policies[name]]):
                both = policies[leader], policies[name]
                lost = np.unique(np.hstack([_seeds_with_errors(t) for own in both for t in own]))
                clean = [[t.filter(~np.isin(t["seed"], lost)) for t in own] for own in both]
                rest = len(lost), frontiers_of(clean) if len(lost) else ()
                for level in at or _levels(pair):
                    yield Question(env, (leader, name), (pair[0], pair[1]), level, *rest)


def answers(asked: Sequence[Question], comparisons: int) -> pa.Table:
    rows, confidence = [], evidence.confidence_for(comparisons)
    for env, names, (ours, theirs), level, errors, clean in asked:
        lead = ours.lead_over(theirs, level, confidence)
        lead = lead if np.isfinite(lead.estimate) else Interval(np.nan, np.nan, np.nan)
        facts: tuple[Any, ...] = env, *names, len(ours.risk), len(theirs.risk), ours.seeds, level
        facts += ours.riskiest, theirs.riskiest
        ends = (value if np.isfinite(value) else None for value in lead)
        row = dict(zip(_SCHEMA.names, (*facts, *ends), strict=False))
        row |= evidence.evidence(lead, ours.seeds, confidence) | {"errors": errors}
        if errors and row["established"]:  # it must not rest on them
            _, low, high = clean[0].lead_over(clean[1], level, confidence) if clean else UNKNOWN
            row["established"] = bool(low > 0 if lead.estimate > 0 else high < 0)
        rows.append(row)
    return pa.Table.from_pylist(rows, _SCHEMA)


def at_equal_safety(run: Run | str | Path, at: Sequence[float] | None = None) -> pa.Table:
    """The metres that `policy` gains on `baseline` at a rate of `collisions` or road exits, with
    paired intervals that hold together. Null where a policy may have no setting that is so safe.
    `riskiest` is the rate of its furthest setting, which may lie well below `collisions`."""
    asked = list(questions(contests(as_run(run)), at))
    return answers(asked, len(asked))


def nearest_settings(found: Contests) -> list[tuple[str, str]]:
    """For each two policies that are compared, the points of theirs that collide most alike."""

    def apart(pair: tuple[pa.Table, pa.Table]) -> float:
        ours, theirs = (np.mean(values_of(t, "unsafe") * values_of(t, "weight")) for t in pair)
        return float(abs(ours - theirs))

    pairs = [
        min(itertools.product(policies[_leader(policies)], settings), key=apart)
        for policies in found.values()
        for name, settings in policies.items()
        if name != _leader(policies)
    ]
    return [(ours["point"][0].as_py(), theirs["point"][0].as_py()) for ours, theirs in pairs]


def _seeds_with_errors(episodes: pa.Table) -> np.ndarray:
    return episodes["seed"].to_numpy()[errored_in(episodes)]


def _leader(policies: dict[str, Settings]) -> str:
    return min(policies, key=lambda name: (name.partition("@")[0] != "tree", "oracle" in name))


def _has_a_curve(policies: dict[str, Settings]) -> bool:
    return max(map(len, policies.values())) > 1


def _levels(pair: list[Frontier]) -> list[float]:
    lowest = max(frontier.surely_reached for frontier in pair)
    levels = [level for level in _LADDER if level >= lowest][:_LEVELS]
    riskiest = max(frontier.riskiest for frontier in pair)
    return levels[:1] + [level for last, level in itertools.pairwise(levels) if last < riskiest]


def _setting(entry: dict[str, Any]) -> str:
    config = entry["config"]
    return json.dumps([config["env"], config["sampling"], entry.get("files")], sort_keys=True)


def _name(run: Run, point: str) -> str:
    """A policy with another part is another policy, as is that of another run."""
    config = run.points[point]["config"]
    if study := run.study_of(point):
        return study.removeprefix(f"{config['env']['name']}-")
    policy = config["policy"]
    parts = [policy[role]["name"] for role, ours in OURS.items() if policy[role]["name"] != ours[0]]
    return "+".join([policy["name"], *parts, *policy["terms"]]) + run.tag_of(point)


def _title(run: Run, config: dict[str, Any]) -> str:
    keys = [key for key in run.swept if key.startswith(("env.", "sampling")) and key != "env.story"]
    return " ".join([config["env"]["name"], *(f"{key}={lookup(config, key)}" for key in keys)])


def _unused(title: str, titles: dict[str, str]) -> str:
    return f"{title} ({len(titles) + 1})" if title in titles.values() else title
