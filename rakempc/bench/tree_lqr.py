"""The paper's first timing table: the tree LQR with n = 8 and m = 2, on four families of tree."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from rakempc.bench.timing import HAS_CASADI, Compiled, Key, compiled, timed_rows
from rakempc.solvers import Tree, family, lqr
from rakempc.solvers.trees.tree import FAMILIES

SIZES = (128, 512, 2048, 4096, 8192)
_STATES, _CONTROLS, _DELTA = 8, 2, 0.02


def lqr_rows(quick: bool, sizes: Sequence[int] = SIZES) -> Iterator[dict[str, Any]]:
    for name in FAMILIES[:1] if quick else FAMILIES:
        for size in sizes[:1] if quick else sizes:
            yield from measure(name, size)


def measure(name: str, size: int) -> Iterator[dict[str, Any]]:
    tree = family(name, size)
    matrices, vectors = instance(size)
    programs: dict[Key, Compiled] = {}
    for method in ("sequential", "rake_compress"):
        parts = factor_and_solve(tree, matrices, vectors, "edge", method, split=True)
        programs |= {(method, work): program for work, program in parts.items()}
    for row in beside_hpipm(tree, matrices, vectors, programs):
        yield row | {"case": name}


def beside_hpipm(
    tree: Tree, matrices: dict[str, Any], vectors: dict[str, Any], others: dict[Key, Compiled]
) -> Iterator[dict[str, Any]]:
    """Rows for the `others`, and for both solvers on the one problem that HPIPM can take."""
    work, peers = "both, node controls, delta = 0", {}
    plain = compiled(both_steps(tree, "node", "sequential"), matrices | {"delta": None}, vectors)
    if HAS_CASADI:
        from rakempc.bench.hpipm import hpipm_solver

        with suppress(OSError):
            peers["hpipm", work] = hpipm_solver(tree, matrices | vectors)
    rows = timed_rows(others | {("sequential", work): plain}, peers)
    peer_ms = rows["hpipm", work]["ms"] if peers else None
    for row in rows.values():
        yield row | {"nodes": tree.size, "peer_ms": peer_ms}


def both_steps(
    tree: Tree, controls: Any, method: str, backend: str = "auto"
) -> Callable[..., lqr.Vectors]:
    def run(matrices: dict[str, Any], vectors: dict[str, Any]) -> lqr.Vectors:
        factors = lqr.factor(tree, **matrices, controls=controls, method=method, backend=backend)
        return lqr.solve(factors, **vectors)

    return run


def factor_and_solve(
    tree: Tree,
    matrices: dict[str, Any],
    vectors: dict[str, Any],
    controls: Any,
    method: str,
    split: bool,
) -> dict[str, Compiled]:
    """Programs for both steps in one call, and with `split` for each alone."""

    def factor(matrices: dict[str, Any]) -> lqr.Factors:
        return lqr.factor(tree, **matrices, controls=controls, method=method)

    programs = {"both": compiled(both_steps(tree, controls, method), matrices, vectors)}
    if split:
        # Only the new factors count as output, not a copy of the matrices beside them.
        programs["factor"] = compiled(lambda m: factor(m).gains, matrices)
        factors = lqr.Factors(
            lqr.checked_matrices(tree, **matrices), programs["factor"].run(), tree, controls, method
        )
        programs["solve"] = compiled(lambda f, v: lqr.solve(f, **v), factors, vectors)
    return programs


def instance(
    size: int, n: int = _STATES, m: int = _CONTROLS
) -> tuple[dict[str, Any], dict[str, Any]]:
    rng = np.random.default_rng(0)
    matrices = {
        "Q": np.tile(2 * np.eye(n), (size, 1, 1)),
        "M": 0.02 * rng.normal(size=(size, n, m)),
        "R": np.tile(np.eye(m), (size, 1, 1)),
        "A": 0.25 * (_STATES / n) ** 0.5 * rng.normal(size=(size, n, n)),
        "B": 0.35 * rng.normal(size=(size, n, m)),
        "delta": np.tile(_DELTA * np.eye(n), (size, 1, 1)),
    }
    return matrices, {
        name: rng.normal(size=(size, k)) for name, k in (("q", n), ("r", m), ("c", n))
    }
