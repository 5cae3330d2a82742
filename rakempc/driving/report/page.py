"""The report on a driving run."""

from functools import cached_property
from itertools import zip_longest
from operator import itemgetter
from typing import Any

import pyarrow as pa

from rakempc.driving.analysis import frontiers
from rakempc.driving.metrics import METRICS, PROGRESS
from rakempc.driving.replay.viewer import palette
from rakempc.driving.report import sentences
from rakempc.driving.report.figures import safety_against_progress
from rakempc.driving.report.frontier_figure import frontier_figure
from rakempc.driving.report.gallery import Gallery
from rakempc.driving.report.notable import Notable, event_of, notable
from rakempc.driving.report.predictors import predictors
from rakempc.experiments.analysis import overall
from rakempc.experiments.analysis.statistics import rivals
from rakempc.experiments.report.colours import colours_of
from rakempc.experiments.report.exhibits import Exhibit, Table
from rakempc.experiments.report.report import Report
from rakempc.experiments.report.tables import Grid
from rakempc.experiments.report.verdict import Cell, Line, contests_of, differences, lead
from rakempc.platform.errors import Refusal


class DrivingReport(Report):
    template = "driving/report/page.html"

    @cached_property
    def contests(self) -> frontiers.Contests:
        return frontiers.contests(self.run)

    @cached_property
    def questions(self) -> list[frontiers.Question]:
        return list(frontiers.questions(self.contests, self.at))

    def own_comparisons(self) -> int:
        if self.at and not self.questions:
            raise Refusal(
                f"--at: {self.run} has no two policies of which one ran under several settings"
            )
        return len(self.questions) + len(self._overall(1))

    def own_lines(self, comparisons: int) -> list[Line]:
        leads = frontiers.answers(self.questions, comparisons)
        columns = [contest.metric for contest in contests_of(self.run)]
        lines = [_over_all_envs(row, columns) for row in self._overall(comparisons)]
        return lines + [_at_equal_safety(row, columns) for row in leads.to_pylist()]

    def _overall(self, comparisons: int) -> list[dict[str, Any]]:
        is_scored = self.run.has("loss") and not self.run.is_benchmark
        return overall.relative(self.run, "loss", comparisons) if is_scored else []

    @cached_property
    def notable(self) -> Notable:
        return notable(self.run, self.pairs or frontiers.nearest_settings(self.contests))

    @property
    def advice(self) -> str:  # type: ignore[override]
        if self.contests or any("tuning" in run.manifest for run in self.run.members.values()):
            return ""
        return (
            "Each policy ran under one setting, and trades safety for progress along a curve: "
            "sweep a weight, or use rakempc tune, to compare them at equal safety."
        )

    def own_figures(self) -> list[Exhibit]:
        if not self.contests:
            return [safety_against_progress(self.run, self.outcomes)]
        colours = colours_of(self.run)
        return [frontier_figure(self.contests, colours, m) for m in ("unsafe", "comfortable")]

    def own_episodes(self) -> list[Exhibit]:
        def name(row: dict[str, Any]) -> tuple[str, str]:
            return row["scenario"] or f"seed {row['seed']}", ""

        order = list(self.run.points)
        worst = [
            [(row["point"], ""), name(row), (event_of(row), "")]
            for row in sorted(self.notable.worst, key=lambda row: order.index(row["point"]))
        ]
        apart = [
            [name(pair[0]), *((r["point"], f"{r['progress']:.1f} m, {event_of(r)}") for r in pair)]
            for pair in self.notable.apart
        ]
        grids = {
            ("worst", "Worst episodes"): Grid(["point", "episode", "event"], worst),
            ("apart", "Where they differ most"): Grid(["episode", "one", "the other"], apart),
        }
        return [Table(*names, grid, is_prose=True) for names, grid in grids.items()]

    def own_tables(self) -> list[Exhibit]:
        return [] if self.is_scaling else [predictors(self.run)]

    def for_the_page(self) -> dict[str, Any]:
        return {"palette": palette()} | _episodes(self.notable, Gallery(self.run))

    def warnings(self, outcomes: pa.Table) -> list[str]:
        of_weights = sentences.thin_samples(outcomes) + sentences.if_trusted(outcomes)
        return of_weights + sentences.without_loss(self.run) + super().warnings(outcomes)

    def differences(self) -> Grid | None:
        pairs = [] if self.run.is_benchmark else rivals(self.run)
        return differences(self.run, pairs, ["loss"]) if pairs and self.run.has("loss") else None

    def remarks(self, outcomes: pa.Table) -> list[str]:
        leads = frontiers.answers(self.questions, len(self.questions))
        rows = self._overall(len(overall.meetings(self.run)) or 1)
        said = sentences.over_all_envs(rows)
        return said + sentences.at_equal_safety(leads) + super().remarks(outcomes)


def _over_all_envs(row: dict[str, Any], columns: list[str]) -> Line:
    share, interval, evidence = sentences.relative_loss(row)
    cell = Cell(row["policy"], share, interval, evidence, row["established"])
    cells = [cell if name == "loss" else Cell("", "") for name in columns]
    compared = f"{row['policy']} and {row['baseline']}"
    return Line(f"all {row['envs']} alike", compared, row["n"], cells)


def _at_equal_safety(row: dict[str, Any], columns: list[str]) -> Line:
    names = [row["policy"], row["baseline"]]
    safety = Cell("", f"equal: at most {100 * row['collisions']:g}% collisions or road exits")
    if None in (row["estimate"], row["low"], row["high"]):
        progress = Cell(
            "", "", "", "not established: the seeds do not show that both can be so safe"
        )
    else:
        progress = lead(row, PROGRESS, METRICS[PROGRESS.metric], names)
        if min(rates := (row["riskiest"], row["baseline_riskiest"])) < row["collisions"]:
            furthest = "their furthest settings: {:.3g}% and {:.3g}%"
            safety = safety._replace(evidence=furthest.format(*(100 * rate for rate in rates)))
    cells = [{"unsafe": safety, "progress": progress}.get(name, Cell("", "")) for name in columns]
    return Line(row["env"], " and ".join(sentences.counted(row)), row["n"], cells)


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
