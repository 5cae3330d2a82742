"""What a command still has to do in a run folder, and the folder's upkeep before it starts."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from rakempc import __version__
from rakempc.experiments.config.points import Point
from rakempc.experiments.data import schemas
from rakempc.experiments.data.manifest import extended, labels_of, read_manifest
from rakempc.experiments.data.migration import with_added_columns
from rakempc.experiments.rare_events.proposals import with_proposals
from rakempc.experiments.running.backlog import Job
from rakempc.experiments.running.continuation import continued
from rakempc.platform.errors import Refusal
from rakempc.platform.store import DATASETS, PILOT, TIMINGS, Store


@dataclass(frozen=True)
class Remainder:
    before: dict[str, Any] | None  # the folder's manifest, if it has one
    manifest: dict[str, Any]  # the same, with the command's points in it
    jobs: list[Job]
    points: list[Point]  # the command's, as they fit the folder
    notes: list[str]  # for the user
    torn: dict[str, list[str]]  # the files of each dataset that were never written whole

    @property
    def episodes(self) -> int:
        return sum(len(job.seeds) for job in self.jobs)


def remainder(store: Store, points: list[Point]) -> Remainder:
    """Reads the folder and changes nothing in it."""
    before = read_manifest(store)
    points, notes = continued(before, points)
    manifest, jobs = with_proposals(extended(before, points), points), []
    torn = {dataset: store.torn(dataset) for dataset in (*DATASETS, TIMINGS, PILOT)}
    if count := sum(map(len, torn.values())):
        notes.append(f"{count} file(s) in {store.folder} were cut short; their work is done again")
    counted = ~pc.field("part").isin(pa.array(torn["steps"], pa.string()))
    if points[0].config.retry_errors:
        counted &= pc.field("error").is_null()
    rows = store.read("episodes", schemas.EPISODES, ["point", "seed"], counted)
    rows = rows.group_by("point").aggregate([("seed", "list")])
    seeds_of = dict(zip(rows["point"].to_pylist(), rows["seed_list"], strict=True))
    if points[0].config.record == "all":
        own = pc.field("point").isin([point.name for point in points]) & pc.field("error").is_null()
        if bare := store.read(
            "episodes", schemas.EPISODES, ["seed"], own & pc.field("recording").is_null()
        ):
            notes.append(
                f"record=all: {len(bare)} finished episode(s) have no recording and are not run "
                "again; `rakempc replay` drives one again, or choose another output"
            )
    for point in points:
        done = (
            seeds_of[point.name].values.to_numpy() if point.name in seeds_of else np.zeros(0, int)
        )
        known = manifest["points"][point.name].get("files", {})
        if before and point.name in before["points"]:
            _require_unchanged(
                point.name, before["points"][point.name].get("files", {}), known, done
            )
        files = {known[path.name][0]: path for path in point.files}
        wanted = np.concatenate([np.arange(seeds.start, seeds.stop) for seeds in point.seeds])
        if len(missing := wanted[~np.isin(wanted, done)]):
            jobs.append(Job(point.config, labels_of(manifest, point.name), missing, files))
    return Remainder(before, manifest, jobs, points, notes, torn)


def prepare(store: Store, work: Remainder, retry_errors: bool) -> None:
    """Call once nothing can refuse the command any more, so that a refused one leaves no trace."""
    if work.before is not None:
        store.set_aside(work.torn)
        store.sweep_up()
        if work.jobs and work.before.get("packages", {}).get("rakempc") != __version__:
            store.rewrite("episodes", with_added_columns)
        if retry_errors:
            _forget_errors(store, work.jobs)
        if work.manifest["columns"] != work.before["columns"]:
            _add_swept_columns(store, work.manifest)
    store.write_manifest(work.manifest)


def _require_unchanged(
    point: str, before: dict[str, list[Any]], now: dict[str, list[Any]], done: np.ndarray
) -> None:
    for name, (seed, digest) in before.items():
        if now[name][1] != digest and seed in done:
            raise Refusal(
                f"{name} has changed since point {point} ran it. Choose another "
                "output, or set retry_errors=true if it was mended after an error"
            )


def _forget_errors(store: Store, jobs: list[Job]) -> None:
    """Drop the error rows of the episodes that are about to run again, and no others."""
    again = {job.labels["point"]: job.seeds for job in jobs}

    def without_them(table: pa.Table) -> pa.Table:
        errored = pc.is_valid(table["error"]).to_numpy()
        points = table["point"].to_numpy()
        seeds = table["seed"].to_numpy()
        retried = np.zeros(len(table), bool)
        for point in set(points[errored]) & set(again):
            retried |= errored & (points == point) & np.isin(seeds, again[point])
        return table.filter(~retried) if retried.any() else table

    store.rewrite("episodes", without_them)


def _add_swept_columns(store: Store, manifest: dict[str, Any]) -> None:
    """A dataset takes its columns from its first file, so old files get a new axis too."""
    names = list(manifest["points"])
    swept = schemas.with_swept(pa.schema([]), manifest["columns"])
    labels = pa.Table.from_pylist([labels_of(manifest, name) for name in names], swept)

    def widened(table: pa.Table) -> pa.Table:
        values = labels.take(pc.index_in(table["point"], pa.array(names)))
        table = table.drop_columns([name for name in swept.names if name in table.column_names])
        return pa.Table.from_arrays(
            [*table.columns, *values.columns], [*table.column_names, *swept.names]
        )

    for dataset in DATASETS:
        store.rewrite(dataset, widened)
