"""Runs the points of a command on one Ray pool, into one folder, doing only what is missing."""

import secrets
import time
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from functools import partial

from rakempc.experiments import benchmark, schemas
from rakempc.experiments.backlog import Backlog
from rakempc.experiments.config.points import Point
from rakempc.experiments.console import plain_console
from rakempc.experiments.factory import compile_key
from rakempc.experiments.manifest import read_manifest
from rakempc.experiments.pools import make_pools
from rakempc.experiments.preflight import preflight
from rakempc.experiments.progress import Progress
from rakempc.experiments.results import Run
from rakempc.experiments.resume import Remainder, prepare, remainder
from rakempc.platform.cluster import connect
from rakempc.platform.errors import Refusal, StorageError
from rakempc.platform.lock import sole_writer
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
        points = work.points
        for note in work.notes:
            plain_console(stderr=True).print(note, soft_wrap=True)
        heats = benchmark.heats(store, points, work) if benchmark.is_benchmark(points) else []
        if work.jobs or heats:
            _run_jobs(store, points, work, heats)
            store.sweep_up()
        else:
            prepare(store, work, config.retry_errors)
    return Run(store.folder.location)


def _run_jobs(
    store: Store, points: list[Point], work: Remainder, heats: list[list[benchmark.Trial]]
) -> None:
    config, writer = points[0].config, Writer(store)
    schema = schemas.with_swept(schemas.EPISODES, work.manifest["columns"])
    total = sum(point.episodes for point in points)
    compiles = any(compile_key(job.config) for job in work.jobs)
    teams = list(map(benchmark.configs_of, heats)) or [[job.config for job in work.jobs]]
    with (
        Progress(str(store.folder), total, total - work.episodes, compiles) as progress,
        connect(config.cluster.address) as private,
    ):
        pools = make_pools(teams, store, work.manifest["columns"], progress, private)
        prepare(store, work, config.retry_errors)
        backlog = partial(Backlog, writer=writer, schema=schema, progress=progress)
        try:
            for heat, pool in zip(heats, pools, strict=False):
                benchmark.run_heat(heat, pool, store, progress, backlog)
                writer.flush()
            if not heats:
                with closing(pools[0]) as pool:
                    pool.run(backlog(work.jobs))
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
