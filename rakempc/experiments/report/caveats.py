"""What a reader of a point's figures must know: its errors, its fallbacks, and the like."""

import pyarrow.compute as pc

from rakempc.experiments.analysis.statistics import estimates
from rakempc.experiments.data.results import Run
from rakempc.experiments.metric import ERROR

_NOTABLE_FALLBACKS = 0.01  # of a point's steps


def caveats(run: Run) -> dict[str, list[str]]:
    """For each point that has any, words that follow its name."""
    words = {ERROR.name: "ends in an error in {}", **dict(run.domain.outline.caveats)}
    shares = fallback_shares(run)
    found = {
        point: [words[name].format(percent(rate)) for name, rate in rates.items() if rate > 0]
        + [f"falls back at {percent(shares.get(point, 0))} of its steps"] * (point in shares)
        for point, rates in estimates(run, list(words)).items()
    }
    return {point: own for point, own in found.items() if own}


def fallback_shares(run: Run) -> dict[str, float]:
    """Of the steps, for the points in which that is notable."""
    ran = run.episodes(["point", "steps", "fallbacks"], pc.field("fallbacks").is_valid())
    sums = ran.group_by("point").aggregate([("steps", "sum"), ("fallbacks", "sum")]).to_pylist()
    shares = {row["point"]: row["fallbacks_sum"] / row["steps_sum"] for row in sums}
    return {
        point: shares[point] for point in run.points if shares.get(point, 0) >= _NOTABLE_FALLBACKS
    }


def percent(share: float) -> str:
    return f"{100 * share:.2g}%" if share < 0.1 else f"{100 * share:.0f}%"


def completeness(run: Run) -> str | None:
    """A sentence if the run is partial."""
    if (finished := run.finished) >= run.planned:
        return None
    return (
        f"This run is partial: {finished} of {run.planned} episodes are there. "
        "Rerun its command to finish it."
    )


def mixed_versions(run: Run) -> list[str]:
    """A sentence for each point whose episodes were not all run by the same code."""
    pairs = (
        run.episodes(["point", "version"]).group_by("point").aggregate([("version", "distinct")])
    )
    return sorted(
        f"{row['point']} mixes episodes run by versions {' and '.join(sorted(versions))}."
        for row in pairs.to_pylist()
        if len(versions := row["version_distinct"]) > 1
    )
