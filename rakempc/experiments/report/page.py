"""One self-contained HTML page about a run."""

from collections.abc import Sequence
from itertools import zip_longest
from operator import itemgetter
from pathlib import Path
from typing import Any

from rakempc.experiments.analysis import frontiers
from rakempc.experiments.analysis.performance import performance
from rakempc.experiments.analysis.statistics import paired, rivals, summary
from rakempc.experiments.data.results import Run, as_run
from rakempc.experiments.replay.viewer import templates
from rakempc.experiments.report import figures, sentences, tables, winners
from rakempc.experiments.report.frontier_figure import frontier_figure
from rakempc.experiments.report.gallery import Gallery
from rakempc.experiments.report.notable import Notable, event_of, notable
from rakempc.experiments.report.verdict import CONTESTED, verdict
from rakempc.platform.errors import Refusal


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
    contests = frontiers.contests(run)
    asked = list(frontiers.questions(contests, at))
    if at and not asked:
        raise Refusal(f"--at: {run} has no two policies of which one ran under several settings")
    pairs = [] if benchmark else rivals(run)
    comparisons = len(CONTESTED) * len(pairs) + len(asked)
    differences = paired(run, pairs, list(CONTESTED), comparisons)
    leads = frontiers.answers(asked, comparisons)
    gallery, found = Gallery(run), notable(run, pairs or frontiers.nearest_settings(contests))
    return (
        templates()
        .get_template("report/page.html")
        .render(
            title=run.manifest.get("label") or str(run),
            partial=completeness(run),
            mixed=mixed_versions(run),
            oracle=run.oracle_notice,
            errors=run.errors,
            thin=sentences.thin_samples(outcomes),
            is_weighted="proposals" in run.manifest,
            is_search="trials_of" in run.manifest,
            tuned=winners.winners_grid(run),
            contested=[title for title, *_ in CONTESTED.values()],
            verdict=[] if benchmark else verdict(run, leads, differences, outcomes),
            comparisons=comparisons,
            frontiers=[
                frontier_figure(contests, m) for m in ("collided", "comfortable") if contests
            ],
            scaling=figures.scaling(run, costs) if benchmark else None,
            throughput=tables.throughput(costs) if run.is_benchmark else None,
            outcomes=tables.outcomes(outcomes),
            tradeoff=None if benchmark or contests else figures.safety_against_progress(outcomes),
            solve_times=figures.solve_times(run) if len(costs) and not benchmark else None,
            costs=tables.costs(costs),
            **_episodes(found, gallery),
            packages=run.manifest.get("packages", {}),
            devices=sorted(filter(None, run.episodes(["device"])["device"].unique().to_pylist())),
        )
    )


def _episodes(found: Notable, gallery: Gallery) -> dict[str, Any]:
    """The gallery's room goes to the first of both lists first."""
    worst: dict[str, list[Any]] = {point: [] for point in found.failures}
    apart = []
    for row, pair in zip_longest(found.worst, found.apart):
        if row:
            worst[row["point"]].append((row, gallery.link(row)))
        if pair:
            apart.append((pair, gallery.link(*pair)))
    order = {point: k for k, point in enumerate(worst)}
    return {
        "worst": sorted(
            filter(itemgetter(1), worst.items()), key=lambda item: not found.failures[item[0]]
        ),
        "apart": sorted(apart, key=lambda item: [order[row["point"]] for row in item[0]]),
        "failures": found.failures,
        "event_of": event_of,
        "packed": gallery.packed,
    }
