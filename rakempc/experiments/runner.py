"""Runs the points of a command on one Ray pool, into one folder, doing only what is missing."""

import os
import secrets
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from typing import Any

from rakempc.experiments import schemas
from rakempc.experiments.backlog import Backlog, Job
from rakempc.experiments.config.points import BENCHMARK_KEYS, Point
from rakempc.experiments.config.schema import ClusterConfig
from rakempc.experiments.factory import compile_key
from rakempc.experiments.manifest import read_manifest
from rakempc.experiments.preflight import preflight
from rakempc.experiments.progress import Progress
from rakempc.experiments.results import Run
from rakempc.experiments.resume import Remainder, prepare, remainder
from rakempc.platform.actor import Recipe
from rakempc.platform.cluster import connect
from rakempc.platform.compile_cache import cache_folder
from rakempc.platform.devices import share_for
from rakempc.platform.errors import Refusal, StorageError
from rakempc.platform.lock import sole_writer
from rakempc.platform.paths import is_uri
from rakempc.platform.store import Store
from rakempc.platform.writer import Writer


def run_points(points: list[Point]) -> Run:
    preflight(points)
    config = points[0].config
    store = Store(
        config.output or f"runs/{time.strftime('%Y-%m-%d-%H%M%S')}-{secrets.token_hex(2)}"
    )
    with _writing(store):
        work = remainder(store, points)
        if work.jobs:
            _run_jobs(store, points, work)
            store.sweep_up()
        else:
            prepare(store, work, config.retry_errors)
    return Run(store.folder.location)


def _run_jobs(store: Store, points: list[Point], work: Remainder) -> None:
    config, writer = points[0].config, Writer(store)
    schema = schemas.with_swept(schemas.EPISODES, work.manifest["columns"])
    total = sum(point.episodes for point in points)
    compiles = any(compile_key(job.config) for job in work.jobs)
    with (
        Progress(str(store.folder), total, total - work.episodes, compiles) as progress,
        connect(config.cluster.address),
        closing(_pool(config.cluster, work.jobs, store, work.manifest)) as pool,
    ):
        prepare(store, work, config.retry_errors)
        try:
            if any(key in points[0].swept for key in BENCHMARK_KEYS):
                for job in work.jobs:  # alone on the cluster, so that its timings are its own
                    actors = job.config.cluster.actors or pool.capacity()
                    pool.run(Backlog([job], writer, schema, progress), exactly=actors)
            else:
                pool.run(Backlog(work.jobs, writer, schema, progress))
        finally:
            writer.flush()


@contextmanager
def _writing(store: Store) -> Iterator[None]:
    read_manifest(store)  # a foreign folder is refused before anything is put into it
    with ExitStack() as stack:
        try:
            store.folder.make()
            stack.enter_context(sole_writer(store.folder))
            store.folder.write(".probe.tmp", b"can this folder be written?")
            store.folder.delete(".probe.tmp")
        except StorageError as error:
            raise Refusal(f"output: {error}") from None
        yield


def _pool(cluster: ClusterConfig, jobs: list[Job], store: Store, manifest: dict[str, Any]) -> Any:
    import ray  # only after `connect` has set the switches that Ray reads on import

    from rakempc.platform.pool import Pool

    private = cluster.address is None
    location = store.folder.location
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
