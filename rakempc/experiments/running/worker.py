"""What an actor does with a chunk: drive its episodes, a batch at a time, into Arrow tables."""

import gc
import os
import socket
import time
from collections import Counter
from contextlib import closing
from typing import Any

import jax
import numpy as np
import pyarrow as pa

from rakempc import __version__
from rakempc.experiments.config import targets
from rakempc.experiments.data import schemas
from rakempc.experiments.data.recording import recording_of
from rakempc.experiments.data.steps import step_columns
from rakempc.experiments.episodes.closed_loop import drive
from rakempc.experiments.episodes.factory import make_envs, make_policy
from rakempc.experiments.episodes.metrics import episode_metrics
from rakempc.experiments.episodes.tape import Tape
from rakempc.experiments.running.chunk import Chunk, ChunkResult, Destination
from rakempc.mpc import Policy
from rakempc.mpc.policies.program import compiled_program
from rakempc.mpc.policies.tree_policy import TreePolicy
from rakempc.platform import compile_cache
from rakempc.platform.actor import Watchdog
from rakempc.platform.devices import describe_device
from rakempc.platform.folder import Folder, as_parquet
from rakempc.platform.memory import forget_peak, peak_memory_mb
from rakempc.platform.store import RECORDINGS
from rakempc.platform.writer import new_part
from rakempc.solvers import configure

_COMPILE_ALLOWANCE = 1800.0  # seconds that a policy's reset may take beyond cluster.timeout
_SCORING_ALLOWANCE = 60.0  # the first scores import libraries, which is no fault of the episode
_NO_RECORDING = schemas.RECORDINGS.empty_table()
_STEPS_WORTH_A_FILE, _RECORDINGS_WORTH_A_FILE = 5000, 2**19  # rows, and bytes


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
        policy = make_policy(chunk.config)
        size = chunk.config.cluster.batch
        batches = [
            self._batch(chunk, policy, slice(k, k + size)) for k in range(0, len(chunk.seeds), size)
        ]
        episodes, steps, recordings = (
            pa.concat_tables(tables).combine_chunks() for tables in zip(*batches, strict=True)
        )
        if chunk.is_kept:
            steps = self._packed("steps", steps, len(steps) >= _STEPS_WORTH_A_FILE)
        else:
            steps = steps.select(["solve_ms"])
        is_large = recordings.nbytes >= _RECORDINGS_WORTH_A_FILE
        recordings = self._packed(RECORDINGS, recordings, is_large) if recordings else None
        busy = sum(episodes["wall_s"].to_pylist())
        return ChunkResult(episodes, steps, busy, self.warning, recordings)

    def _packed(self, dataset: str, table: pa.Table, is_large: bool) -> Any:
        if self.folder:
            part = new_part()
            self.folder.make(dataset)
            self.folder.write_table(f"{dataset}/{part}", table)
            return part
        return as_parquet(table) if self.encodes and is_large else table

    def _aim_at(self, destination: Destination) -> None:
        self.folder = Folder(destination.uri) if destination.uri else None
        self.episodes, self.steps = (
            schemas.with_swept(s, destination.columns) for s in (schemas.EPISODES, schemas.STEPS)
        )
        self.destination: Destination = destination

    def _batch(
        self, chunk: Chunk, policy: Policy, which: slice
    ) -> tuple[pa.Table, pa.Table, pa.Table]:
        seeds = chunk.seeds[which]
        files = chunk.files[which]
        started = time.time()
        self.watchdog.feed()
        programs = compiled_program.cache_info().misses
        hits = compile_cache.events["cache_hits"]
        with closing(make_envs(chunk.config, len(seeds), files, chunk.tilts)) as envs:
            building = time.time() - started
            record = chunk.config.record if chunk.is_kept else "none"
            if tape := None if record == "none" else self.tape:
                tape.begin(envs, policy, is_bounded=record != "all")
            trace = drive(
                envs,
                policy,
                seeds,
                before_setup=lambda: self.watchdog.feed(_COMPILE_ALLOWANCE),
                on_step=lambda _: self.watchdog.feed(),
                tape=tape,
            )
            self.watchdog.feed(_SCORING_ALLOWANCE)
            columns: dict[str, Any] = episode_metrics(trace, chunk.config.solver.deadline_ms)
            chosen = np.any([columns[name] for name in schemas.FAILURES], 0) | (record == "all")
            recording = _NO_RECORDING
            if tape and chosen.any():
                recording = recording_of(tape, trace, chunk.labels["point"], seeds, chosen)
                columns["recording"] = np.where(chosen, "", np.array(None))  # the writer names it
        steps = schemas.table_of(
            self.steps, trace.steps.sum(), chunk.labels | step_columns(trace, seeds)
        )
        built = compiled_program.cache_info().misses - programs
        from_cache = policy.program.from_cache if isinstance(policy, TreePolicy) else None
        hits = min(
            compile_cache.events["cache_hits"] - hits if from_cache is None else int(from_cache),
            built,
        )
        compiling = trace.setup_seconds if built else 0.0
        finished = time.time()
        self.unreported.update(
            {"compiles": built - hits, "cache_hits": hits, "compile_s": compiling}
        )
        builds = dict(self.unreported)
        if chunk.is_kept:
            self.unreported.clear()
        elif built:
            forget_peak()
        # Costs that the batch shared are split by length, or go to its first episode.
        share = trace.steps / trace.steps.sum()
        first = np.arange(len(seeds)) == 0
        columns |= {
            "seed": seeds,
            "truth": trace.truths,
            "scenario": [path.name for path, _ in files] or None,
            "method": getattr(policy, "method", None),
            "backend": policy.backend if isinstance(policy, TreePolicy) else None,
            "oracle": isinstance(policy, TreePolicy) and policy.oracle is not None,
            "version": __version__,
            "weight": 1.0 if chunk.tilts is None else trace.final["weight"],
            "nodes": getattr(policy, "nodes", None),
            **{name: first * value for name, value in builds.items()},
            "started_at": started + compiling,
            "finished_at": finished,
            "wall_s": share * (finished - started - compiling),
            "solver_s": share * trace.solver_seconds,
            "simulator_s": share * (trace.simulator_seconds + building),
            "peak_memory_mb": peak_memory_mb(),
        }
        episodes = schemas.table_of(self.episodes, len(seeds), chunk.labels | self.place | columns)
        return episodes, steps, recording
