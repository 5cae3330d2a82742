"""Runs the points of a command on one Ray pool, into one folder, doing only what is missing."""

import os
import secrets
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from rakempc.experiments import schemas
from rakempc.experiments.backlog import Backlog, Job
from rakempc.experiments.config.points import BENCHMARK_KEYS, Point
from rakempc.experiments.config.schema import ClusterConfig
from rakempc.experiments.manifest import extended, labels_of
from rakempc.experiments.preflight import preflight
from rakempc.experiments.progress import Progress
from rakempc.experiments.results import Run
from rakempc.platform.actor import Recipe
from rakempc.platform.cluster import connect
from rakempc.platform.compile_cache import cache_folder
from rakempc.platform.devices import share_for
from rakempc.platform.errors import Refusal, StorageError
from rakempc.platform.folder import is_uri
from rakempc.platform.lock import sole_writer
from rakempc.platform.store import Store, Writer


def run_points(points: list[Point]) -> Run:
    preflight(points)
    config = points[0].config
    store = Store(
        config.output or f"runs/{time.strftime('%Y-%m-%d-%H%M%S')}-{secrets.token_hex(2)}"
    )
    with _writing(store), ExitStack() as stack:
        before = store.manifest()
        manifest = extended(before, points)
        if before is not None:
            _tidy(store, before, manifest, config.retry_errors)
        jobs = missing_jobs(store, manifest, points)
        total, left = (
            sum(len(seeds) for p in points for seeds in p.seeds),
            sum(len(job.seeds) for job in jobs),
        )
        if jobs:
            progress = stack.enter_context(Progress(str(store.folder), total, max(total - left, 0)))
            stack.enter_context(connect(config.cluster.address))
            pool = stack.enter_context(closing(_pool(config.cluster, jobs, store, manifest)))
        # Only now, so that a refused command leaves no trace in the manifest.
        store.write_manifest(manifest)
        if jobs:
            writer, schema = (
                Writer(store),
                schemas.with_swept(schemas.EPISODES, manifest["columns"]),
            )
            stack.callback(writer.flush)
            if any(key in points[0].swept for key in BENCHMARK_KEYS):
                for job in jobs:  # alone on the cluster, so that its timings are its own
                    pool.run(
                        Backlog([job], writer, schema, progress),
                        exactly=job.config.cluster.actors or pool.capacity(),
                    )
            else:
                pool.run(Backlog(jobs, writer, schema, progress))
        stack.close()
        store.sweep_up()
    return Run(store.folder.location)


def missing_jobs(store: Store, manifest: dict[str, Any], points: list[Point]) -> list[Job]:
    rows = (
        store.read("episodes", schemas.EPISODES, ["point", "seed"])
        .group_by("point")
        .aggregate([("seed", "list")])
    )
    done = dict(zip(rows["point"].to_pylist(), rows["seed_list"], strict=True))
    jobs = []
    for point in points:
        known = manifest["points"][point.name].get("files", {})
        files = {known[path.name][0]: path for path in point.files}
        wanted = list(files) or np.concatenate([np.arange(r.start, r.stop) for r in point.seeds])
        seeds = (
            np.setdiff1d(wanted, done[point.name].values.to_numpy())
            if point.name in done
            else np.array(wanted)
        )
        if len(seeds):
            jobs.append(Job(point.config, labels_of(manifest, point.name), seeds, files))
    return jobs


@contextmanager
def _writing(store: Store) -> Iterator[None]:
    store.manifest()  # a foreign folder is refused before anything is put into it
    with ExitStack() as stack:
        try:
            store.folder.make()
            stack.enter_context(sole_writer(store.folder))
            store.folder.write(".probe.tmp", b"can this folder be written?")
            store.folder.delete(".probe.tmp")
        except StorageError as error:
            raise Refusal(f"output: {error}") from None
        yield


def _tidy(
    store: Store, before: dict[str, Any], manifest: dict[str, Any], retry_errors: bool
) -> None:
    store.sweep_up()
    if retry_errors:
        store.rewrite(
            "episodes",
            lambda t: t if t["error"].null_count == len(t) else t.filter(pc.is_null(t["error"])),
        )
    if manifest["columns"] == before["columns"]:
        return
    # A dataset takes its columns from its first file, so a new axis goes into the old files too.
    names, swept = list(manifest["points"]), schemas.with_swept(pa.schema([]), manifest["columns"])
    labels = pa.Table.from_pylist([labels_of(manifest, name) for name in names], swept)

    def widened(table: pa.Table) -> pa.Table:
        values = labels.take(pc.index_in(table["point"], pa.array(names)))
        table = table.drop_columns([name for name in swept.names if name in table.column_names])
        return pa.Table.from_arrays(
            [*table.columns, *values.columns], [*table.column_names, *swept.names]
        )

    for dataset in ("steps", "episodes"):
        store.rewrite(dataset, widened)


def _pool(cluster: ClusterConfig, jobs: list[Job], store: Store, manifest: dict[str, Any]) -> Any:
    import ray  # only after `connect` has set the switches that Ray reads on import

    from rakempc.platform.pool import Pool

    private, location = cluster.address is None, store.folder.location
    recipe = Recipe(
        "rakempc.experiments.worker:Worker",
        share_for(cluster.device, cluster.gpu_fraction, ray.cluster_resources().get("GPU", 0)),
        cluster.timeout,
        {
            "cache_dir": str(cache_folder(cluster.cache_dir)) if private else cluster.cache_dir,
            "uri": location if is_uri(location) else None,
            "columns": manifest["columns"],
        },
        # A private Ray has a home of its own, but credentials are in the user's.
        {"HOME": os.path.expanduser("~")} if private else {},
        tuple(map(os.path.abspath, sys.path)) if private else (os.getcwd(),),
    )
    return Pool(recipe, max(job.config.cluster.actors or 0 for job in jobs) or None, cluster.wait)
