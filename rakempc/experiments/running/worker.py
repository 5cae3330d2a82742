"""What an actor does with a chunk: run its episodes, a batch at a time, into Arrow tables."""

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

from rakempc import __version__, domains
from rakempc.experiments.config import targets
from rakempc.experiments.data.schemas import Columns, table_of
from rakempc.experiments.episodes.loop import ClosedLoop, Hooks, run_in_turns
from rakempc.experiments.episodes.user_metrics import episodes_in, measured
from rakempc.experiments.running.chunk import Chunk, ChunkResult, Destination
from rakempc.mpc.policy import Policy
from rakempc.platform import compile_cache
from rakempc.platform.actor import Watchdog
from rakempc.platform.devices import describe_device
from rakempc.platform.folder import PATIENCE_SECONDS, Folder, ParquetBuffer, as_parquet
from rakempc.platform.memory import collect_rarely, forget_peak, keep_freed_memory, peak_memory_mb
from rakempc.platform.store import RECORDINGS
from rakempc.platform.writer import new_part
from rakempc.solvers import configure

_COMPILE_ALLOWANCE = 1800.0  # seconds that a policy's reset may take beyond cluster.timeout
_SCORING_ALLOWANCE = 60.0  # the first scores import libraries, which is no fault of the episode
_WORTH_HALVING = 256  # episodes. Half of fewer would leave most of a card idle
_STEPS_WORTH_A_FILE, _RECORDINGS_WORTH_A_FILE = 5000, 2**19  # rows, and bytes


class _Scored(NamedTuple):
    columns: dict[str, Any]  # of `episodes`, but for the batch's times
    steps: pa.Table
    recording: pa.Table
    warnings: list[str]


class _Batch(NamedTuple):
    started: float
    compiling: float
    builds: dict[str, Any]
    parts: Future[list[_Scored]]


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
        collect_rarely()
        keep_freed_memory()
        self.uri, self.swept = uri, columns or {}
        self.destination: Destination | None = None
        host = socket.gethostname()
        self.place = {"host": host, "device": describe_device(), "actor": f"{host}:{os.getpid()}"}

    def __call__(self, chunk: Chunk) -> ChunkResult:
        own = Destination(self.uri, Columns(chunk.config.domain, self.swept))
        if (destination := chunk.destination or own) != self.destination:
            self._aim_at(destination)
        size = self.domain.batch_of(chunk.config, self.place["device"] != "cpu")
        policies = self._policies(chunk, size)
        is_stored = chunk.is_kept and (self.folder or self.encodes)
        file = ParquetBuffer(self.steps) if is_stored and len(policies) > 1 else None
        # With a card at work, the last batch is scored and encoded while the next is run.
        with ThreadPoolExecutor(1) as thread:
            later = thread.submit if len(policies) > 1 else _at_once
            batches = [
                self._run(chunk, policies, np.arange(k, len(chunk.seeds))[:size], later, file)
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
        said = [text for b in batches for part in b.parts.result() for text in part.warnings]
        warnings = list(dict.fromkeys(filter(None, [self.warning, *said])))
        return ChunkResult(episodes, steps, busy, warnings, recordings, size)

    def _policies(self, chunk: Chunk, size: int) -> list[Policy]:
        """One for each part of a batch. A card solves one half while the other is stepped."""
        policy = self.domain.make_policy(chunk.config, size)
        if size < _WORTH_HALVING or not self.domain.works_ahead(policy):
            return [policy]
        return [self.domain.make_policy(chunk.config, -(-size // 2)) for _ in range(2)]

    def _packed(self, dataset: str, table: pa.Table, is_large: bool) -> Any:
        if self.folder or (self.encodes and is_large):
            return self._stored(dataset, as_parquet(table))
        return table

    def _stored(self, dataset: str, content: pa.Buffer) -> Any:
        if not self.folder:
            return content
        part = new_part()
        self.watchdog.feed(4 * PATIENCE_SECONDS)  # a busy store is no hung episode
        self.folder.make(dataset)
        self.folder.write(f"{dataset}/{part}", content)
        return part

    def _aim_at(self, destination: Destination) -> None:
        self.folder = Folder(destination.uri) if destination.uri else None
        self.destination, self.columns = destination, destination.columns
        self.domain = domains.named(self.columns.domain)
        self.episodes, self.steps = self.columns.episodes, self.columns.steps
        self.no_recording = self.domain.recordings.empty_table()

    def _run(
        self,
        chunk: Chunk,
        policies: list[Policy],
        members: np.ndarray,
        later: Callable[..., Future[Any]],
        file: ParquetBuffer | None,
    ) -> _Batch:
        """`members` are places in the chunk. Scores come `later`, and steps go in the file."""
        started, hits = time.time(), compile_cache.events["cache_hits"]
        self.watchdog.feed()
        halves = [half.tolist() for half in np.array_split(members, len(policies)) if len(half)]
        parts = [
            replace(
                chunk, seeds=[chunk.seeds[k] for k in own], files=chunk.files[own[0] : own[-1] + 1]
            )
            for own in halves
        ]
        feed = self.watchdog.feed
        hooks = Hooks(partial(feed, _COMPILE_ALLOWANCE), lambda _: feed())
        with ExitStack() as envs_in_use:
            loops = []
            for part, policy in zip(parts, policies, strict=False):
                began = time.perf_counter()
                envs = self.domain.make_envs(part)
                envs_in_use.callback(envs.close)
                building = time.perf_counter() - began
                loops.append(self.domain.begin(part, envs, policy, hooks))
                loops[-1].simulating += building
            run_in_turns(loops)
            self.watchdog.feed(_SCORING_ALLOWANCE)
            scored = later(self._all_scored, chunk, loops, file, envs_in_use.pop_all())
        built, from_cache = sum(loop.built for loop in loops), loops[0].from_cache
        hits = compile_cache.events["cache_hits"] - hits if from_cache is None else int(from_cache)
        hits, compiling = min(hits, built), loops[0].setup if built else 0.0
        self.unreported.update(
            {"compiles": built - hits, "cache_hits": hits, "compile_s": compiling}
        )
        reported = dict(self.unreported)
        if chunk.is_kept:
            self.unreported.clear()
        elif built:
            forget_peak()
        return _Batch(started, compiling, reported, scored)

    def _all_scored(
        self, chunk: Chunk, loops: list[ClosedLoop], file: ParquetBuffer | None, envs: ExitStack
    ) -> list[_Scored]:
        with envs:
            found = [self._scored(chunk, loop) for loop in loops]
        if file:
            file.add(pa.concat_tables(part.steps for part in found))
        return found

    def _scored(self, chunk: Chunk, loop: ClosedLoop) -> _Scored:
        outcome, count = loop.outcome(), loop.steps.sum()
        steps = table_of(self.steps, count, chunk.labels | outcome.steps)
        columns = outcome.episodes | {
            "seed": loop.seeds,
            "method": getattr(loop.policy, "method", None),
            "nodes": getattr(loop.policy, "nodes", None),
            "version": __version__,
            "solver_s": loop.steps / count * loop.solving,
            "simulator_s": loop.steps / count * loop.simulating,
        }
        if outcome.is_recorded is not None:  # the writer names the file
            columns["recording"] = np.where(outcome.is_recorded, "", np.array(None))
        warnings, own = list(outcome.warnings), chunk.config.metrics if chunk.is_kept else {}
        episodes = episodes_in(steps, loop.steps.tolist()) if own else []
        for name in own.keys() & self.columns.metrics:
            columns[name], said = measured(
                name, own[name]._target_, self.columns.metrics[name], episodes
            )
            warnings += said
        recording = outcome.recording or self.no_recording
        return _Scored(chunk.labels | columns, steps, recording, warnings)

    def _rows(self, batch: _Batch, finished: float) -> Iterator[tuple[pa.Table, ...]]:
        """Costs that the batch shared are split by length, or go to its first episode."""
        parts, started = batch.parts.result(), batch.started + batch.compiling
        total = sum(len(part.steps) for part in parts)
        for k, (columns, steps, recording, _) in enumerate(parts):
            first = np.arange(count := len(columns["steps"])) + k == 0
            columns |= self.place | {
                **{name: first * value for name, value in batch.builds.items()},
                "started_at": started,
                "finished_at": finished,
                "wall_s": columns["steps"] / total * (finished - started),
                "peak_memory_mb": peak_memory_mb(),
            }
            yield table_of(self.episodes, count, columns), steps, recording


def _at_once(function: Callable[..., Any], *arguments: Any) -> Future[Any]:
    done = Future[Any]()
    done.set_result(function(*arguments))
    return done
