"""What a report on a run says, whichever format it is written in."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from rakempc.experiments.analysis.performance import performance
from rakempc.experiments.analysis.statistics import paired, rivals, summary
from rakempc.experiments.data.results import Run
from rakempc.experiments.metric import ERROR
from rakempc.experiments.report import figures, settings, tables, winners
from rakempc.experiments.report.caveats import (
    completeness,
    fallback_shares,
    mixed_versions,
    percent,
)
from rakempc.experiments.report.exhibits import Contents, Exhibit, Table
from rakempc.experiments.report.verdict import Line, contests_of, verdict, verdict_grid
from rakempc.platform.errors import Refusal

_MANY_FALLBACKS = 0.1
Pairs = list[tuple[str, str]]


class Report:
    """What every run's report holds. A domain's subclass adds exhibits of its own."""

    template = "experiments/report/page.html"
    advice = ""  # on how to read the verdict

    def __init__(self, run: Run, at: Sequence[float] | None = None) -> None:
        self.run, self.at = run, at

    # For a domain to fill in.

    def own_comparisons(self) -> int:
        """How many the verdict makes beyond those of pairs of points."""
        if self.at:
            raise Refusal(f"--at: {self.run} has no frontiers to compare")
        return 0

    def own_lines(self, comparisons: int) -> list[Line]:
        """The verdict's lines for those, with intervals that hold among so many comparisons."""
        return []

    def own_figures(self) -> list[Exhibit]:
        return []

    def own_episodes(self) -> list[Exhibit]:
        return []

    def own_tables(self) -> list[Exhibit]:
        return []

    def for_the_page(self) -> dict[str, Any]:
        """What the blocks of its template need."""
        return {}

    def differences(self) -> tables.Grid | None:
        """For the terminal."""
        return None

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

    @cached_property
    def outcomes(self) -> pa.Table:
        for run in self.run.members.values():
            _require_episodes(run)
        contested = [contest.metric for contest in self.run.domain.outline.verdict]
        return summary(self.run, list(dict.fromkeys([*self._shown, *contested])))

    @cached_property
    def costs(self) -> pa.Table:
        return performance(self.run)

    @property
    def is_scaling(self) -> bool:
        return self.run.is_benchmark and self.costs["nodes"].null_count < len(self.costs)

    @cached_property
    def pairs(self) -> Pairs:
        return [] if self.is_scaling else rivals(self.run)

    def verdict(self, outcomes: pa.Table, pairs: Pairs) -> tuple[list[Line], int]:
        """Also the number of comparisons that its intervals are corrected for."""
        differences, count = self.paired(pairs)
        return verdict(self.run, self.own_lines(count), differences, outcomes), count

    def paired(self, pairs: Pairs) -> tuple[pa.Table, int]:
        """The differences behind the verdict, and that number."""
        contested = [contest.metric for contest in contests_of(self.run)]
        count = len(contested) * len(pairs) + self.own_comparisons()
        return paired(self.run, pairs, contested, count), count

    @cached_property
    def judged(self) -> tuple[list[Line], int]:
        return self.verdict(self.outcomes, self.pairs)

    def contents(self) -> Contents:
        run, verdict = self.run, self._verdict_table()
        outcomes = self.outcomes.filter(pc.field("metric").isin(self._shown))
        note = (
            'Brackets are 95% intervals, each on its own. An end is "none" where the episodes are '
            "too few to bound it."
        )
        if any("proposals" in member.manifest for member in run.members.values()):
            note += (
                " Outcomes use the weights of importance sampling. Solve times are those of the "
                "episodes as drawn."
            )
        if self.is_scaling:
            first = [*figures.scaling(run, self.costs), *self._throughput(), *self.own_episodes()]
        else:
            first = [verdict, *self.own_figures(), *self.own_episodes(), *self._tuned()]
            first += self._throughput()
        exhibits = [
            *first,
            Table("points", "Every point", tables.outcomes(run, outcomes), note, outcomes),
            *([settings.runs_table(run)] if len(run.members) > 1 else []),
            *settings.settings_tables(run),
            *self.own_tables(),
            *self._solve_times(),
        ]
        filled = [e for e in exhibits if (e.grid.rows if isinstance(e, Table) else e.panels)]
        title = run.manifest.get("label") or str(run)
        return Contents(title, self._notices(), filled, self._footer())

    @property
    def _shown(self) -> list[str]:
        return [*self.run.domain.outline.table, *self.run.columns.metrics, ERROR.name]

    def _verdict_table(self) -> Table:
        lines, comparisons = self.judged
        note = (
            "Differences are paired by seed. Their intervals are corrected for "
            f"{comparisons} comparison(s), by Bonferroni, so that all hold together with 95% "
            f"confidence. {self.advice}"
        )
        grid = verdict_grid(self.run, lines)
        return Table("verdict", "Verdict", grid, note * bool(comparisons), keys=2, is_prose=True)

    def _tuned(self) -> list[Exhibit]:
        note = "Every figure of these policies is from seeds that the search never saw."
        return [
            Table(
                f"tuned{f'-{k + 1}' * bool(tag)}",
                f"Tuned settings {tag}".strip(),
                grid,
                note,
                is_prose=True,
            )
            for k, (tag, run) in enumerate(self.run.members.items())
            for grid in [winners.winners_grid(run)]
        ]

    def _throughput(self) -> list[Exhibit]:
        if not self.run.is_benchmark:
            return []
        note = (
            "By the wall clock, after a warm-up. Brackets are 95% intervals over the timed rounds."
        )
        return [Table("throughput", "Throughput", tables.throughput(self.costs), note, self.costs)]

    def _solve_times(self) -> list[Exhibit]:
        note = (
            "The episodes of a batch are solved in one call. Its time is the one per batch, and "
            "that divided by its episodes the one per episode."
        )
        table = Table("computation", "Computation", tables.costs(self.costs), note, self.costs)
        return [table] if self.is_scaling else [figures.solve_times(self.run), table]

    def _notices(self) -> list[str]:
        run, members = self.run, self.run.members
        found = [
            f"{tag}: " * bool(tag) + text
            for tag, own in members.items()
            if (text := completeness(own))
        ]
        found += settings.between_runs(run) if len(members) > 1 else []
        found += [*mixed_versions(run), run.oracle_notice or ""]
        if errors := run.errors:
            found.append(f"{errors} episode(s) ended in an error. {run.domain.outline.errors}")
        found += self.warnings(self.outcomes)
        for member in members.values():
            found += winners.failed_trials(member)
            if "trials_of" in member.manifest:
                found.append(
                    "These are a search's trials, on the seeds that it chose by, so the best are "
                    "flattered. The folder above has the winners on fresh seeds."
                )
        return list(filter(None, found))

    def _footer(self) -> str:
        devices = self.run.episodes(["device"])["device"].unique().to_pylist()
        packages = self.run.manifest.get("packages", {})
        versions = ", ".join(f"{name} {version}" for name, version in packages.items() if version)
        return f"Devices: {', '.join(sorted(filter(None, devices)))}." + f" {versions}." * bool(
            versions
        )


def _require_episodes(run: Run) -> None:
    if run.finished:
        return
    if "tuning" in run.manifest:
        raise Refusal(f"{run} is a search that has not yet run its winners; rerun its command")
    raise Refusal(
        f"{run} is a partial run with none of its {run.planned} episodes yet; rerun its command"
    )


def _is_blank(metric: str) -> pc.Expression:
    return pc.field(metric).is_null() & pc.field("error").is_null()
