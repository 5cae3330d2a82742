"""One self-contained HTML page about a run."""

import shlex
from pathlib import Path
from typing import Any

import jinja2
import pyarrow.compute as pc

from rakempc.experiments.performance import performance
from rakempc.experiments.report import figures, tables
from rakempc.experiments.results import Run, as_run
from rakempc.experiments.statistics import paired, summary
from rakempc.platform.errors import Refusal
from rakempc.platform.folder import Folder

_WORST_PER_POINT = 3
_MOST_WORST = 60


def write_report(run: Run | str | Path, output: str | Path | None = None) -> str:
    """Write the page, by default as report.html in the run folder, and return where it is."""
    run = as_run(run)
    folder, name = (
        (run.store.folder, "report.html")
        if output is None
        else (Folder(Path(output).parent), Path(output).name)
    )
    page = render(run)
    folder.make()
    folder.write(name, page.encode())
    return folder.path(name)


def completeness(run: Run) -> str | None:
    """A sentence if the run is partial."""
    finished = len(run.episodes(["seed"]))
    if finished >= run.planned:
        return None
    return (
        f"This run is partial: {finished} of {run.planned} episodes are there. "
        "Rerun its command to finish it."
    )


def render(run: Run) -> str:
    outcomes, costs = summary(run, list(tables.TITLES)), performance(run)
    if not len(outcomes):
        raise Refusal(
            f"{run} is a partial run with none of its {run.planned} episodes yet; rerun its command"
        )
    benchmark = any(key.startswith("cluster.") for key in run.swept) and costs[
        "nodes"
    ].null_count < len(costs)
    pages = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__, "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
    )
    return pages.get_template("page.html").render(
        title=run.manifest.get("label") or str(run),
        partial=completeness(run),
        errors=len(run.episodes(["seed"], pc.field("error").is_valid())),
        verdicts=[]
        if benchmark
        else tables.verdicts(paired(run)) or _lone_verdicts(outcomes.to_pylist()),
        scaling=figures.scaling(run, costs) if benchmark else None,
        outcomes=tables.outcomes(outcomes),
        tradeoff=None if benchmark else figures.safety_against_progress(outcomes),
        solve_times=figures.solve_times(run) if len(costs) else None,
        costs=tables.costs(costs),
        worst=_worst(run),
        packages=run.manifest.get("packages", {}),
        devices=sorted(filter(None, run.episodes(["device"])["device"].unique().to_pylist())),
    )


def _lone_verdicts(rows: list[dict[str, Any]]) -> list[str]:
    cells = {(row["point"], row["metric"]): " ".join(tables.estimate(row)) for row in rows}
    return [
        f"{point} collides in {cells[point, 'collided']} of its episodes "
        f"and covers {cells[point, 'progress']} m."
        for point in dict.fromkeys(row["point"] for row in rows)
    ]


def _worst(run: Run) -> list[dict[str, Any]]:
    episodes = run.episodes(
        [
            "point",
            "seed",
            "error",
            "at_fault",
            "collided",
            "off_road",
            "min_gap",
            "scenario",
            "truth",
        ]
    )
    episodes = episodes.append_column("errored", pc.is_valid(episodes["error"]))
    order = [(key, "descending") for key in ("errored", "at_fault", "collided", "off_road")]
    episodes = episodes.sort_by([*order, ("min_gap", "ascending"), ("seed", "ascending")])
    rows = []
    for point in list(run.points)[: _MOST_WORST // _WORST_PER_POINT]:
        for row in (
            episodes.filter(pc.field("point") == point).slice(0, _WORST_PER_POINT).to_pylist()
        ):
            events = {
                "at-fault collision": "at_fault",
                "collision, not at fault": "collided",
                "left the road": "off_road",
            }
            gap = "no one near" if row["min_gap"] is None else f"least gap {row['min_gap']:.2f} m"
            row["event"] = row["error"] or next(
                (text for text, key in events.items() if row[key]), gap
            )
            row["command"] = shlex.join(["rakempc", "replay", str(run), point, str(row["seed"])])
            rows.append(row)
    return rows
