"""What an actor does with a chunk: drive its episodes, a batch at a time, into Arrow tables."""

import gc
import os
import socket
import time
from collections import Counter
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
import pyarrow as pa

from rakempc.experiments.config import targets
from rakempc.experiments.data import schemas
from rakempc.experiments.episodes.closed_loop import ClosedLoop, Trace, drive_in_turns, is_ours
from rakempc.experiments.episodes.factory import batch_of, make_envs, make_policy
from rakempc.experiments.episodes.tape import Tape
from rakempc.experiments.running.chunk import Chunk, ChunkResult, Destination
from rakempc.experiments.running.scoring import Scored, scored
from rakempc.mpc import Policy
from rakempc.mpc.policies.kernel_program import kernel_program
from rakempc.mpc.policies.program import compiled_program
from rakempc.mpc.policies.tree_policy import TreePolicy
from rakempc.platform import compile_cache
from rakempc.platform.actor import Watchdog
from rakempc.platform.devices import describe_device
from rakempc.platform.folder import Folder, ParquetBuffer, as_parquet
from rakempc.platform.memory import forget_peak, keep_freed_memory, peak_memory_mb
from rakempc.platform.store import RECORDINGS
from rakempc.platform.writer import new_part
from rakempc.solvers import configure

_COMPILE_ALLOWANCE = 1800.0  # seconds that a policy's reset may take beyond cluster.timeout
_SCORING_ALLOWANCE = 60.0  # the first scores import libraries, which is no fault of the episode
_WORTH_HALVING = 256  # episodes. Half of fewer would leave most of a card idle
_STEPS_WORTH_A_FILE, _RECORDINGS_WORTH_A_FILE = 5000, 2**19  # rows, and bytes


class _Batch(NamedTuple):
    started: float
    compiling: float
    builds: dict[str, Any]
    parts: Future[list[Scored]]


def prepare_process(cache_dir: str | None) -> str | None:
    configure()
    jax.config.update("jax_cpu_enable_async_dispatch", False)  # a second thread only adds latency
    return compile_cache.enable(compile_cache.cache_folder(cache_dir))


class Worker:
    def __init__(
        self,
        watchdog: Watchdog,
        cache_dir: str | None,
        uri: str | None = None,
        columns: dict[str, str] | None = None,
        encodes: bool = False,
        pickles: dict[str, bytes] | None = None,
    ) -> None:
        """If it `encodes`, many steps come back as Parquet, which is most of a driver's work.
        `uri` and `columns` serve the chunks that name no destination of their own."""
        self.watchdog, self.encodes = watchdog, encodes
        self.unreported: Counter[str] = Counter()  # compiling that no kept episode has shown yet
        self.warning = prepare_process(cache_dir)
        targets.adopt(pickles or {})
        gc.freeze()  # or reading a scenario file has the collector walk all of JAX again and again
        self._aim_at(Destination(uri, columns or {}))
        self.tape = Tape()
        host = socket.gethostname()
        self.place = {"host": host, "device": describe_device(), "actor": f"{host}:{os.getpid()}"}

    def __call__(self, chunk: Chunk) -> ChunkResult:
        if chunk.destination and chunk.destination != self.destination:
            self._aim_at(chunk.destination)
        size = batch_of(chunk.config, self.place["device"] != "cpu")
        policies = self._policies(chunk, size)
        is_stored = chunk.is_kept and (self.folder or self.encodes)
        file = ParquetBuffer(self.steps) if is_stored and len(policies) > 1 else None
        # With a card at work, the last batch is scored and encoded while the next is driven.
        with ThreadPoolExecutor(1) as thread:
            later = thread.submit if len(policies) > 1 else _at_once
            batches = [
                self._driven(chunk, policies, np.arange(k, len(chunk.seeds))[:size], later, file)
                for k in range(0, len(chunk.seeds), size)
            ]
            self.watchdog.feed(_SCORING_ALLOWANCE)
        ends = [batch.started for batch in batches[1:]] + [time.time()]
        tables = [table for pair in zip(batches, ends, strict=True) for table in self._rows(*pair)]
        episodes, steps, recordings = (
            pa.concat_tables(own).combine_chunks() for own in zip(*tables, strict=True)
        )
        if not chunk.is_kept:
            steps = steps.select(["solve_ms"])
        elif file:
            steps = self._stored("steps", file.finish())
        else:
            steps = self._packed("steps", steps, len(steps) >= _STEPS_WORTH_A_FILE)
        is_large = recordings.nbytes >= _RECORDINGS_WORTH_A_FILE
        recordings = self._packed(RECORDINGS, recordings, is_large) if recordings else None
        busy = sum(episodes["wall_s"].to_pylist())
        return ChunkResult(episodes, steps, busy, self.warning, recordings, size)

    def _policies(self, chunk: Chunk, size: int) -> list[Policy]:
        """One for each part of a batch. A card solves one half while the other is stepped."""
        policy = make_policy(chunk.config, size)
        if not (is_ours(policy) and policy.wants_a_kernel and size >= _WORTH_HALVING):
            return [policy]
        keep_freed_memory()
        return [make_policy(chunk.config, -(-size // 2)) for _ in range(2)]

    def _packed(self, dataset: str, table: pa.Table, is_large: bool) -> Any:
        if self.folder or (self.encodes and is_large):
            return self._stored(dataset, as_parquet(table))
        return table

    def _stored(self, dataset: str, content: pa.Buffer) -> Any:
        if not self.folder:
            return content
        part = new_part()
        self.folder.make(dataset)
        self.folder.write(f"{dataset}/{part}", content)
        return part

    def _aim_at(self, destination: Destination) -> None:
        self.folder = Folder(destination.uri) if destination.uri else None
        self.episodes, self.steps = (
            schemas.with_swept(s, destination.columns) for s in (schemas.EPISODES, schemas.STEPS)
        )
        self.destination: Destination = destination

    def _driven(
        self,
        chunk: Chunk,
        policies: list[Policy],
        members: np.ndarray,
        later: Callable[..., Future[Any]],
        file: ParquetBuffer | None,
    ) -> _Batch:
        """`members` are places in the chunk. Scores come `later`, and steps go in the file."""
        started, builds = time.time(), _builds()
        self.watchdog.feed()
        record = chunk.config.record if chunk.is_kept else "none"
        halves = [half.tolist() for half in np.array_split(members, len(policies)) if len(half)]
        parts = [
            replace(
                chunk, seeds=[chunk.seeds[k] for k in own], files=chunk.files[own[0] : own[-1] + 1]
            )
            for own in halves
        ]
        with ExitStack() as envs_in_use:
            loops = []
            for part, policy in zip(parts, policies, strict=False):
                began = time.perf_counter()
                envs = make_envs(chunk.config, len(part.seeds), part.files, chunk.tilts)
                envs_in_use.callback(envs.close)
                building = time.perf_counter() - began
                tape = None if record == "none" else self.tape if len(policies) == 1 else Tape()
                if tape:
                    tape.begin(envs, policy, is_bounded=record != "all")
                feeds = (
                    partial(self.watchdog.feed, _COMPILE_ALLOWANCE),
                    lambda _: self.watchdog.feed(),
                )
                loops.append(ClosedLoop(envs, policy, part.seeds, *feeds, tape))
                loops[-1].simulating += building
            traces = drive_in_turns(loops)
            self.watchdog.feed(_SCORING_ALLOWANCE)
            scoring = zip(parts, traces, loops, strict=True)
            scored = later(self._scored, list(scoring), file, envs_in_use.pop_all())
        from_cache = policies[0].program.from_cache if isinstance(policies[0], TreePolicy) else None
        built, hits = np.subtract(_builds(), builds).tolist()
        hits = min(hits if from_cache is None else int(from_cache), built)
        compiling = traces[0].setup_seconds if built else 0.0
        self.unreported.update(
            {"compiles": built - hits, "cache_hits": hits, "compile_s": compiling}
        )
        reported = dict(self.unreported)
        if chunk.is_kept:
            self.unreported.clear()
        elif built:
            forget_peak()
        return _Batch(started, compiling, reported, scored)

    def _scored(
        self,
        parts: list[tuple[Chunk, Trace, ClosedLoop]],
        file: ParquetBuffer | None,
        envs_in_use: ExitStack,
    ) -> list[Scored]:
        with envs_in_use:
            found = [scored(*part[:2], part[2].policy, part[2].tape, self.steps) for part in parts]
        if file:
            file.add(pa.concat_tables(part.steps for part in found))
        return found

    def _rows(self, batch: _Batch, finished: float) -> Iterator[tuple[pa.Table, ...]]:
        """Costs that the batch shared are split by length, or go to its first episode."""
        parts, started = batch.parts.result(), batch.started + batch.compiling
        total = sum(len(part.steps) for part in parts)
        for k, (columns, steps, recording) in enumerate(parts):
            first = np.arange(count := len(columns["steps"])) + k == 0
            columns |= self.place | {
                **{name: first * value for name, value in batch.builds.items()},
                "started_at": started,
                "finished_at": finished,
                "wall_s": columns["steps"] / total * (finished - started),
                "peak_memory_mb": peak_memory_mb(),
            }
            yield schemas.table_of(self.episodes, count, columns), steps, recording


def _builds() -> tuple[int, int]:
    """So far: the programs that this process has made, and those that JAX found in its cache."""
    made = compiled_program.cache_info().misses + kernel_program.cache_info().misses
    return made, compile_cache.events["cache_hits"]


def _at_once(function: Callable[..., Any], *arguments: Any) -> Future[Any]:
    done = Future[Any]()
    done.set_result(function(*arguments))
    return done
