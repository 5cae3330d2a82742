"""How many actors one driver can feed: its real pool, backlog and writer, before a stand-in crowd.

One process answers for every actor, over Ray, with a real chunk's result. It answers at once, so
that the driver never waits and the time between chunks is its own.
"""

import tempfile
import time
from collections.abc import Iterator
from contextlib import closing
from dataclasses import replace
from typing import Any

import numpy as np

from rakempc.driving.columns import EPISODES
from rakempc.experiments.config.compose import build_config
from rakempc.experiments.running.backlog import CHUNK_SECONDS, Backlog, Job
from rakempc.experiments.running.chunk import Chunk, ChunkResult
from rakempc.experiments.running.progress import Progress
from rakempc.experiments.running.worker import Worker
from rakempc.platform.actor import Recipe, Watchdog
from rakempc.platform.cluster import connect
from rakempc.platform.devices import Share
from rakempc.platform.store import Store
from rakempc.platform.writer import Writer

_ACTORS, _EPISODES = 1000, 640  # which take a `tree` actor about a chunk's time
_ROOM_PER_ACTOR = 2**21  # in Ray's store, which each node of a real cluster would bring


class _Crowd:
    def __init__(self, result: ChunkResult) -> None:
        self.result = result

    def start(self, recipe: Recipe) -> str:
        return "node"

    def run(self, chunk: Chunk) -> ChunkResult:
        return self.result


class _Timed(Backlog):
    """Notes the clocks as each chunk comes back, until there are `enough`."""

    enough: int
    marks: list[tuple[float, float]]

    @property
    def finished(self) -> bool:
        return len(self.marks) >= self.enough

    def done(self, chunk: Chunk, result: ChunkResult) -> None:
        super().done(chunk, result)
        self.marks.append((time.perf_counter(), time.process_time()))


def driver_rows(quick: bool) -> Iterator[dict[str, Any]]:
    actors, episodes = (20, 128) if quick else (_ACTORS, _EPISODES)
    config, labels = build_config({}), {"point": "bench"}
    room = (50 + actors) * _ROOM_PER_ACTOR
    with connect(None, object_store_memory=room), tempfile.TemporaryDirectory() as folder:
        import ray

        from rakempc.platform.pool import Pool

        watchdog = Watchdog(3600)
        worker = Worker(watchdog, None, encodes=True)
        result = worker(Chunk(config, list(range(episodes)), labels, []))
        watchdog.rest()
        stand_in: Any = ray.remote(num_cpus=0)(_Crowd)
        crowd = stand_in.remote(replace(result, busy_seconds=CHUNK_SECONDS))

        class Crowded(Pool):
            def new_actor(self, share: Share) -> Any:
                return crowd

        store = Store(folder)
        store.write_manifest({"points": {}})
        job = Job(config, labels, np.arange(20 * actors * episodes), {}, episodes)
        work = _Timed([job], Writer(store), EPISODES, Progress(folder, len(job.seeds), 0))
        work.enough, work.marks = 4 * actors, []
        with closing(Crowded(Recipe("", Share(0), 3600), actors, wait=True)) as pool:
            pool.run(work)
        work.writer.flush()
    wall, cpu = np.subtract(work.marks[-1], work.marks[actors]) / (len(work.marks) - 1 - actors)
    row = {"case": f"{actors} actors", "solver": "", "peer_ms": 1e3 * CHUNK_SECONDS / actors}
    steps = sum(result.episodes["steps"].to_pylist())
    yield row | {"work": f"CPU for a chunk of {steps} steps; peer: time for one", "ms": 1e3 * cpu}
    yield row | {"work": "wall time between chunks; peer: the same", "ms": 1e3 * wall}
