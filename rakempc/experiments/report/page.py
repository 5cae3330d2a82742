"""One self-contained HTML page about a run."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from rakempc.experiments.analysis.performance import performance
from rakempc.experiments.analysis.statistics import paired, rivals, summary
from rakempc.experiments.data.results import Run, as_run
from rakempc.experiments.metric import ERROR
from rakempc.experiments.report import figures, tables, winners
from rakempc.experiments.report.caveats import fallback_shares, percent
from rakempc.experiments.report.templates import templates
from rakempc.experiments.report.verdict import Line, contests_of, verdict
from rakempc.platform.errors import Refusal

_MANY_FALLBACKS = 0.1
Pairs = list[tuple[str, str]]


class Report:
    """What every run's page holds. A domain's subclass fills the template's blocks."""

    template = "experiments/report/page.html"

    def __init__(self, run: Run, at: Sequence[float] | None = None) -> None:
        self.run, self.at = run, at

    def own_comparisons(self) -> int:
        """How many the verdict makes beyond those of pairs of points."""
        if self.at:
            raise Refusal(f"--at: {self.run} has no frontiers to compare")
        return 0

    def own_lines(self, comparisons: int) -> list[Line]:
        """The verdict's lines for those, with intervals that hold among so many comparisons."""
        return []

    def sections(self, outcomes: pa.Table, pairs: Pairs, is_scaling: bool) -> dict[str, Any]:
        """What the template's blocks need."""
        return {}

    def warnings(self, outcomes: pa.Table) -> list[str]:
        """Of what would mislead a reader of the summary."""
        lacking = {
            name: len(self.run.episodes(["seed"], _is_blank(name)))
            for name in self.run.columns.metrics
        }
        fallbacks = [
            f"{point} did not follow a fresh plan at {percent(share)} of its steps, so its figures "
            "are partly its fallback's."
            for point, share in fallback_shares(self.run).items()
            if share >= _MANY_FALLBACKS
        ]
        pooled = [
            f"{point} pools episodes from before and after {' and '.join(names)} changed."
            for point, entry in self.run.points.items()
            if (names := entry.get("changes"))
        ]
        return [*pooled, *fallbacks] + [
            f"{name} has no value in {count} episode(s) that ran, and its figures leave them out."
            for name, count in lacking.items()
            if count
        ]

    def remarks(self, outcomes: pa.Table) -> list[str]:
        """For the terminal, below the outcomes."""
        warnings = [f"warning: {sentence}" for sentence in self.warnings(outcomes)]
        return list(
            filter(None, [self.run.oracle_notice, *warnings, *winners.failed_trials(self.run)])
        )

    def differences(self) -> tables.Grid | None:
        """For the terminal too."""
        return None

    def verdict(self, outcomes: pa.Table, pairs: Pairs) -> tuple[list[Line], int]:
        """Also the number of comparisons that its intervals are corrected for."""
        contested = [contest.metric for contest in contests_of(self.run)]
        count = len(contested) * len(pairs) + self.own_comparisons()
        differences = paired(self.run, pairs, contested, count)
        return verdict(self.run, self.own_lines(count), differences, outcomes), count

    def render(self) -> str:
        run, outline = self.run, self.run.domain.outline
        shown = [*outline.table, *run.columns.metrics, ERROR.name]
        outcomes = summary(
            run, [*shown, *(c.metric for c in outline.verdict if c.metric not in shown)]
        )
        if not len(outcomes) and "tuning" in run.manifest:
            raise Refusal(f"{run} is a search that has not yet run its winners; rerun its command")
        if not len(outcomes):
            raise Refusal(
                f"{run} is a partial run with none of its {run.planned} episodes yet; "
                "rerun its command"
            )
        costs = performance(run)
        is_scaling = run.is_benchmark and costs["nodes"].null_count < len(costs)
        pairs = [] if is_scaling else rivals(run)
        lines, comparisons = self.verdict(outcomes, pairs)
        devices = run.episodes(["device"])["device"].unique().to_pylist()
        page = templates().get_template(self.template)
        return page.render(
            title=run.manifest.get("label") or str(run),
            notices=self._notices(outcomes),
            is_weighted="proposals" in run.manifest,
            tuned=winners.winners_grid(run),
            contested=[contest.title for contest in contests_of(run)],
            verdict=[] if is_scaling else lines,
            comparisons=comparisons,
            scaling=figures.scaling(run, costs) if is_scaling else None,
            throughput=tables.throughput(costs) if run.is_benchmark else None,
            outcomes=tables.outcomes(run, outcomes.filter(pc.field("metric").isin(shown))),
            solve_times=figures.solve_times(run) if len(costs) and not is_scaling else None,
            costs=tables.costs(costs),
            packages={n: v for n, v in run.manifest.get("packages", {}).items() if v},
            devices=sorted(filter(None, devices)),
            **self.sections(outcomes, pairs, is_scaling),
        )

    def _notices(self, outcomes: pa.Table) -> list[str]:
        run, found = self.run, [completeness(self.run), *mixed_versions(self.run)]
        found.append(run.oracle_notice)
        if errors := run.errors:
            found.append(f"{errors} episode(s) ended in an error. {run.domain.outline.errors}")
        found += self.warnings(outcomes) + winners.failed_trials(run)
        if "trials_of" in run.manifest:
            found.append(
                "These are a search's trials, on the seeds that it chose by, so the best are "
                "flattered. The folder above has the winners on fresh seeds."
            )
        return list(filter(None, found))


def write_report(
    run: Run | str | Path, output: str | Path | None = None, at: Sequence[float] | None = None
) -> str:
    """Write the page, by default as report.html in the run folder, and return where it is.

    Frontiers are compared `at` these rates, or else at the lowest that they allow.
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
    """A sentence for each point whose episodes were not all run by the same code."""
    pairs = (
        run.episodes(["point", "version"]).group_by("point").aggregate([("version", "distinct")])
    )
    return sorted(
        f"{row['point']} mixes episodes run by versions {' and '.join(sorted(versions))}."
        for row in pairs.to_pylist()
        if len(versions := row["version_distinct"]) > 1
    )


def render(run: Run, at: Sequence[float] | None = None) -> str:
    return run.domain.report(run, at).render()


def _is_blank(metric: str) -> pc.Expression:
    return pc.field(metric).is_null() & pc.field("error").is_null()
