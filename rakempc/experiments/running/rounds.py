"""Timed rounds of a benchmark point, by the driver's clock, with its actors warm and to itself."""

import time
from collections import Counter
from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pyarrow.compute as pc

from rakempc.experiments.running.chunk import Chunk, ChunkResult
from rakempc.experiments.running.progress import Progress
from rakempc.platform.actor import Failure

_CHUNKS_PER_ROUND = 8  # so that actors which finish early stand idle for a small share of it
_KEPT_SOLVE_TIMES = 5000


@dataclass
class Round:
    """The pool's Work. Every actor drives the same batches, over and over, until time is up.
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
