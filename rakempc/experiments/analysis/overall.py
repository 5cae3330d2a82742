"""One figure for two policies that meet in several envs, each of which counts alike."""

from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from rakempc.experiments.analysis import evidence, intervals
from rakempc.experiments.analysis.statistics import episodes_for, errored_in, rivals, values_of
from rakempc.experiments.data.results import Run, as_run, grouped


def meetings(run: Run) -> dict[tuple[str, str], list[tuple[str, str]]]:
    """The pairs of points, by their names without the env. Only those that meet in several."""

    def short(point: str) -> str:
        name = run.study_of(point) or point
        return name.removeprefix(f"{run.points[point]['config']['env']['name']}-")

    found: dict[tuple[str, str], list[tuple[str, str]]] = {}
    for point, baseline in rivals(run):
        found.setdefault((short(point), short(baseline)), []).append((point, baseline))
    return {names: pairs for names, pairs in found.items() if len(pairs) > 1}


def relative(run: Run | str | Path, metric: str, comparisons: int = 1) -> list[dict[str, Any]]:
    """For each of the `meetings`: by what share the first one's mean lies above the baseline's, on
    average over the envs. Nothing is established on seeds with errors."""
    run, confidence = as_run(run), evidence.confidence_for(comparisons)
    groups, rows = grouped(episodes_for(run, [metric]), ["point"]), []
    for (policy, baseline), pairs in meetings(run).items():
        present = (pair for pair in pairs if all((point,) in groups for point in pair))
        ratios = (_ratio(metric, *(groups[point,] for point in pair)) for pair in present)
        if len(found := list(filter(None, ratios))) < 2:
            continue
        shares, seeds, pulls, errors = zip(*found, strict=True)
        # Envs may draw alike from one seed, so its pulls are added before they are squared.
        whose = np.unique(np.concatenate(seeds), return_inverse=True)[1]
        pull, count = np.bincount(whose, np.concatenate(pulls)) / len(found), min(map(len, seeds))
        deviations = pull * np.sqrt(count * len(pull))
        interval = intervals.around(float(np.mean(shares)) - 1, deviations, count, confidence)
        row = {"policy": policy, "baseline": baseline, "envs": len(found), "n": count}
        row |= interval._asdict() | evidence.evidence(interval, count, confidence)
        is_established = bool(row["established"] and not sum(errors))
        rows.append(row | {"errors": sum(errors), "established": is_established})
    return rows


def _ratio(metric: str, *tables: pa.Table) -> tuple[float, np.ndarray, np.ndarray, int] | None:
    """Of two means. Also their common seeds, how far each moves it, and how many have an error."""
    seeds = [values_of(table, "seed") for table in tables]
    common, *places = np.intersect1d(seeds[0], seeds[1], return_indices=True)
    ours, theirs = (table.take(own) for table, own in zip(tables, places, strict=True))
    values, weights = (
        np.stack([values_of(t, n) for t in (ours, theirs)]) for n in (metric, "weight")
    )
    known = ~np.isnan(values).any(0)
    values, weights = values[:, known], weights[:, known]
    if not known.any() or not (means := np.average(values, 1, weights))[1] > 0:
        return None
    pulls = weights / weights.sum(1)[:, None] * (values - means[:, None]) / means[1]
    ratio, errors = means[0] / means[1], (errored_in(ours) | errored_in(theirs)).sum()
    return ratio, common[known], pulls[0] - ratio * pulls[1], int(errors)
