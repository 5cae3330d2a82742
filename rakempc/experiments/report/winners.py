"""What a search chose, and whether that keeps to its limits on fresh seeds."""

from typing import Any

from rakempc.experiments.analysis.statistics import summary
from rakempc.experiments.data.results import Run
from rakempc.experiments.metric import Metric
from rakempc.experiments.report.tables import Grid, estimate


def winners_grid(run: Run) -> Grid:
    record = run.manifest.get("tuning", {})
    winners, goal = record.get("winners", {}), record.get("goal", {})
    limits = [
        (side, metric, limit)
        for side in ("at_most", "at_least")
        for metric, limit in goal.get(side, {}).items()
    ]
    fresh = summary(run, list({metric for _, metric, _ in limits})).to_pylist() if limits else []
    found = {(row["point"], row["metric"]): row for row in fresh}
    rows = [
        [
            (point, "" if winner["is_feasible"] else "no trial kept to the limits"),
            (" ".join(f"{k.removeprefix('policy.')}={v}" for k, v in winner["values"].items()), ""),
            *(
                _kept(found.get((point, m)), run.metrics[m], side, limit)
                for side, m, limit in limits
            ),
        ]
        for point, winner in winners.items()
    ]
    titles = [f"{metric} {side.replace('_', ' ')} {limit:g}" for side, metric, limit in limits]
    return Grid(["point", "settings", *titles], rows)


def failed_trials(run: Run) -> list[str]:
    """A sentence for each study that has any."""
    return [
        f"{len(causes)} trial(s) of {study} could not run, such as trial {number}: {cause}"
        for study, causes in run.manifest.get("tuning", {}).get("failed", {}).items()
        for number, cause in list(causes.items())[:1]
    ]


def _kept(row: dict[str, Any] | None, metric: Metric, side: str, limit: float) -> tuple[str, str]:
    if row is None or row["low"] is None:
        return "not established", ""
    is_below, is_above = row["high"] <= limit, row["low"] >= limit
    is_met = is_below if side == "at_most" else is_above
    verdict = "met" if is_met else "missed" if is_below or is_above else "not established"
    return verdict, " ".join(estimate(row, metric))
