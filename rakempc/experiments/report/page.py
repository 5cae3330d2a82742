"""`rakempc report`: writes a report on some runs, or one exhibit of it, in the format asked for."""

from collections.abc import Sequence
from pathlib import Path

import pyarrow as pa

from rakempc.experiments.data.results import Run, as_run
from rakempc.experiments.data.runs import Runs
from rakempc.experiments.data.suffixes import format_of
from rakempc.experiments.report.as_csv import numbers_as_csv, table_as_csv
from rakempc.experiments.report.as_html import as_html
from rakempc.experiments.report.as_latex import as_latex
from rakempc.experiments.report.as_pdf import as_pdf
from rakempc.experiments.report.caveats import completeness as completeness
from rakempc.experiments.report.caveats import mixed_versions as mixed_versions
from rakempc.experiments.report.exhibits import Contents, Plot
from rakempc.experiments.report.report import Report
from rakempc.experiments.report.settings import settings_by_point
from rakempc.platform.errors import Refusal

Location = Run | str | Path


def write_report(
    run: Location | Sequence[Location],
    output: str | Path | None = None,
    at: Sequence[float] | None = None,
    only: str | None = None,
) -> str:
    """Write it as the `output`'s suffix says, and return where it is. By default that is
    report.html in the run folder, or comparison.html in the working one for several runs.

    Frontiers are compared `at` these rates, or else at the lowest that they allow. `only` names one
    table or figure.
    """
    runs = [as_run(run)] if isinstance(run, Location) else list(map(as_run, run))
    if not runs:
        raise Refusal("a report needs a run")
    whole, name = (runs[0], "report") if len(runs) == 1 else (Runs(runs), "comparison")
    output = "./" if output is None and len(runs) > 1 else output
    report = whole.domain.report(whole, at)
    if only is None:
        form = format_of(output, ("html", "pdf", "tex", "csv"), "a whole report")
        return whole.save(f"{name}.{form}", _whole(report, form), output)
    exhibits = {exhibit.name: exhibit for exhibit in report.contents().exhibits}
    if (exhibit := exhibits.get(only)) is None:
        raise Refusal(f"--only: this report has no {only!r}; it has {', '.join(exhibits)}")
    if isinstance(exhibit, Plot):
        form = format_of(output, ("pdf", "svg", "png"), f"the figure {only}")
        content = exhibit.for_print(form)
    elif (form := format_of(output, ("csv", "tex", "pdf"), f"the table {only}")) == "csv":
        content = table_as_csv(exhibit)
    else:
        content = (as_latex if form == "tex" else as_pdf)(Contents("", [], [exhibit]))
    return whole.save(f"{only}.{form}", content, output)


def render(run: Run, at: Sequence[float] | None = None) -> str:
    return _page(run.domain.report(run, at))


def _whole(report: Report, form: str) -> bytes:
    if form == "html":
        return _page(report).encode()
    if form == "csv":
        return numbers_as_csv(_numbers(report))
    return (as_latex if form == "tex" else as_pdf)(report.contents())


def _page(report: Report) -> str:
    contents = report.contents()
    return as_html(contents, report.template, verdict=report.judged[0], **report.for_the_page())


def _numbers(report: Report) -> pa.Table:
    """A row for each point and metric, and then for each difference from a `baseline`."""
    outcomes, differences = report.outcomes.to_pylist(), report.paired(report.pairs)[0].to_pylist()
    labels = {row["point"]: {key: row[key] for key in ("env", "policy")} for row in outcomes}
    settings = settings_by_point(report.run)
    names = "point env policy baseline metric estimate low high n ess paired established"
    return pa.Table.from_pylist(
        [
            {name: (labels[row["point"]] | row).get(name) for name in names.split()}
            | settings[row["point"]]
            for row in [*outcomes, *differences]
        ]
    )
