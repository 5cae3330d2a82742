"""What each point of a run cost to compute."""

import re
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from rakempc.experiments.analysis.intervals import student
from rakempc.experiments.data.results import Run, as_run, grouped

_EPISODE_COLUMNS = (
    "point steps nodes method backend device actor started_at finished_at wall_s solver_s "
    "simulator_s compile_s compiles cache_hits peak_memory_mb"
)
_NUMBERS = (
    "replans_per_s replans_per_actor_s overhead solve_ms_p50 solve_ms_p95 solve_ms_p99 batch "
    "iterations converged compile_s peak_memory_mb efficiency"
)
_PERCENTILES = (50, 95, 99)
_WITH_INTERVALS = ("replans_per_s", "efficiency")
_SCHEMA = pa.schema(
    dict.fromkeys(("point", "method"), pa.string())
    | dict.fromkeys(("nodes", "actors", "compiles", "cache_hits"), pa.int64())
    | dict.fromkeys(_NUMBERS.split(), pa.float64())
    | {"backend": pa.string(), "device": pa.string(), "rounds": pa.int64(), "solves": pa.int64()}
    | {f"{name}_{end}": pa.float64() for name in _WITH_INTERVALS for end in ("low", "high")}
    | {f"episode_ms_p{k}": pa.float64() for k in _PERCENTILES}
)


def performance(run: Run | str | Path) -> pa.Table:
    """One row per point. Rates leave out start-up and compiling.

    `solve_ms_*` are the times of a whole batch's solves, and `episode_ms_*` those divided by the
    episodes in it. `replans_per_s` is by the wall clock, idle actors included, so it is
    meaningful when the point had the pool to itself.
    `overhead` is the share of an actor's working time outside solver and
    simulator. `efficiency` compares with the same point on the fewest actors. A benchmark's timed
    rounds give both rates their 95% intervals, and the solve times a larger sample.
    """
    run, rows = as_run(run), {}
    episodes = grouped(
        run.episodes(_EPISODE_COLUMNS.split(), pc.field("error").is_null()), ["point"]
    )
    steps = grouped(run.steps(["point", "solve_ms", "batch", "iterations", "converged"]), ["point"])
    timings = grouped(run.timings().sort_by("round"), ["point"])
    rates = {}
    for name in run.points:
        if (name,) not in episodes or (name,) not in steps:
            continue
        row = {"point": name, **_throughput(episodes[name,]), **_solves(steps[name,])}
        rates[name] = np.array([row["replans_per_s"]])
        if (timed := timings.get((name,))) is not None:
            rates[name] = timed["replans"].to_numpy() / timed["seconds"].to_numpy()
            row |= _quantiles(pc.list_flatten(timed["solve_ms"]))
            row |= {"rounds": len(timed), "actors": pc.max(timed["actors"]).as_py()}
        rows[name] = row | _with_interval("replans_per_s", rates[name])

    def family(name: str) -> tuple[str, int | None]:
        config = run.points[name]["config"]
        cluster = config.get("cluster", {})
        alike = {**config, "cluster": (cluster.get("batch"), rows[name]["device"])}
        return repr(alike) + run.tag_of(name), cluster.get("actors")

    smallest: dict[str, np.ndarray] = {}
    measured = sorted(
        (actors, key, name) for name in rows for key, actors in [family(name)] if actors
    )
    for actors, key, name in measured:
        base = smallest.setdefault(key, rates[name] / actors)
        paired = min(len(base), len(rates[name]))  # the points took turns, round by round
        rows[name] |= _with_interval("efficiency", rates[name][:paired] / actors / base[:paired])
    return pa.Table.from_pylist(list(rows.values()), _SCHEMA)


def _with_interval(name: str, samples: np.ndarray) -> dict[str, float | None]:
    values = (None if np.isnan(value) else value for value in student(samples))
    return dict(zip((name, f"{name}_low", f"{name}_high"), values, strict=True))


def _wall_seconds(spans: list[tuple[float, float]]) -> float:
    """The time that some span covers. A gap is where the run was interrupted or elsewhere."""
    total, reached = 0.0, -np.inf
    for start, end in sorted(spans):
        total += max(end - max(start, reached), 0)
        reached = max(reached, end)
    return total


def _throughput(episodes: pa.Table) -> dict[str, Any]:
    def total(column: str) -> Any:
        return pc.sum(episodes[column]).as_py()

    ends = [("started_at", "min"), ("finished_at", "max")]
    actors = episodes.group_by("actor").aggregate(ends).to_pylist()
    spans = [(actor["started_at_min"], actor["finished_at_max"]) for actor in actors]
    devices = {re.sub(r"^gpu:\S* ", "", name) for name in episodes["device"].unique().to_pylist()}
    return {
        "device": ", ".join(sorted(devices)),
        "method": episodes["method"][0].as_py(),
        "backend": ", ".join(sorted(filter(None, episodes["backend"].unique().to_pylist())))
        or None,
        "nodes": episodes["nodes"][0].as_py(),
        "actors": len(actors),
        "replans_per_s": total("steps") / _wall_seconds(spans),
        "replans_per_actor_s": total("steps") / total("wall_s"),
        "overhead": 1 - (total("solver_s") + total("simulator_s")) / total("wall_s"),
        "compiles": total("compiles"),
        "cache_hits": total("cache_hits"),
        "compile_s": pc.max(episodes["compile_s"]).as_py(),
        "peak_memory_mb": pc.max(episodes["peak_memory_mb"]).as_py(),
    }


def _solves(steps: pa.Table) -> dict[str, Any]:
    means = {name: pc.mean(steps[name]).as_py() for name in ("batch", "iterations", "converged")}
    shares = np.percentile(steps["solve_ms"].to_numpy() / steps["batch"].to_numpy(), _PERCENTILES)
    each = {f"episode_ms_p{k}": share for k, share in zip(_PERCENTILES, shares, strict=True)}
    return _quantiles(steps["solve_ms"]) | each | means


def _quantiles(solve_ms: pa.ChunkedArray) -> dict[str, Any]:
    times = {f"solve_ms_p{k}": np.percentile(solve_ms.to_numpy(), k) for k in _PERCENTILES}
    return times | {"solves": len(solve_ms)}
