"""The parts of `rakempc gpu-check`, as cases for each back end."""

import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from rakempc.bench import answers, driving_case, tree_lqr
from rakempc.bench.cases import Case, Rows
from rakempc.bench.driving import STEPS
from rakempc.bench.timing import compiled, outcome, timed_rows
from rakempc.experiments.config.checks import DEVICE_OF
from rakempc.experiments.config.compose import build_config
from rakempc.experiments.running.chunk import Chunk
from rakempc.experiments.running.worker import Worker
from rakempc.platform.actor import Watchdog
from rakempc.platform.folder import as_parquet
from rakempc.solvers import Solver, configure, family
from rakempc.solvers.lqr.methods import METHODS
from rakempc.solvers.trees.tree import FAMILIES

Prepare = Callable[[], Callable[[], Rows]]
Part = Callable[[str, bool], Iterator[tuple[str, Prepare]]]  # of a back end, and whether quick

# Each group of batches shares one compile. XLA needs its own for every size, of over a minute.
_BATCHES: dict[str, list[tuple[int, ...]]] = {
    "native": [(1, 16, 64, 256)],
    "cuda": [(1, 256, 2048, 8192)],
    "cuda-emulated": [(1, 4)],
    "xla": [(256,), (2048,)],
}
_QUICK_BATCHES: dict[str, list[tuple[int, ...]]] = {"xla": [(4,)]}
_LOOP_SECONDS = 3.0
_LQR_SIZES = (512, 8192)


def cases_of(part: str, backends: Sequence[str], quick: bool) -> list[Case]:
    """Processes share the card, so none may take most of its memory."""
    on_cpu = {"JAX_PLATFORMS": "cpu", "PJRT_NPROC": "1"}
    on_card = {"XLA_PYTHON_CLIENT_PREALLOCATE": "false"}
    return [
        Case(
            f"{part}, {backend}: {name}",
            prepare,
            on_cpu if DEVICE_OF.get(backend) == "cpu" else on_card,
        )
        for backend in backends
        for name, prepare in PARTS[part](backend, quick)
    ]


def _answers(backend: str, quick: bool) -> Iterator[tuple[str, Prepare]]:
    for question in answers.questions(quick) if backend != "native" else ():
        yield question.name, partial(answers.compared, question, backend)


def _loops(backend: str, quick: bool) -> Iterator[tuple[str, Prepare]]:
    for batches in _QUICK_BATCHES.get(backend, [(1, 4)]) if quick else _BATCHES[backend]:
        name = f"batches of {', '.join(map(str, batches))}"
        for method in METHODS if backend == "cuda" and not quick else ["auto"]:
            seconds = 0.2 if quick else _LOOP_SECONDS
            yield f"{method}, {name}", partial(_loop, backend, method, batches, seconds)


def _lqrs(backend: str, quick: bool) -> Iterator[tuple[str, Prepare]]:
    for name in FAMILIES[:1] if quick else FAMILIES:
        for size in tree_lqr.SIZES[:1] if quick else _LQR_SIZES:
            yield f"{name} of {size} nodes", partial(_lqr, backend, name, size, quick)


def _driving_cases(backend: str, quick: bool) -> Iterator[tuple[str, Prepare]]:
    for steps in STEPS[:1] if quick else STEPS:
        yield f"{steps} steps", partial(_driving, backend, steps, quick)


def _methods(backend: str, quick: bool) -> list[str]:
    """These trees are deep. On a card a sweep would take them one node at a time, for minutes."""
    if backend != "native":
        return ["rake_compress"]
    return ["sequential"] if quick else list(METHODS)


def _loop(backend: str, method: str, batches: Sequence[int], seconds: float) -> Callable[[], Rows]:
    """What an actor does, from the first reset to Parquet."""
    watchdog = Watchdog(3600)
    worker = Worker(watchdog, None)

    def chunk(batch: int, count: int, **more: Any) -> Chunk:
        settings = {"solver.backend": backend, "solver.method": method, "cluster.batch": batch}
        return Chunk(build_config(settings | more), list(range(count)), {"point": "check"}, [])

    compile_s = sum(
        worker(chunk(batches[0], 1, **{"env.duration": 0.2})).episodes["compile_s"].to_pylist()
    )

    def timed(batch: int) -> dict[str, Any]:
        began, results, work = time.perf_counter(), list[Any](), chunk(batch, 2 * batch)
        while (elapsed := time.perf_counter() - began) < seconds or not results:
            first = len(results) * len(work.seeds)
            results.append(worker(replace(work, seeds=[first + seed for seed in work.seeds])))
            as_parquet(results[-1].steps)
        steps, episodes = pa.concat_tables(r.steps for r in results), results[0].episodes
        return {
            "case": "cut_in",
            "nodes": episodes["nodes"][0].as_py(),
            "solver": episodes["method"][0].as_py(),
            "backend": episodes["backend"][0].as_py(),
            "batch": batch,
            "ms": float(np.median(steps["solve_ms"])),
            "replans_per_s": len(steps) / elapsed,
            "compile_s": compile_s,
        }

    return lambda: list(map(timed, batches))


def _lqr(backend: str, name: str, size: int, quick: bool) -> Callable[[], Rows]:
    configure()
    tree, data = family(name, size), tree_lqr.instance(size)
    programs = {
        (method, "both"): compiled(tree_lqr.both_steps(tree, "edge", method, backend), *data)
        for method in _methods(backend, quick)
    }
    labels = {"case": name, "nodes": size, "backend": backend}
    return lambda: [labels | row for row in timed_rows(programs, {}).values()]


def _driving(backend: str, steps: int, quick: bool) -> Callable[[], Rows]:
    configure()
    case = driving_case.build(steps)
    problem = driving_case.problem(case, "edge")
    programs = {
        (m, "nonlinear"): compiled(Solver(problem, m, backend=backend).solve, *case.arguments)
        for m in _methods(backend, quick)
    }
    labels = {"case": "driving", "nodes": problem.tree.size, "backend": backend}
    return lambda: [
        labels | row | outcome(programs[key].run()) for key, row in timed_rows(programs, {}).items()
    ]


PARTS: dict[str, Part] = {
    "answers": _answers,
    "loop": _loops,
    "lqr": _lqrs,
    "driving": _driving_cases,
}
