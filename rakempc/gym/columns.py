"""The columns and the metrics of any env. Its observations and actions are added to `steps/`."""

import pyarrow as pa

from rakempc.experiments.data.schemas import list_of, schema_of
from rakempc.experiments.metric import (
    ERROR,
    HIGHER,
    MEAN,
    OF_THE_SOLVER,
    RATE,
    WORST,
    Metric,
    Outline,
    contest_of,
)

EPISODES = schema_of(
    ("str", "point env policy"),
    ("int", "seed steps"),
    ("float", "return"),
    ("bool", "terminated truncated"),
    ("int", "solver_failures fallbacks deadline_misses nodes compiles cache_hits"),
    ("str", "error method backend version host device actor part recording"),
    ("float", "started_at finished_at wall_s solver_s simulator_s compile_s peak_memory_mb weight"),
)
STEPS = schema_of(
    ("str", "point env policy"),
    ("int", "seed step"),
    ("float", "reward"),
    ("bool", "terminated truncated"),
    ("float", "solve_ms"),
    ("int", "batch iterations"),
    ("bool", "converged fallback"),
    ("str", "solver_status fallback_to"),
)
RECORDINGS = pa.schema(
    [
        *schema_of(("str", "point"), ("int", "seed step")),
        list_of("tree", ("small", "parent stage"), ("float", "probability"), ("floats", "x u")),
    ]
)

RETURN = Metric("return", MEAN, HIGHER, WORST)
_ALL = (
    RETURN,
    Metric("return_p05", MEAN, HIGHER, WORST, title="return (5th pct)", tail=("return", 0.05)),
    Metric("steps", digits=1),
    Metric("terminated", RATE),
    Metric("truncated", RATE),
    ERROR,
    *OF_THE_SOLVER,
)
METRICS = {metric.name: metric for metric in _ALL}
OUTLINE = Outline(
    verdict=(contest_of(RETURN),),
    paired=("return",),
    terminal=("return", "terminated", "fallbacks"),
    table=("return", "return_p05", "steps", "terminated", "fallbacks", "deadline_misses"),
    only_if_seen=("terminated", "fallbacks", "deadline_misses", "error"),
    goal="return",
    errors="Each counts with the worst return that its env has seen.",
)
