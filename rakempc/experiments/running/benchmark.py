"""Runs the points of a benchmark: each alone on the cluster, on new actors, after a warm-up."""

import json
from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from rakempc.envs.commonroad.elements import ScenarioError
from rakempc.envs.commonroad.reader import read_bytes
from rakempc.experiments.config.points import BENCHMARK_KEYS, Point
from rakempc.experiments.config.schema import Config
from rakempc.experiments.data import schemas
from rakempc.experiments.data.manifest import labels_of
from rakempc.experiments.episodes.factory import batch_of
from rakempc.experiments.running.backlog import Backlog, Job
from rakempc.experiments.running.chunk import Chunk
from rakempc.experiments.running.progress import Progress
from rakempc.experiments.running.resume import Remainder
from rakempc.experiments.running.rounds import Round
from rakempc.platform.store import TIMINGS, Store
from rakempc.platform.writer import new_part

_MOST_SEEDS = 4096  # that a round goes through


@dataclass
class Trial:
    """What is missing of one point."""

    point: Point
    job: Job | None
    rounds: range
    batches: Callable[[bool], list[Chunk]]  # whole ones of its first seeds, for a GPU or a core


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


def configs_of(heat: list[Trial]) -> list[Config]:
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
    files, size = {}, batch_of(point.config, on_a_gpu)
    for path in point.files[: 16 * size]:
        try:
            files[manifest["points"][point.name]["files"][path.name][0]] = path, read_bytes(path)
        except ScenarioError:  # its episode's row says so
            continue
    seeds = list(files) if point.files else seeds
    labels = labels_of(manifest, point.name)
    return [
        Chunk(point.config, batch, labels, [files[s] for s in batch if files], is_kept=False)
        for batch in np.resize(seeds, (-(-len(seeds) // size), size)).tolist()
    ]
