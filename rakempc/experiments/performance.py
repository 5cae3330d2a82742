"""What each point of a run cost to compute."""

from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from rakempc.experiments.results import Run, as_run, grouped

_EPISODE_COLUMNS = (
    "point steps nodes method backend actor started_at finished_at wall_s solver_s simulator_s "
    "compile_s compiles cache_hits peak_memory_mb"
)
_NUMBERS = (
    "replans_per_s replans_per_actor_s overhead solve_ms_p50 solve_ms_p95 solve_ms_p99 batch "
    "iterations converged compile_s peak_memory_mb efficiency"
)
_SCHEMA = pa.schema(
    dict.fromkeys(("point", "method"), pa.string())
    | dict.fromkeys(("nodes", "actors", "compiles", "cache_hits"), pa.int64())
    | dict.fromkeys(_NUMBERS.split(), pa.float64())
    | {"backend": pa.string()}
)


def performance(run: Run | str | Path) -> pa.Table:
    """One row per point. Rates leave out start-up and compiling.

    `replans_per_s` adds up the actors, each from its first episode's start to its last one's end,
    so it is meaningful when the point had the pool to itself. `overhead` is the share of an
    actor's working time outside solver and simulator. `efficiency` compares with the same point
    on the fewest actors.
    """
    run, rows = as_run(run), {}
    episodes = grouped(
        run.episodes(_EPISODE_COLUMNS.split(), pc.field("error").is_null()), ["point"]
    )
    steps = grouped(run.steps(["point", "solve_ms", "batch", "iterations", "converged"]), ["point"])
    for name in run.points:
        if (name,) in episodes and (name,) in steps:
            rows[name] = {"point": name, **_throughput(episodes[name,]), **_solves(steps[name,])}

    def family(name: str) -> tuple[str, int | None]:
        config = run.points[name]["config"]
        cluster = config.get("cluster", {})
        return repr({**config, "cluster": cluster.get("batch")}), cluster.get("actors")

    smallest: dict[str, tuple[int, float]] = {}
    measured = sorted(
        (actors, key, name) for name in rows for key, actors in [family(name)] if actors
    )
    for actors, key, name in measured:
        base_actors, base_rate = smallest.setdefault(key, (actors, rows[name]["replans_per_s"]))
        rows[name]["efficiency"] = rows[name]["replans_per_s"] / actors / (base_rate / base_actors)
    return pa.Table.from_pylist(list(rows.values()), _SCHEMA)


def _throughput(episodes: pa.Table) -> dict[str, Any]:
    def total(column: str) -> Any:
        return pc.sum(episodes[column]).as_py()

    spans = [("steps", "sum"), ("started_at", "min"), ("finished_at", "max")]
    actors = episodes.group_by("actor").aggregate(spans).to_pylist()
    return {
        "method": episodes["method"][0].as_py(),
        "backend": ", ".join(sorted(filter(None, episodes["backend"].unique().to_pylist())))
        or None,
        "nodes": episodes["nodes"][0].as_py(),
        "actors": len(actors),
        "replans_per_s": sum(
            a["steps_sum"] / (a["finished_at_max"] - a["started_at_min"]) for a in actors
        ),
        "replans_per_actor_s": total("steps") / total("wall_s"),
        "overhead": 1 - (total("solver_s") + total("simulator_s")) / total("wall_s"),
        "compiles": total("compiles"),
        "cache_hits": total("cache_hits"),
        "compile_s": pc.max(episodes["compile_s"]).as_py(),
        "peak_memory_mb": pc.max(episodes["peak_memory_mb"]).as_py(),
    }


def _solves(steps: pa.Table) -> dict[str, Any]:
    times = np.percentile(steps["solve_ms"].to_numpy(), [50, 95, 99])
    return {
        **dict(zip(("solve_ms_p50", "solve_ms_p95", "solve_ms_p99"), times, strict=True)),
        **{name: pc.mean(steps[name]).as_py() for name in ("batch", "iterations", "converged")},
    }
