"""Who is better at what, and by how much. It is established only if its interval excludes zero."""

from typing import Any, NamedTuple

import pyarrow as pa

from rakempc.experiments.analysis import statistics
from rakempc.experiments.data.results import Run
from rakempc.experiments.metric import ERROR, LOWER, Contest, Metric, contest_of
from rakempc.experiments.report.tables import Grid, estimate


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


def contests_of(run: Run) -> list[Contest]:
    own = [contest_of(run.metrics[name]) for name in run.columns.metrics]
    return [*run.domain.outline.verdict, *own]


def verdict(run: Run, first: list[Line], paired: pa.Table, summary: pa.Table) -> list[Line]:
    """For each env: the lines that come `first`, its pairs, and the points that have no rival."""
    pairs: dict[tuple[str, str], dict[str, Any]] = {}
    for row in paired.to_pylist():
        pairs.setdefault((row["point"], row["baseline"]), {})[row["metric"]] = row
    contests = [(contest, run.metrics[contest.metric]) for contest in contests_of(run)]
    blank = [Cell("", "")] * len(contests)
    lines = [line._replace(cells=(line.cells + blank)[: len(blank)]) for line in first]
    for points, rows in pairs.items():
        env, names = _env_of(run, points[0]), [_short(run, point) for point in points]
        cells = [lead(rows[c.metric], c, metric, names) for c, metric in contests]
        lines.append(Line(env, " and ".join(names), max(r["n"] for r in rows.values()), cells))
    compared = {line.env.split()[0] for line in first}
    compared |= {point for points in pairs for point in points}
    figures = {(row["point"], row["metric"]): row for row in summary.to_pylist()}
    for point in dict.fromkeys(summary["point"].to_pylist()):
        if not compared & {point, env := _env_of(run, point)}:
            cells = [_alone(figures[point, c.metric], c, metric) for c, metric in contests]
            name = f"{_short(run, point)} alone"
            lines.append(Line(env, name, figures[point, ERROR.name]["n"], cells))
    envs = list(dict.fromkeys(line.env for line in lines))
    return sorted(lines, key=lambda line: envs.index(line.env))


def differences(run: Run, pairs: list[tuple[str, str]]) -> Grid:
    """The verdict's pairs in short, for a terminal."""
    metrics = [run.metrics[contest.metric] for contest in contests_of(run)]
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
        return Cell("", "no common seeds")
    is_first = (row["estimate"] > 0) != (metric.better == LOWER)
    if row["estimate"] < 0:
        low, high = (None if row[end] is None else -row[end] for end in ("high", "low"))
        row = row | {"estimate": -row["estimate"], "low": low, "high": high}
    value, interval = estimate(row, metric)
    evidence = "established" if row["established"] else unsettled(row)
    if not row["estimate"]:
        return Cell("", f"level in {contest.title}", interval, "no difference established")
    margin = contest.lead.replace("{}", value.rstrip("%"), 1)
    return Cell(names[not is_first], margin, interval, evidence, bool(row["established"]))


def unsettled(row: dict[str, Any]) -> str:
    if row["needed"] is None:
        return "not established, and too small to say how many episodes would settle it"
    return f"not established; about {row['needed']:,} episodes would settle it"


def _alone(row: dict[str, Any], contest: Contest, metric: Metric) -> Cell:
    value, interval = estimate(row, metric)
    return Cell("", contest.alone.replace("{}", value, 1), interval)


def _env_of(run: Run, point: str) -> str:
    return run.points[point]["config"]["env"]["name"]


def _short(run: Run, point: str) -> str:
    return point.removeprefix(f"{_env_of(run, point)}-")
