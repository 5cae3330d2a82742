"""The summary that a run ends with."""

from rich import box
from rich.table import Table
from rich.text import Text

from rakempc.experiments.analysis.frontiers import at_equal_safety
from rakempc.experiments.analysis.performance import performance
from rakempc.experiments.analysis.statistics import summary
from rakempc.experiments.console import plain_console
from rakempc.experiments.data.results import Run
from rakempc.experiments.report import sentences, tables
from rakempc.experiments.report.winners import winners_grid

_METRICS = ("collided", "off_road", "goal_reached", "violations", "progress", "error")
_NARROW_COSTS = (
    "point",
    "replans/s per actor",
    "solve p50, ms",
    "converged",
    "compiles",
    "cache hits",
)


def print_summary(run: Run) -> None:
    console = plain_console()
    outcomes, leads = summary(run, _METRICS), sentences.at_equal_safety(at_equal_safety(run))
    print_grid(tables.outcomes(outcomes), "Outcomes, with 95% intervals")
    warnings = [f"warning: {sentence}" for sentence in sentences.thin_samples(outcomes)]
    for sentence in filter(None, [*leads, run.oracle_notice, *warnings]):
        console.print(sentence, soft_wrap=True)
    if (tuned := winners_grid(run)).rows:
        print_grid(tuned, "Tuned settings, judged on seeds that the search never saw")
    measured = performance(run)
    costs = tables.costs(measured)
    if console.width < 150:
        keep = [costs.header.index(title) for title in _NARROW_COSTS]
        costs = tables.Grid(list(_NARROW_COSTS), [[row[k] for k in keep] for row in costs.rows])
    if costs.rows:
        print_grid(costs, "Computation")
    if costs.rows and run.is_benchmark:
        print_grid(tables.throughput(measured), "Throughput by the wall clock, with 95% intervals")


def print_grid(grid: tables.Grid, title: str) -> None:
    table = Table(title=title, title_justify="left", box=box.SIMPLE_HEAD)
    for index, name in enumerate(grid.header):
        table.add_column(name, justify="right" if index else "left", overflow="fold")
    for row in grid.rows:
        table.add_row(
            *(Text.assemble(value, (f" {interval}".rstrip(), "dim")) for value, interval in row)
        )
    plain_console().print(table)
