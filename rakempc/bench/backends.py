"""The native back end beside XLA: one problem, a batch of them, and blocks of growing size."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from rakempc.bench import driving_case
from rakempc.bench.models import masses
from rakempc.bench.timing import compiled, outcome, timed_rows
from rakempc.solvers import Problem, Solver

STEPS = (2, 16, 80, 320)
STATES = (4, 10, 20, 40)
_BATCH = 32
_SPREAD = (1.0, 0.5, 1.0, 0.05)  # of the starts, in each state
_BACKENDS = ("native", "xla")


def backend_rows(quick: bool) -> Iterator[dict[str, Any]]:
    for steps in STEPS[1:2] if quick else STEPS[1:]:
        case = driving_case.build(steps)
        problem = driving_case.problem(case, "edge")
        yield from _compared("driving", problem, "one problem", case.arguments)
    for states in () if quick else STATES:
        start = np.random.default_rng(0).normal(size=states)
        yield from _compared(f"{states} states", masses(states), "one problem", (start,))


def batch_rows(quick: bool) -> Iterator[dict[str, Any]]:
    offsets = np.random.default_rng(0).uniform(-1, 1, (_BATCH, 4)) * _SPREAD
    for steps in STEPS[:1] if quick else STEPS[:3]:
        case = driving_case.build(steps)
        data = driving_case.X0 + offsets, case.params, case.probability
        work = f"each of {_BATCH} starts"
        rows = _compared(
            "driving",
            driving_case.problem(case, "edge"),
            work,
            data,
            lambda solve: jax.vmap(solve, (0, None, None)),
        )
        for row in rows:
            yield row | {name: row[name] / _BATCH for name in ("ms", "peer_ms")}


def _compared(
    case: str,
    problem: Problem,
    work: str,
    data: tuple[Any, ...],
    mapped: Callable[[Any], Any] = lambda solve: solve,
) -> Iterator[dict[str, Any]]:
    programs = {
        (backend, work): compiled(
            mapped(Solver(problem, "sequential", backend=backend).solve), *data
        )
        for backend in _BACKENDS
    }
    rows = timed_rows(programs, {})
    shared = {"case": case, "nodes": problem.tree.size, "solver": "sequential"}
    for key, row in rows.items():
        peer = {"backend": key[0], "peer_ms": rows["xla", work]["ms"]}
        yield row | outcome(programs[key].run()) | shared | peer
