"""Who is better at what, and by how much. It is established only if its interval excludes zero."""

from typing import Any, NamedTuple

import pyarrow as pa

from rakempc.experiments.data.results import Run
from rakempc.experiments.report.sentences import counted, unsettled
from rakempc.experiments.report.tables import estimate

# Each with its title, the words for a lead in it, and whether more of it is better.
CONTESTED = {
    "collided": ("safety", "{} points fewer collisions", False),
    "progress": ("progress", "{} m further", True),
    "comfortable": ("comfort", "{} points more often comfortable", True),
}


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


def verdict(run: Run, leads: pa.Table, paired: pa.Table, summary: pa.Table) -> list[Line]:
    """For each env: its frontiers, then its pairs, and then the points that have no rival."""
    pairs: dict[tuple[str, str], dict[str, Any]] = {}
    for row in paired.to_pylist():
        pairs.setdefault((row["point"], row["baseline"]), {})[row["metric"]] = row
    lines = [_at_equal_safety(row) for row in leads.to_pylist()]
    for points, rows in pairs.items():
        env, names = _env_of(run, points[0]), [_short(run, point) for point in points]
        cells = [_lead(rows[metric], metric, names) for metric in CONTESTED]
        lines.append(Line(env, " and ".join(names), rows["collided"]["n"], cells))
    compared = {line.env.split()[0] for line in lines[: len(leads)]}
    compared |= {point for points in pairs for point in points}
    figures = {(row["point"], row["metric"]): row for row in summary.to_pylist()}
    for point in dict.fromkeys(summary["point"].to_pylist()):
        if not compared & {point, env := _env_of(run, point)}:
            cells = [_alone(figures[point, metric]) for metric in CONTESTED]
            name = f"{_short(run, point)} alone"
            lines.append(Line(env, name, figures[point, "collided"]["n"], cells))
    envs = list(dict.fromkeys(line.env for line in lines))
    return sorted(lines, key=lambda line: envs.index(line.env))


def _lead(row: dict[str, Any], metric: str, names: list[str]) -> Cell:
    """`row` holds the first one's figure less the second one's."""
    if row["estimate"] is None:
        return Cell("", "no common seeds")
    title, words, is_more_better = CONTESTED[metric]
    is_first = (row["estimate"] > 0) == is_more_better
    if row["estimate"] < 0:
        low, high = (None if row[end] is None else -row[end] for end in ("high", "low"))
        row = row | {"estimate": -row["estimate"], "low": low, "high": high}
    value, interval = estimate(row | {"metric": metric})
    evidence = "established" if row["established"] else unsettled(row)
    if not row["estimate"]:
        return Cell("", f"level in {title}", interval, "no difference established")
    margin = words.format(value.rstrip("%"))
    return Cell(names[not is_first], margin, interval, evidence, bool(row["established"]))


def _at_equal_safety(row: dict[str, Any]) -> Line:
    names = [row["policy"], row["baseline"]]
    safety = Cell("", f"equal: at most {100 * row['collisions']:g}% collisions")
    if None in (row["estimate"], row["low"], row["high"]):
        progress = Cell(
            "", "", "", "not established: the seeds do not show that both can be so safe"
        )
    else:
        progress = _lead(row, "progress", names)
        if min(rates := (row["riskiest"], row["baseline_riskiest"])) < row["collisions"]:
            furthest = "their furthest settings: {:.3g}% and {:.3g}%"
            safety = safety._replace(evidence=furthest.format(*(100 * rate for rate in rates)))
    return Line(row["env"], " and ".join(counted(row)), row["n"], [safety, progress, Cell("", "")])


def _alone(row: dict[str, Any]) -> Cell:
    value, interval = estimate(row)
    unit = {"collided": "collide", "progress": "m", "comfortable": "are comfortable"}[row["metric"]]
    return Cell("", f"{value} {unit}", interval)


def _env_of(run: Run, point: str) -> str:
    return run.points[point]["config"]["env"]["name"]


def _short(run: Run, point: str) -> str:
    return point.removeprefix(f"{_env_of(run, point)}-")
