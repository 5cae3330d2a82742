"""Who is better at what, and by how much. It is established only if its interval excludes zero."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import pyarrow as pa

from rakempc.experiments.analysis import statistics
from rakempc.experiments.data.results import Run
from rakempc.experiments.metric import ERROR, LOWER, RATE, Contest, Metric, contest_of
from rakempc.experiments.report.caveats import caveats
from rakempc.experiments.report.tables import Grid, estimate

_LEVEL = 0.02  # of a rate, or of the larger mean: an interval within it shows two to be level


class Cell(NamedTuple):
    better: str
    margin: str
    interval: str = ""
    evidence: str = ""
    is_established: bool = False


class Line(NamedTuple):
    env: str
    compared: str
    seeds: int
    cells: list[Cell]
    caveats: Sequence[str] = ()


def contests_of(run: Run) -> list[Contest]:
    own = [contest_of(run.metrics[name]) for name in run.columns.metrics]
    return [*(c for c in run.domain.outline.verdict if run.has(c.metric)), *own]


def verdict(run: Run, first: list[Line], paired: pa.Table, summary: pa.Table) -> list[Line]:
    """For each env: the lines that come `first`, its pairs, and the points that have no rival."""
    pairs: dict[tuple[str, str], dict[str, Any]] = {}
    for row in paired.to_pylist():
        pairs.setdefault((row["point"], row["baseline"]), {})[row["metric"]] = row
    contests = [(contest, run.metrics[contest.metric]) for contest in contests_of(run)]
    known = caveats(run)

    def said(*points: str) -> list[str]:
        return [f"{run.short(p)} {', '.join(known[p])}" for p in points if p in known]

    lines = list(first)
    for points, rows in pairs.items():
        env, names = _env_of(run, points[0]), [run.short(point) for point in points]
        cells = [lead(rows[c.metric], c, metric, names) for c, metric in contests]
        seeds = max(row["n"] for row in rows.values())
        apart = ["not paired, as their seeds differ"] * (
            not all(r["paired"] for r in rows.values())
        )
        lines.append(Line(env, " and ".join(names), seeds, cells, apart + said(*points)))
    compared = {line.env.split()[0] for line in first}
    compared |= {point for points in pairs for point in points}
    figures = {(row["point"], row["metric"]): row for row in summary.to_pylist()}
    for point in dict.fromkeys(summary["point"].to_pylist()):
        if not compared & {point, env := _env_of(run, point)}:
            cells = [_alone(figures[point, c.metric], c, metric) for c, metric in contests]
            name = f"{run.short(point)} alone"
            lines.append(Line(env, name, figures[point, ERROR.name]["n"], cells, said(point)))
    envs = list(dict.fromkeys(line.env for line in lines))
    return sorted(lines, key=lambda line: envs.index(line.env))


def verdict_grid(run: Run, lines: list[Line]) -> Grid:
    def of_cell(cell: Cell) -> tuple[str, str]:
        margin = f"{cell.better}: " * bool(cell.better) + cell.margin
        return margin, f"{cell.interval} {cell.evidence}".strip()

    rows = [
        [
            (line.env, ""),
            (line.compared, "; ".join([f"{line.seeds} seeds", *line.caveats])),
            *map(of_cell, line.cells),
        ]
        for line in lines
    ]
    return Grid(["env", "compared", *(contest.title for contest in contests_of(run))], rows)


def differences(run: Run, pairs: list[tuple[str, str]], names: Sequence[str] = ()) -> Grid:
    """The verdict's pairs in short, for a terminal. By default with all its metrics."""
    metrics = [run.metrics[name] for name in names or [c.metric for c in contests_of(run)]]
    found = statistics.paired(run, pairs, [m.name for m in metrics], len(pairs) * len(metrics))
    rows: dict[tuple[str, str], list[tuple[str, str]]] = {}
    for row in found.to_pylist():
        value, interval = estimate(row, run.metrics[row["metric"]])
        cells = rows.setdefault(pair := (row["point"], row["baseline"]), [(n, "") for n in pair])
        cells.append((value + "*" * row["established"], interval))
    return Grid(["point", "baseline", *(m.heading for m in metrics)], list(rows.values()))


def lead(row: dict[str, Any], contest: Contest, metric: Metric, names: list[str]) -> Cell:
    """`row` holds the first one's figure less the second one's."""
    if row["estimate"] is None:
        return Cell("", "undetermined", "", "no seed has a value for both")
    is_first = (row["estimate"] > 0) != (metric.better == LOWER)
    if row["estimate"] < 0:
        low, high = (None if row[end] is None else -row[end] for end in ("high", "low"))
        row = row | {"estimate": -row["estimate"], "low": low, "high": high}
    value, interval = estimate(row, metric)
    better, margin = names[not is_first], contest.lead.replace("{}", value.rstrip("%"), 1)
    if row["established"]:
        return Cell(better, margin, interval, "established", True)
    if row.get("errors") and _excludes_zero(row):
        return Cell("", "undetermined", "", unsettled(row))
    reach = max(abs(row[end]) for end in ("low", "high")) if row["low"] is not None else math.inf
    is_narrow = reach <= _LEVEL * (1 if metric.kind == RATE else row.get("scale") or 0)
    found = f"{better}: {margin} " if row["estimate"] else ""
    word = "level" if is_narrow and not row.get("errors") else "undetermined"
    return Cell("", word, found + interval, unsettled(row))


def unsettled(row: dict[str, Any]) -> str:
    if row.get("errors") and _excludes_zero(row):
        return f"not established, as it rests on {row['errors']} seed(s) with an error"
    if row.get("established_if_trusted"):
        return "not established, unless the pilot found every way to fail"
    if row["needed"] is not None:
        return f"not established; about {row['needed']:,} episodes would settle it"
    return "not established" + ", and it is unclear how many episodes would settle it" * bool(
        row["estimate"]
    )


def _excludes_zero(row: dict[str, Any]) -> bool:
    return row["low"] is not None and (row["low"] > 0 or row["high"] < 0)


def _alone(row: dict[str, Any], contest: Contest, metric: Metric) -> Cell:
    value, interval = estimate(row, metric)
    return Cell("", contest.alone.replace("{}", value, 1), interval)


def _env_of(run: Run, point: str) -> str:
    return run.points[point]["config"]["env"]["name"]
