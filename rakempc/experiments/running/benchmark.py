"""Runs the points of a benchmark: each alone on the cluster, on new actors, after a warm-up.
Their timed rounds go by the driver's clock."""

import json
import time
from collections import Counter
from collections.abc import Callable, Hashable
from contextlib import closing
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from rakempc import domains
from rakempc.conf.schema import CommonConfig
from rakempc.experiments.config.points import BENCHMARK_KEYS, Point
from rakempc.experiments.data import schemas
from rakempc.experiments.data.manifest import labels_of
from rakempc.experiments.running.backlog import Backlog, Job
from rakempc.experiments.running.chunk import Chunk, ChunkResult
from rakempc.experiments.running.progress import Progress
from rakempc.experiments.running.resume import Remainder
from rakempc.platform.actor import Failure
from rakempc.platform.errors import Refusal
from rakempc.platform.store import TIMINGS, Store
from rakempc.platform.writer import new_part

_MOST_SEEDS = 4096  # that a round goes through
_CHUNKS_PER_ROUND = 8  # so that actors which finish early stand idle for a small share of it
_KEPT_SOLVE_TIMES = 5000


@dataclass
class Trial:
    """What is missing of one point."""

    point: Point
    job: Job | None
    rounds: range
    batches: Callable[[bool], list[Chunk]]  # whole ones of its first seeds, for a GPU or a core


@dataclass
class Round:
    """The pool's Work. Every actor runs the same batches, over and over, until time is up.
    Nothing is stored but the figures: the episodes are the point's own, which its run has."""

    batches: list[Chunk]
    seconds: float
    progress: Progress
    began: float | None = None
    ended: float = 0.0
    running: int = 0
    replans: int = 0
    per_chunk: int = 1
    failure: Failure | None = None
    given: Counter[int] = field(default_factory=Counter)  # batches, by actor
    solve_ms: list[np.ndarray] = field(default_factory=list)

    waiting = 2**62

    @property
    def finished(self) -> bool:
        return self._is_over and not self.running

    def take(self, held: set[Hashable], actors: int) -> Chunk | None:
        if len(self.given) >= actors and self._is_over:
            return None
        self.began, start = self.began or time.perf_counter(), self.given[id(held)]
        count = self.per_chunk if start else 1
        chosen = [self.batches[(start + k) % len(self.batches)] for k in range(count)]
        self.given[id(held)] += count
        self.running += 1
        seeds, files = [s for b in chosen for s in b.seeds], [f for b in chosen for f in b.files]
        return replace(chosen[0], seeds=seeds, files=files)

    def done(self, chunk: Chunk, result: ChunkResult) -> None:
        self.ended, self.running = time.perf_counter(), self.running - 1
        self.replans += pc.sum(result.episodes["steps"]).as_py()
        per_batch = result.busy_seconds * len(self.batches[0].seeds) / len(chunk.seeds)
        self.per_chunk = max(int(self.seconds / _CHUNKS_PER_ROUND / max(per_batch, 1e-6)), 1)
        self.solve_ms.append(np.array(result.steps["solve_ms"]))

    def failed(self, chunk: Chunk, failure: Failure) -> None:
        self.failure, self.running = failure, self.running - 1

    def tick(self, actors: int) -> None:
        self.progress.show_actors(actors)

    def figures(self) -> dict[str, Any]:
        times = np.concatenate(self.solve_ms)
        kept = np.random.default_rng(0).permutation(times)[:_KEPT_SOLVE_TIMES]
        return {
            "actors": len(self.given),
            "seconds": self.ended - (self.began or 0.0),
            "replans": self.replans,
            "solve_ms": kept,
        }

    @property
    def _is_over(self) -> bool:
        elapsed = time.perf_counter() - self.began if self.began else -np.inf
        return bool(self.failure) or elapsed >= self.seconds


def is_benchmark(points: list[Point]) -> bool:
    return points[0].config.cluster.rounds > 0 or bool(set(BENCHMARK_KEYS) & set(points[0].swept))


def heats(store: Store, points: list[Point], work: Remainder) -> list[list[Trial]]:
    """Points that differ only in their number of actors share those and take turns, so that a
    machine whose speed drifts does not pass for parallel efficiency."""
    jobs = {job.labels["point"]: job for job in work.jobs}
    timed = store.read(TIMINGS, schemas.TIMINGS, ["point"])["point"].to_pylist()
    found: dict[str, list[Trial]] = {}
    for point in points:
        rounds = range(timed.count(point.name), point.config.cluster.rounds)
        if rounds or point.name in jobs:
            trial = Trial(
                point, jobs.get(point.name), rounds, partial(_batches, point, work.manifest)
            )
            key = json.dumps(point.identity | {"cluster": point.config.cluster.batch})
            found.setdefault(key, []).append(trial)
    return list(found.values())


def configs_of(heat: list[Trial]) -> list[CommonConfig]:
    return [trial.point.config for trial in heat]


def run_heat(
    heat: list[Trial], pool: Any, store: Store, progress: Progress, backlog: Callable[..., Backlog]
) -> None:
    with closing(pool):
        warm_up = heat[0].batches(pool.supply.room().share.gpus > 0)
        up = pool.assemble(next(iter(warm_up), None), progress.show_actors)
        batches = [trial.batches(pool.settled.gpus > 0) for trial in heat]
        teams = [trial.point.config.cluster.actors or up for trial in heat]
        for trial, actors in zip(heat, teams, strict=True):
            if trial.job:
                pool.run(backlog([trial.job]), exactly=actors)
        for number in sorted({number for trial in heat for number in trial.rounds}):
            rows = []
            for trial, actors, own in zip(heat, teams, batches, strict=True):
                if number not in trial.rounds or not own:
                    continue
                timed = Round(own, trial.point.config.cluster.round_seconds, progress)
                pool.run(timed, exactly=actors)
                if timed.failure:
                    progress.warn(f"{trial.point.name} is not timed: {timed.failure.message}")
                    trial.rounds = range(0)
                else:
                    rows.append({"point": trial.point.name, "round": number, **timed.figures()})
            if rows:
                store.folder.make(TIMINGS)
                table = pa.Table.from_pylist(rows, schemas.TIMINGS)
                store.folder.write_table(f"{TIMINGS}/{new_part()}", table)


def _batches(point: Point, manifest: dict[str, Any], on_a_gpu: bool) -> list[Chunk]:
    seeds = [seed for span in point.seeds for seed in span[:_MOST_SEEDS]][:_MOST_SEEDS]
    domain = domains.named(point.config.domain)
    files, size = {}, domain.batch_of(point.config, on_a_gpu)
    for path in point.files[: 16 * size]:
        try:
            seed = manifest["points"][point.name]["files"][path.name][0]
            files[seed] = path, domain.read_file(path)
        except Refusal:  # its episode's row says so
            continue
    seeds = list(files) if point.files else seeds
    labels = labels_of(manifest, point.name)
    return [
        Chunk(point.config, batch, labels, [files[s] for s in batch if files], is_kept=False)
        for batch in np.resize(seeds, (-(-len(seeds) // size), size)).tolist()
    ]
