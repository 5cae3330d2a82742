"""One self-contained HTML page about a run."""

import shlex
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jinja2
import pyarrow.compute as pc

from rakempc.experiments.analysis import frontiers
from rakempc.experiments.analysis.performance import performance
from rakempc.experiments.analysis.statistics import paired, rivals, summary
from rakempc.experiments.data.results import Run, as_run
from rakempc.experiments.report import figures, sentences, tables, winners
from rakempc.experiments.report.frontier_figure import frontier_figure
from rakempc.platform.errors import Refusal

_WORST_PER_POINT = 3
_MOST_WORST = 60
# From the worst down.
_EVENTS = {
    "at_fault": "at-fault collision",
    "collided": "collision, not at fault",
    "off_road": "left the road",
}


def write_report(
    run: Run | str | Path, output: str | Path | None = None, at: Sequence[float] | None = None
) -> str:
    """Write the page, by default as report.html in the run folder, and return where it is.

    Frontiers are compared `at` these collision rates, or else at the lowest that they allow.
    """
    run = as_run(run)
    return run.save("report.html", render(run, at).encode(), output)


def completeness(run: Run) -> str | None:
    """A sentence if the run is partial."""
    if (finished := run.finished) >= run.planned:
        return None
    return (
        f"This run is partial: {finished} of {run.planned} episodes are there. "
        "Rerun its command to finish it."
    )


def mixed_versions(run: Run) -> list[str]:
    """A sentence for each point whose episodes were not all driven by the same code."""
    pairs = (
        run.episodes(["point", "version"]).group_by("point").aggregate([("version", "distinct")])
    )
    return sorted(
        f"{row['point']} mixes episodes driven by versions {' and '.join(sorted(versions))}."
        for row in pairs.to_pylist()
        if len(versions := row["version_distinct"]) > 1
    )


def render(run: Run, at: Sequence[float] | None = None) -> str:
    outcomes = summary(run, list(tables.TITLES))
    costs = performance(run)
    if not len(outcomes) and "tuning" in run.manifest:
        raise Refusal(f"{run} is a search that has not yet run its winners; rerun its command")
    if not len(outcomes):
        raise Refusal(
            f"{run} is a partial run with none of its {run.planned} episodes yet; rerun its command"
        )
    has_trees = costs["nodes"].null_count < len(costs)
    benchmark = has_trees and run.is_benchmark
    contests, asked = frontiers.contests(run), list(frontiers.questions(run, at))
    if at and not asked:
        raise Refusal(f"--at: {run} has no two policies of which one ran under several settings")
    pairs = [] if benchmark else rivals(run)
    comparisons = 2 * len(pairs) + len(asked)
    verdicts = sentences.verdicts(paired(run, pairs, comparisons=comparisons))
    if not (verdicts or asked or benchmark):
        verdicts = sentences.lone_verdicts(outcomes)
    pages = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__, "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
    )
    return pages.get_template("page.html").render(
        title=run.manifest.get("label") or str(run),
        partial=completeness(run),
        mixed=mixed_versions(run),
        oracle=run.oracle_notice,
        errors=run.errors,
        thin=sentences.thin_samples(outcomes),
        is_weighted="proposals" in run.manifest,
        is_search="trials_of" in run.manifest,
        tuned=winners.winners_grid(run),
        leads=sentences.at_equal_safety(frontiers.answers(asked, comparisons)),
        verdicts=verdicts,
        comparisons=comparisons,
        frontiers=[frontier_figure(contests, m) for m in ("collided", "comfortable") if contests],
        scaling=figures.scaling(run, costs) if benchmark else None,
        throughput=tables.throughput(costs) if run.is_benchmark else None,
        outcomes=tables.outcomes(outcomes),
        tradeoff=None if benchmark or contests else figures.safety_against_progress(outcomes),
        solve_times=figures.solve_times(run) if len(costs) and not benchmark else None,
        costs=tables.costs(costs),
        worst=_worst(run),
        packages=run.manifest.get("packages", {}),
        devices=sorted(filter(None, run.episodes(["device"])["device"].unique().to_pylist())),
    )


def _worst(run: Run) -> list[dict[str, Any]]:
    episodes = run.episodes(["point", "seed", "error", "min_gap", "scenario", "truth", *_EVENTS])
    episodes = episodes.append_column("errored", pc.is_valid(episodes["error"]))
    order = [(key, "descending") for key in ("errored", *_EVENTS)]
    episodes = episodes.sort_by([*order, ("min_gap", "ascending"), ("seed", "ascending")])
    rows = []
    for point in list(run.points)[: _MOST_WORST // _WORST_PER_POINT]:
        worst = episodes.filter(pc.field("point") == point).slice(0, _WORST_PER_POINT)
        for row in worst.to_pylist():
            gap = "no one near" if row["min_gap"] is None else f"least gap {row['min_gap']:.2f} m"
            events = [text for key, text in _EVENTS.items() if row[key]]
            row["event"] = row["error"] or [*events, gap][0]
            row["command"] = shlex.join(["rakempc", "replay", str(run), point, str(row["seed"])])
            rows.append(row)
    return rows
