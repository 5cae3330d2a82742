"""Runs the points of a command on one Ray pool, into one folder, doing only what is missing."""

import secrets
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial

from rakempc.experiments.config.points import Point
from rakempc.experiments.config.schema import Config
from rakempc.experiments.console import plain_console
from rakempc.experiments.data import schemas
from rakempc.experiments.data.manifest import read_manifest
from rakempc.experiments.data.results import Run
from rakempc.experiments.rare_events.proposals import tilts_of, unlearned
from rakempc.experiments.running import benchmark
from rakempc.experiments.running.backlog import Backlog
from rakempc.experiments.running.chunk import Destination
from rakempc.experiments.running.crew import Crew
from rakempc.experiments.running.pilot import learn_proposals
from rakempc.experiments.running.preflight import preflight
from rakempc.experiments.running.resume import Remainder, prepare, remainder
from rakempc.platform.errors import Refusal, StorageError
from rakempc.platform.lock import sole_writer
from rakempc.platform.store import Store
from rakempc.platform.writer import Writer


def run_points(points: list[Point]) -> Run:
    preflight(points)
    store = store_for(points[0].config)
    with writing(store):
        work = remainder(store, points)
        with Crew(store, [job.config for job in work.jobs]) as crew:
            complete(store, work, crew)
    return Run(store.folder.location)


def store_for(config: Config) -> Store:
    return Store(config.output or f"runs/{time.strftime('%Y-%m-%d-%H%M%S')}-{secrets.token_hex(2)}")


def complete(store: Store, work: Remainder, crew: Crew, stage: str = "") -> None:
    points, config = work.points, work.points[0].config
    for note in work.notes:
        plain_console(stderr=True).print(note, soft_wrap=True)
    heats = benchmark.heats(store, points, work) if benchmark.is_benchmark(points) else []
    if not (work.jobs or heats):
        prepare(store, work, config.retry_errors)
        return
    crew.configs = crew.configs or [config]
    progress, total = crew.progress, sum(point.episodes for point in points)
    progress.begin(stage, total, total - work.episodes)
    pools = crew.new_pools(list(map(benchmark.configs_of, heats))) if heats else [crew.pool]
    prepare(store, work, config.retry_errors)
    if names := unlearned(work.manifest, [job.labels["point"] for job in work.jobs]):
        learn_proposals(store, work.manifest, names, config, crew.drive, progress)
        progress.begin(stage, total, total - work.episodes)
        if heats:  # which take new actors
            crew.pool.close()
    destination = Destination(store.folder.uri, work.manifest["columns"])
    for job in work.jobs:
        job.tilts, job.destination = tilts_of(work.manifest, job.labels["point"]), destination
    writer = Writer(store)
    schema = schemas.with_swept(schemas.EPISODES, work.manifest["columns"])
    backlog = partial(Backlog, writer=writer, schema=schema, progress=progress)
    try:
        for heat, pool in zip(heats, pools, strict=False):
            benchmark.run_heat(heat, pool, store, progress, backlog)
            writer.flush()
        if not heats:
            crew.drive(backlog(work.jobs))
    finally:
        writer.flush()
    store.sweep_up()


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
