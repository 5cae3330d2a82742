"""The episodes still to run, cut into chunks as actors ask for them."""

import math
from collections import Counter, deque
from collections.abc import Hashable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from rakempc import __version__, domains
from rakempc.experiments.data import schemas
from rakempc.experiments.domain import CPU_BATCH, Domain
from rakempc.experiments.running.chunk import Chunk, ChunkResult, Destination
from rakempc.experiments.running.progress import Progress
from rakempc.platform.actor import Failure
from rakempc.platform.devices import A_GPU
from rakempc.platform.errors import Refusal
from rakempc.platform.writer import Writer

CHUNK_SECONDS = 10.0  # the most work that a dying actor should take with it
_CHUNK_STEPS = 40_000  # and more in proportion, with a batch larger than a core's


@dataclass
class Job:
    """What is missing of one point."""

    config: Any  # of its domain's schema
    labels: dict[str, Any]
    seeds: np.ndarray
    files: dict[int, Path]
    affordable: float = 0.0  # episodes per chunk, once a first chunk has been timed
    tilts: list[Any] | None = None
    destination: Destination | None = None
    is_kept: bool = True  # as a Chunk's

    @property
    def domain(self) -> Domain:
        return domains.named(self.config.domain)


class Backlog:
    """The pool's Work."""

    def __init__(
        self, jobs: list[Job], writer: Writer, schema: pa.Schema, progress: Progress
    ) -> None:
        self.writer = writer
        self.schema = schema
        self.progress = progress
        self.jobs = {job.labels["point"]: job for job in jobs}
        self.queues: dict[Hashable, deque[Job]] = {}
        self.keys = {name: job.domain.compile_key(job.config) for name, job in self.jobs.items()}
        for name, job in self.jobs.items():
            self.queues.setdefault(self.keys[name], deque()).append(job)
        self.actors = 0  # that are up
        self.retries: deque[Chunk] = deque()
        self.running: Counter[Hashable] = Counter()
        self.waiting = self.unassigned = sum(len(job.seeds) for job in jobs)

    @property
    def finished(self) -> bool:
        return self.waiting == 0

    def take(self, held: set[Hashable], actors: int) -> Chunk | None:
        chunk = self._retry_for(held)
        while chunk is None and self.queues:
            # First what the actor has compiled, then what the fewest others are working on.
            key = min(
                self.queues, key=lambda key: (key not in held, key is None, self.running[key])
            )
            chunk = self._cut(self.queues[key][0], actors, A_GPU in held)
            if not len(self.queues[key][0].seeds):
                self.queues[key].popleft()
            if not self.queues[key]:
                del self.queues[key]
        if chunk is not None:
            key = self.keys[chunk.labels["point"]]
            self.running[key] += 1
            if key is not None:
                held.add(key)
        return chunk

    def done(self, chunk: Chunk, result: ChunkResult) -> None:
        self.running[self.keys[chunk.labels["point"]]] -= 1
        count = len(chunk.seeds)
        steps = result.episodes["steps"].to_numpy().sum()
        by_time = CHUNK_SECONDS / max(result.busy_seconds, 1e-6)
        most_steps = _CHUNK_STEPS * max(result.batch / CPU_BATCH, 1)
        self.jobs[chunk.labels["point"]].affordable = count * min(by_time, most_steps / steps)
        self._record(result.episodes, result.steps if chunk.is_kept else None, result.recordings)
        for warning in result.warnings:
            self.progress.warn(warning)

    def failed(self, chunk: Chunk, failure: Failure) -> None:
        """A failed chunk is run again one episode at a time, which finds the one to blame. If its
        actor was bad it first gets another go as it is, but only one, since it may break actors."""
        self.running[self.keys[chunk.labels["point"]]] -= 1
        name, chunk = chunk.labels["point"], replace(chunk, failed_on=failure.actor)
        if failure.is_actors_fault and not chunk.was_excused:
            self.progress.warn(f"{name}: {failure.message}; replacing its actor")
            self.retries.append(replace(chunk, was_excused=True))
        elif len(chunk.seeds) > 1:
            self.progress.warn(f"{name}: {failure.message}; running its episodes one by one")
            for k, seed in enumerate(chunk.seeds):
                own = replace(chunk, seeds=[seed], files=chunk.files[k : k + 1], was_excused=False)
                self.retries.append(own)
        elif chunk.attempt < chunk.config.cluster.retries:
            self.progress.warn(f"{name}: {failure.message}; trying again")
            is_known = not failure.is_actors_fault
            self.retries.append(
                replace(chunk, attempt=chunk.attempt + 1, is_known_to_fail=is_known)
            )
        else:
            self._give_up(self.jobs[name], chunk.seeds[0], failure)

    def probe_from(self, chunk: Chunk) -> tuple[Hashable, Chunk]:
        first = replace(chunk, seeds=chunk.seeds[:1], files=chunk.files[:1], is_kept=False)
        return chunk.labels["point"], first

    def is_known_to_fail(self, chunk: Chunk) -> bool:
        return chunk.is_known_to_fail

    def tick(self, actors: int) -> None:
        self.actors = actors
        self.writer.flush_if_due()
        self.progress.show_actors(actors)

    def _retry_for(self, held: set[Hashable]) -> Chunk | None:
        """Not one that this actor failed, while there is another to try it."""
        for k, chunk in enumerate(self.retries):
            if not chunk.attempt or chunk.failed_on not in held or self.actors < 2:
                del self.retries[k]
                return chunk
        return None

    def _cut(self, job: Job, actors: int, on_a_gpu: bool = False) -> Chunk | None:
        """Whole batches, smaller towards the end of the run so that all actors finish together."""
        batch = job.domain.batch_of(job.config, on_a_gpu)
        fair = self.unassigned / actors
        batches = max(int(min(job.affordable, fair / 2) // batch), 1)
        size = batches * batch if job.affordable or fair >= batch else math.ceil(fair)
        seeds, job.seeds = job.seeds[:size].tolist(), job.seeds[size:]
        self.unassigned -= len(seeds)
        files = []
        for seed in list(seeds) if job.files else []:
            try:
                files.append((job.files[seed], job.domain.read_file(job.files[seed])))
            except Refusal as error:
                seeds.remove(seed)
                self._give_up(job, seed, Failure(str(error)))
        rest = job.is_kept, job.tilts, job.destination
        chunk = Chunk(job.config, seeds, job.labels, files, 0, *rest)
        return chunk if seeds else None

    def _give_up(self, job: Job, seed: int, failure: Failure) -> None:
        row = {"seed": seed, "steps": 0, "error": failure.message, "version": __version__}
        row |= job.labels | {"weight": 1.0} | job.domain.error_columns(job, seed)
        self.progress.error(f"{job.labels['point']} seed {seed}", failure)
        self._record(schemas.table_of(self.schema, 1, row), None)

    def _record(self, episodes: pa.Table, steps: Any, recordings: Any = None) -> None:
        self.writer.add(episodes, steps, recordings)
        self.waiting -= len(episodes)
        self.progress.advance(len(episodes))
