"""What a command still has to do in a run folder, and the folder's upkeep before it starts."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from rakempc import __version__, domains
from rakempc.experiments.config.points import Point
from rakempc.experiments.data.fingerprints import Fingerprints, changed
from rakempc.experiments.data.manifest import (
    NO_ADDITIONS,
    Additions,
    extended,
    labels_of,
    read_manifest,
    require_domain,
)
from rakempc.experiments.data.schemas import Columns
from rakempc.experiments.running.backlog import Job
from rakempc.experiments.running.kept_defaults import continued
from rakempc.experiments.running.new_columns import add_columns, forget_metrics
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


def remainder(store: Store, points: list[Point], additions: Additions = NO_ADDITIONS) -> Remainder:
    """Reads the folder and changes nothing in it."""
    config, domain = points[0].config, domains.named(points[0].config.domain)
    if before := read_manifest(store):
        require_domain(before, config.domain)
    points, notes = continued(before, points)
    manifest, jobs = domain.sampling.planned(extended(before, points, additions), points), []
    torn = {dataset: store.torn(dataset) for dataset in (*DATASETS, TIMINGS, PILOT)}
    if count := sum(map(len, torn.values())):
        notes.append(f"{count} file(s) in {store.folder} were cut short; their work is done again")
    counted = ~pc.field("part").isin(pa.array(torn["steps"], pa.string()))
    if config.retry_errors:
        counted &= pc.field("error").is_null()
    rows = store.read("episodes", domain.episodes, ["point", "seed"], counted)
    rows = rows.group_by("point").aggregate([("seed", "list")])
    seeds_of = dict(zip(rows["point"].to_pylist(), rows["seed_list"], strict=True))
    if config.record == "all":
        own = pc.field("point").isin([point.name for point in points]) & pc.field("error").is_null()
        if bare := store.read(
            "episodes", domain.episodes, ["seed"], own & pc.field("recording").is_null()
        ):
            notes.append(
                f"record=all: {len(bare)} finished episode(s) have no recording and are not run "
                "again; `rakempc replay` runs one again, or choose another output"
            )
    ran = store.read("episodes", domain.episodes, ["point"], pc.field("error").is_null())
    with_results, prints = set(ran["point"].unique().to_pylist()), Fingerprints(store.folder.root)
    notes += _with_metrics_fingerprints(manifest, config.metrics, prints)
    for point in points:
        done = (
            seeds_of[point.name].values.to_numpy() if point.name in seeds_of else np.zeros(0, int)
        )
        known = manifest["points"][point.name].get("files", {})
        if before and point.name in before["points"]:
            _require_unchanged(
                point.name, before["points"][point.name].get("files", {}), known, done
            )
        entry, now = manifest["points"][point.name], prints.of(point.config, point.identity)
        if (names := changed(entry.get("fingerprint", {}), now)) and point.name in with_results:
            if not config.allow_changes:
                raise Refusal(
                    f"{' and '.join(names[:3])} changed since point {point.name} ran, so its "
                    "episodes may no longer be alike. Choose another output, or set "
                    "allow_changes=true to go on and pool them"
                )
            entry["changes"] = sorted({*entry.get("changes", ()), *names})
        entry["fingerprint"] = now
        files = {known[path.name][0]: path for path in point.files}
        wanted = np.concatenate([np.arange(seeds.start, seeds.stop) for seeds in point.seeds])
        if len(missing := wanted[~np.isin(wanted, done)]):
            jobs.append(Job(point.config, labels_of(manifest, point.name), missing, files))
    if jobs and (others := Columns.of(manifest).metrics.keys() - config.metrics.keys()):
        notes.append(
            f"the new episodes get no {' or '.join(sorted(others))}, until a command names "
            "that metric again"
        )
    return Remainder(before, manifest, jobs, points, notes, torn)


def prepare(store: Store, work: Remainder, retry_errors: bool) -> None:
    """Call once nothing can refuse the command any more, so that a refused one leaves no trace."""
    if work.before is not None:
        store.set_aside(work.torn)
        store.sweep_up()
        if retry_errors:
            _forget_errors(store, work.jobs)
        is_older = work.before.get("packages", {}).get("rakempc") != __version__
        if (is_older and work.jobs) or Columns.of(work.manifest) != Columns.of(work.before):
            add_columns(store, work.before, work.manifest)
        old, new = (m.get("fingerprints_of_metrics", {}) for m in (work.before, work.manifest))
        if stale := [name for name in old if changed(old[name], new[name])]:
            forget_metrics(store, stale)
    store.write_manifest(work.manifest)


def _with_metrics_fingerprints(
    manifest: dict[str, Any], metrics: dict[str, Any], prints: Fingerprints
) -> list[str]:
    """A metric follows from the stored steps, so one whose code has changed is computed again."""
    before = manifest.get("fingerprints_of_metrics", {})
    now = {name: prints.of_target(metric._target_) for name, metric in metrics.items()}
    if now:
        manifest["fingerprints_of_metrics"] = before | now
    return [
        f"{names[0]} has changed, so metrics.{name} is computed again for every episode"
        for name in now
        if (names := changed(before.get(name, {}), now[name]))
    ]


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
