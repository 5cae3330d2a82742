"""One path of the driving case's tree, and a quadrotor, beside Fatrop, which solves chains only."""

import shutil
import tempfile
from collections.abc import Callable, Iterator
from contextlib import chdir
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np

from rakempc.bench import driving_case
from rakempc.bench.models import QUADROTOR_START, quadrotor
from rakempc.bench.timing import HAS_CASADI, compiled, outcome, timed_rows
from rakempc.solvers import Problem, Solver

STEPS = (16, 40, 80)  # longer ones keep gcc busy for many minutes
QUADROTOR_STEPS = (20, 40)
_PATH = ["brake", "dry", "clear"]


def fatrop_rows(quick: bool) -> Iterator[dict[str, Any]]:
    start = np.array(driving_case.X0)
    for steps in STEPS[:1] if quick else STEPS:
        case = driving_case.path(steps, _PATH)
        coasting = start + np.outer(np.arange(steps + 1), [case.dt * start[2], 0, 0, 0])
        model = partial(driving_case.problem, case, "node")
        yield from _compared("one path", model, coasting, case.params)
    for steps in () if quick else QUADROTOR_STEPS:
        hovering = np.tile(QUADROTOR_START, (steps + 1, 1))
        yield from _compared("quadrotor", partial(quadrotor, steps), hovering, hovering[:, :0])


def _compared(
    name: str, model: Callable[[Any], Problem], path: np.ndarray, params: np.ndarray
) -> Iterator[dict[str, Any]]:
    """`model` takes jax.numpy or casadi. Both solvers start on the `path` that no control gives."""
    solver, ours = Solver(model(jnp), "sequential"), ("sequential", "nonlinear")
    program = compiled(solver.solve, path[0], params)
    # Fatrop's functions are machine code only if there is a C compiler to make it.
    has_compiler = shutil.which("gcc") is not None
    peer = ("fatrop", "compiled functions" if has_compiler else "interpreted functions")
    peers = {}
    if HAS_CASADI:
        import casadi

        peers[peer], result = fatrop_solver(model(casadi), path, params, has_compiler)
    rows = timed_rows({ours: program}, peers)
    rows[ours] |= outcome(program.run()) | {"backend": solver.backend}
    if peers:
        rows[peer] |= result
        rows[ours]["peer_ms"] = rows[peer]["ms"]
    for row in rows.values():
        yield row | {"case": name, "nodes": len(path)}


def fatrop_solver(
    problem: Problem, path: np.ndarray, params: np.ndarray, jit: bool
) -> tuple[Callable[[], Any], dict[str, float]]:
    """A solve, and what it finds. Fatrop needs variables and rows in stage order."""
    import casadi

    free = -np.inf, np.inf
    assert problem.node_cost
    assert problem.control_cost
    states = [casadi.SX.sym(f"x{k}", path.shape[1]) for k in range(len(path))]
    variables, rows, numbers, cost = [], [], [], 0
    for k, (x, row) in enumerate(zip(states, params.tolist(), strict=True)):
        variables.append(x)
        numbers.append(np.broadcast_arrays(path[k], *((k and problem.state_bounds) or free)))
        cost += problem.node_cost(x, row)
        if k + 1 < len(states):
            variables.append(u := casadi.SX.sym(f"u{k}", problem.control_size))
            idle = np.zeros(problem.control_size)
            numbers.append(np.broadcast_arrays(idle, *(problem.control_bounds or free)))
            cost += problem.control_cost(x, u, row)
            reached = problem.dynamics(x, u, params[k + 1])
            rows.append(states[k + 1] - casadi.vcat([reached[n] for n in range(path.shape[1])]))
        if k == 0:
            rows.append(x - path[0])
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
