"""The summary that a run ends with."""

import re

from rich import box
from rich.cells import cell_len
from rich.table import Table
from rich.text import Text

from rakempc.experiments.analysis.performance import performance
from rakempc.experiments.analysis.statistics import summary
from rakempc.experiments.console import plain_console
from rakempc.experiments.data.results import Run
from rakempc.experiments.metric import ERROR
from rakempc.experiments.report import tables
from rakempc.experiments.report.winners import winners_grid

_COSTS = (
    "replans_per_actor_s",
    "episode_ms_p50",
    "solve_ms_p50",
    "converged",
    "compiles",
    "cache_hits",
)
_WIDTH = 100
# Up to a separator. A number keeps its sign and its point.
_WORD = re.compile(r".+?(?:[-,=/ ]|\.(?!\d)|$)")


def print_summary(run: Run) -> None:
    """The tables that `rakempc run` ends with."""
    outcomes = summary(run, [*run.domain.outline.terminal, *run.columns.metrics, ERROR.name])
    print_grid(tables.outcomes(run, outcomes), "Outcomes, with 95% intervals", _WIDTH)
    if differences := (report := run.domain.report(run)).differences():
        print_grid(differences, "Point less baseline on common seeds; * is established", _WIDTH)
    for sentence in report.remarks(outcomes):
        plain_console(widest=_WIDTH).print(sentence)
    if (tuned := winners_grid(run)).rows:
        print_grid(tuned, "Tuned settings, judged on seeds that the search never saw", _WIDTH)
    measured = performance(run)
    costs = tables.costs(measured, _COSTS)
    if costs.rows:
        print_grid(costs, "Computation", _WIDTH)
    if costs.rows and run.is_benchmark:
        print_grid(
            tables.throughput(measured), "Throughput by the wall clock, with 95% intervals", _WIDTH
        )


def print_grid(grid: tables.Grid, title: str, widest: int | None = None) -> None:
    """Where room is short, titles break first, then intervals go below, and then names fold."""
    console = plain_console(widest=widest)
    for apart in " \n":
        rows = [
            [Text.assemble(v, (f"{apart}{i}".rstrip(), "dim")) for v, i in row] for row in grid.rows
        ]
        columns = zip(grid.header, *rows, strict=True)
        widths = [
            max(
                map(
                    cell_len,
                    [*name.split(), *(line for cell in cells for line in cell.plain.split("\n"))],
                ),
                default=0,
            )
            for name, *cells in columns
        ]
        if (excess := sum(widths) + 2 * (len(widths) - 1) - console.width) <= 0:
            break
    for _ in range(excess):
        widths[widths.index(max(widths))] -= 1
    for _ in range(-excess):  # what is left goes to the title that breaks most
        lines = [cell_len(name) / width for name, width in zip(grid.header, widths, strict=True)]
        widths[lines.index(max(lines))] += max(lines) > 1
    table = Table(
        title=title,
        title_justify="left",
        box=box.SIMPLE_HEAD,
        show_edge=False,
        padding=(0, 1, 0, 0),
        pad_edge=False,
    )
    for index, (name, width) in enumerate(zip(grid.header, widths, strict=True)):
        table.add_column(name, justify="right" if index else "left", overflow="fold", width=width)
    for row in rows:
        table.add_row(*map(_folded, row, widths))
    console.print(table)
    console.print()


def _folded(cell: Text, width: int) -> Text:
    """A point's name has no spaces, so it breaks after its separators and not within a word."""
    if all(cell_len(word) <= width for word in cell.plain.split()) or "\n" in cell.plain:
        return cell  # it fits, or breaks at its spaces
    breaks, start = [], 0
    for word in _WORD.finditer(cell.plain):
        if word.start() > start and cell_len(cell.plain[start : word.end()].rstrip()) > width:
            breaks.append(start := word.start())
    return Text("\n").join(cell.divide(breaks))
