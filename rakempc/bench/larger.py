"""How the time grows with a node's size: its states, and its constraints."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from rakempc.bench import models, tree_lqr
from rakempc.bench.timing import Compiled, compiled, outcome, timed_rows
from rakempc.solvers import Solver, family

_BLOCKS = ((13, 2), (13, 4), (22, 2), (22, 6), (36, 2), (36, 12))  # states and controls
_NODES = 2048
_STATES = (10, 20, 40)
_CONSTRAINTS = (40, 400)


def larger_rows(quick: bool) -> Iterator[dict[str, Any]]:
    size = tree_lqr.SIZES[0] if quick else _NODES
    for n, m in _BLOCKS[:1] if quick else _BLOCKS:
        for name in ("chain", "balanced"):
            for row in tree_lqr.beside_hpipm(
                family(name, size), *tree_lqr.instance(size, n, m), {}
            ):
                yield row | {"case": f"{name}, n = {n}, m = {m}"}
    if quick:
        return
    for model in (models.masses, models.network):
        solves = {
            f"{n} states": compiled(
                Solver(model(n), "sequential").solve, np.random.default_rng(0).normal(size=n)
            )
            for n in _STATES
        }
        yield from _by_iteration(model.__name__, solves)
    solve, rng = Solver(models.among_discs(), "sequential").solve, np.random.default_rng(0)
    discs = {k: np.tile(3 + rng.random((k, 2)), (models.NODES, 1, 1)) for k in _CONSTRAINTS}
    yield from _by_iteration(
        "discs", {f"{k} constraints": compiled(solve, np.ones(4), discs[k]) for k in discs}
    )


def _by_iteration(case: str, solves: dict[str, Compiled]) -> Iterator[dict[str, Any]]:
    rows = timed_rows({("sequential", work): solve for work, solve in solves.items()}, {})
    for (_, work), row in rows.items():
        found = outcome(solves[work].run())
        each = row["ms"] / found["iterations"]
        yield row | found | {"case": case, "nodes": models.NODES, "iteration_ms": each}
