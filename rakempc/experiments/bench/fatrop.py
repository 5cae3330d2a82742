"""One path of the driving case's tree, beside Fatrop, which solves chains only."""

import shutil
import tempfile
from collections.abc import Callable, Iterator
from contextlib import chdir
from typing import Any

import numpy as np

from rakempc.experiments.bench import driving_case
from rakempc.experiments.bench.timing import HAS_CASADI, compiled, outcome, timed_rows
from rakempc.solvers import Solver

STEPS = (16, 40, 80)  # longer ones keep gcc busy for many minutes
_PATH = ["brake", "dry", "clear"]


def fatrop_rows(quick: bool) -> Iterator[dict[str, Any]]:
    for steps in STEPS[:1] if quick else STEPS:
        case, ours = driving_case.path(steps, _PATH), ("sequential", "nonlinear")
        solver = Solver(driving_case.problem(case, "node"), "sequential")
        program = compiled(solver.solve, np.array(driving_case.X0), case.params)
        # Fatrop's functions are machine code only if there is a C compiler to make it.
        has_compiler = shutil.which("gcc") is not None
        peer = ("fatrop", "compiled functions" if has_compiler else "interpreted functions")
        peers = {}
        if HAS_CASADI:
            peers[peer], result = _fatrop(case, has_compiler)
        rows = timed_rows({ours: program}, peers)
        rows[ours] |= outcome(program.run()) | {"backend": solver.backend}
        if peers:
            rows[peer] |= result
            rows[ours]["peer_ms"] = rows[peer]["ms"]
        for row in rows.values():
            yield row | {"case": "one path", "nodes": steps + 1}


def _fatrop(case: driving_case.Case, jit: bool) -> tuple[Callable[[], Any], dict[str, float]]:
    """A solve from coasting, and what it finds. Fatrop needs variables and rows in stage order."""
    import casadi

    problem, start = driving_case.problem(case, "node", casadi), np.array(driving_case.X0)
    assert problem.node_cost
    assert problem.control_cost
    states = [casadi.SX.sym(f"x{k}", 4) for k in range(len(case.parents))]
    variables, rows, numbers, cost = [], [], [], 0
    for k, (state, params) in enumerate(zip(states, case.params.tolist(), strict=True)):
        x = casadi.vertsplit(state)
        bounds = driving_case.STATE_BOUNDS if k else np.outer([-np.inf, np.inf], np.ones(4))
        variables.append(state)
        numbers.append([start + np.array([k * case.dt * start[2], 0, 0, 0]), *bounds])
        cost += problem.node_cost(x, params)
        if k + 1 < len(states):
            variables.append(control := casadi.SX.sym(f"u{k}", 2))
            numbers.append([np.zeros(2), *driving_case.CONTROL_BOUNDS])
            u = casadi.vertsplit(control)
            cost += problem.control_cost(x, u, params)
            rows.append(states[k + 1] - casadi.vertcat(*problem.dynamics(x, u, case.params[k + 1])))
        if k == 0:
            rows.append(state - start)
    nlp = {"x": casadi.vertcat(*variables), "f": cost, "g": casadi.vertcat(*rows)}
    options: dict[str, Any] = {
        "print_time": False,
        "structure_detection": "auto",
        "equality": [True] * nlp["g"].numel(),
        "fatrop": {"print_level": 0, "tol": 1e-8},
    }
    if jit:
        flags = {"flags": ["-O1", "-march=native"], "cleanup": False}
        options |= {"jit": True, "jit_cleanup": False, "compiler": "shell", "jit_options": flags}
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        solver = casadi.nlpsol("path", "fatrop", nlp, options)
    guess, lower, upper = (casadi.DM(np.concatenate(part)) for part in zip(*numbers, strict=True))

    def solve() -> Any:
        return solver(x0=guess, lbx=lower, ubx=upper, lbg=0, ubg=0)

    objective, stats = float(solve()["f"]), solver.stats()
    facts = {"iterations": stats["iter_count"], "converged": float(stats["success"])}
    return solve, facts | {"objective": objective}
