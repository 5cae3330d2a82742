"""Several run folders, read as one so that their points can be compared.

Each point is renamed after its folder: `cut_in-tree` of `runs/monday` is `cut_in-tree@monday`.
"""

from collections.abc import Callable, Sequence
from pathlib import PurePosixPath
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from rakempc import domains
from rakempc.experiments.data import schemas
from rakempc.experiments.data.results import Run
from rakempc.platform.errors import Refusal


class Runs(Run):
    """A `where` cannot name a point. For one point's rows, ask its `source_of`."""

    def __init__(self, runs: Sequence[Run]) -> None:
        first, self._members = runs[0], dict(zip(_labels(runs), runs, strict=True))
        kinds = [run.manifest.get("domain", domains.DEFAULT) for run in runs]
        for run, kind in zip(runs, kinds, strict=True):
            if kind != kinds[0]:
                raise Refusal(
                    f"{first} is a {kinds[0]} run and {run} a {kind} one: they share no metrics"
                )
        self._sources = {
            f"{point}@{label}": (label, point)
            for label, run in self._members.items()
            for point in run.points
        }
        self.points = {
            name: self._members[label].points[point]
            for name, (label, point) in self._sources.items()
        }
        own = [run.metrics[name] for run in runs for name in run.columns.metrics]
        meanings = {(m.name, m.function, m.kind) for m in own}
        self.ambiguous = sorted({m.name for m in own if sum(n == m.name for n, *_ in meanings) > 1})
        own = [metric for metric in own if metric.name not in self.ambiguous]
        self.store, self.domain = first.store, first.domain
        self.metrics = {**first.domain.metrics, **{metric.name: metric for metric in own}}
        self.columns = schemas.Columns(kinds[0], {}, {m.name: m.kind for m in own})
        self.swept = {key: kind for run in runs for key, kind in run.swept.items()}
        self.manifest = {"label": ", ".join(self._members)}

    def __str__(self) -> str:
        return ", ".join(map(str, self._members.values()))

    @property
    def members(self) -> dict[str, Run]:
        return {f"@{label}": run for label, run in self._members.items()}

    @property
    def is_benchmark(self) -> bool:
        return all(run.is_benchmark for run in self._members.values())

    def source_of(self, point: str) -> tuple[Run, str]:
        label, name = self._sources[point]
        return self._members[label], name

    def study_of(self, point: str) -> str:
        run, name = self.source_of(point)
        return (study := run.study_of(name)) and study + point.removeprefix(name)

    def episodes(self, columns: Sequence[str] | None = None, where: Any = None) -> pa.Table:
        wanted = "episodes", self.columns.episodes, columns, where, self.domain.added_columns()
        return self._joined(lambda run: run.store.read(*wanted))

    def steps(self, columns: Sequence[str] | None = None, where: Any = None) -> pa.Table:
        return self._joined(lambda run: run.store.read("steps", self.columns.steps, columns, where))

    def recordings(self, columns: Sequence[str] | None = None, where: Any = None) -> pa.Table:
        return self._joined(lambda run: run.recordings(columns, where))

    def timings(self) -> pa.Table:
        return self._joined(Run.timings)

    def _joined(self, read: Callable[[Run], pa.Table]) -> pa.Table:
        tables = []
        for tag, run in self.members.items():
            if "point" in (table := read(run)).column_names:
                renamed = pc.binary_join_element_wise(table["point"], tag, "")
                table = table.set_column(table.column_names.index("point"), "point", renamed)
            tables.append(table)
        return pa.concat_tables(tables)


def _labels(runs: Sequence[Run]) -> list[str]:
    """As little of the end of each path as tells them apart."""
    paths = [PurePosixPath(str(run).partition("?")[0]).parts for run in runs]
    for count in range(1, max(map(len, paths)) + 1):
        if len(set(labels := ["/".join(parts[-count:]) for parts in paths])) == len(runs):
            return labels
    twice = next(run for run, parts in zip(runs, paths, strict=True) if paths.count(parts) > 1)
    raise Refusal(f"{twice} is given twice")
