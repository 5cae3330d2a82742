"""The report on a run of any env."""

import shlex
from typing import Any

import pyarrow.compute as pc

from rakempc.experiments.analysis.statistics import rivals
from rakempc.experiments.data.results import Run, grouped
from rakempc.experiments.report.colours import colours_of
from rakempc.experiments.report.exhibits import Exhibit, Table
from rakempc.experiments.report.report import Report
from rakempc.experiments.report.tables import Grid
from rakempc.experiments.report.templates import packed
from rakempc.experiments.report.verdict import differences
from rakempc.gym.report.bands import bands
from rakempc.gym.report.episode import showing, stored
from rakempc.platform.errors import Refusal

_MOST_EPISODES, _NUMBERS_EACH = 16, 60_000
_MOST_ERRORS, _MOST_PAIRS = 12, 12


class GymReport(Report):
    template = "gym/report/page.html"

    def own_figures(self) -> list[Exhibit]:
        return [*bands(self.run)]

    def own_episodes(self) -> list[Exhibit]:
        errors = self.run.episodes(["point", "seed", "error"], pc.field("error").is_valid())
        first = errors.sort_by("seed")[:_MOST_ERRORS].to_pylist()
        grid = Grid(errors.column_names, [[(str(v), "") for v in row.values()] for row in first])
        return [Table("errors", "Errors", grid, numbers=errors, is_prose=True)]

    def for_the_page(self) -> dict[str, Any]:
        return {"shown": _chosen(self.run)}

    def differences(self) -> Grid | None:
        pairs = [] if self.run.is_benchmark else rivals(self.run)
        return differences(self.run, pairs) if 0 < len(pairs) <= _MOST_PAIRS else None


def _chosen(run: Run) -> list[dict[str, str]]:
    """Each point's first episode, and then each one's worst."""
    columns = ["point", "seed", "steps", "return", "terminated", "part", "recording", "nodes"]
    episodes = grouped(run.episodes(columns, pc.field("error").is_null()), ["point"])
    points = [episodes[name,] for name in run.points if (name,) in episodes]
    orders = {"first": ["seed"], "worst": ["return", "_unrecorded", "seed"]}
    rows: dict[tuple[str, int], tuple[str, dict[str, Any]]] = {}
    for why, keys in orders.items():
        for own in points:
            own = own.append_column("_unrecorded", own["recording"].is_null())
            (row,) = own.sort_by([(key, "ascending") for key in keys])[:1].to_pylist()
            rows.setdefault((row["point"], row["seed"]), (why, row))
    found, colours = [], colours_of(run)
    for why, row in list(rows.values())[:_MOST_EPISODES]:
        source, point = run.source_of(row["point"])
        try:
            episode = stored(source, row | {"point": point})._replace(row=row)
            data = showing(source, episode, _NUMBERS_EACH) | {"colour": colours[row["point"]]}
        except Refusal:  # `rakempc replay` says which file is damaged
            continue
        words = ["rakempc", "replay", str(source), point, str(row["seed"])]
        if row["nodes"] and not row["recording"]:
            data["note"] = f"Its plans were not recorded. To see them: {shlex.join(words)}"
        found.append({"label": f"{data['title']}: its {why}", "data": packed([data])})
    return found
