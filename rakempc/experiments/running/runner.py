"""Runs the points of a command on one Ray pool, into one folder, doing only what is missing."""

import secrets
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial

from rakempc import domains
from rakempc.conf.schema import CommonConfig
from rakempc.experiments.config.points import Point
from rakempc.experiments.console import plain_console
from rakempc.experiments.data.manifest import read_manifest
from rakempc.experiments.data.results import Run
from rakempc.experiments.data.schemas import Columns
from rakempc.experiments.running import benchmark
from rakempc.experiments.running.actors import Actors
from rakempc.experiments.running.backlog import Backlog
from rakempc.experiments.running.chunk import Destination
from rakempc.experiments.running.new_columns import fill_in_metrics
from rakempc.experiments.running.objections import object_to
from rakempc.experiments.running.preflight import preflight
from rakempc.experiments.running.resume import Remainder, prepare, remainder
from rakempc.platform.errors import Refusal, StorageError
from rakempc.platform.lock import sole_writer
from rakempc.platform.store import Store
from rakempc.platform.writer import Writer


def run_points(points: list[Point]) -> Run:
    additions = preflight(points)
    store = store_for(points[0].config)
    object_to(points, read_manifest(store))
    with writing(store):
        work = remainder(store, points, additions)
        with Actors(store, [job.config for job in work.jobs]) as actors:
            complete(store, work, actors)
    return Run(store.folder.location)


def store_for(config: CommonConfig) -> Store:
    return Store(config.output or f"runs/{time.strftime('%Y-%m-%d-%H%M%S')}-{secrets.token_hex(2)}")


def complete(store: Store, work: Remainder, actors: Actors, stage: str = "") -> None:
    points, config = work.points, work.points[0].config
    for note in work.notes:
        plain_console(stderr=True).print(note, soft_wrap=True)
    heats = benchmark.heats(store, points, work) if benchmark.is_benchmark(points) else []
    if not (work.jobs or heats):
        _prepare(store, work)
        return
    actors.configs = actors.configs or [config]
    progress, total = actors.progress, sum(point.episodes for point in points)
    progress.begin(stage, total, total - work.episodes)
    pools = actors.new_pools(list(map(benchmark.configs_of, heats))) if heats else [actors.pool]
    _prepare(store, work)
    if domains.named(config.domain).sampling.prepare(store, work.manifest, work.jobs, actors):
        progress.begin(stage, total, total - work.episodes)
        if heats:  # which take new actors
            actors.pool.close()
    columns = Columns.of(work.manifest)
    for job in work.jobs:
        job.destination = Destination(store.folder.uri, columns)
    writer = Writer(store)
    backlog = partial(Backlog, writer=writer, schema=columns.episodes, progress=progress)
    try:
        for heat, pool in zip(heats, pools, strict=False):
            benchmark.run_heat(heat, pool, store, progress, backlog)
            writer.flush()
        if not heats:
            actors.work_off(backlog(work.jobs))
    finally:
        writer.flush()
    store.sweep_up()


def _prepare(store: Store, work: Remainder) -> None:
    config = work.points[0].config
    prepare(store, work, config.retry_errors)
    for warning in fill_in_metrics(store, Columns.of(work.manifest), config.metrics):
        plain_console(stderr=True).print(f"warning: {warning}", soft_wrap=True)


@contextmanager
def writing(store: Store) -> Iterator[None]:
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
