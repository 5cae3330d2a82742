"""The paper's second and third tables: the driving case, whole and as one Newton system."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from rakempc.bench import driving_case
from rakempc.bench.timing import HAS_CASADI, compiled, outcome, timed_rows
from rakempc.bench.tree_lqr import factor_and_solve
from rakempc.solvers import Problem, Solution, Solver
from rakempc.solvers.trees.tree import Controls

STEPS = (16, 80, 320, 1296)


def driving_rows(quick: bool) -> Iterator[dict[str, Any]]:
    for steps in STEPS[:1] if quick else STEPS:
        case = driving_case.build(steps)
        problem = driving_case.problem(case, "edge")
        methods = ["sequential"] if quick else ["sequential", "rake_compress"]
        programs = {
            (m, "nonlinear"): compiled(Solver(problem, m).solve, *case.arguments) for m in methods
        }
        solutions = {key: program.run() for key, program in programs.items()}
        system = _newton_system(problem, case, solutions["sequential", "nonlinear"])
        for method in methods:
            parts = factor_and_solve(problem.tree, *system, "edge", method, split=True)
            programs |= {(method, work): parts[work] for work in ("factor", "solve")}
        peer = ("ipopt", "nonlinear")
        peers = {peer: ipopt_from_coasting(case, "edge")} if HAS_CASADI else {}
        solutions |= {key: run() for key, run in peers.items()}
        rows = timed_rows(programs, peers)
        for key, found in solutions.items():
            rows[key] |= outcome(found) | {"peer_ms": rows[peer]["ms"] if peers else None}
        for row in rows.values():
            yield row | {"case": "driving", "nodes": problem.tree.size}


def ipopt_from_coasting(case: driving_case.Case, controls: Controls) -> Callable[[], Any]:
    import casadi

    from rakempc.bench.ipopt import IpoptTwin

    problem = driving_case.problem(case, controls, casadi)
    twin = IpoptTwin(problem, 4, case.params.shape[1])
    start = np.array(driving_case.X0)
    coasting = start + np.outer(problem.tree.depth * case.dt * start[2], [1, 0, 0, 0])
    return lambda: twin.solve(start, case.params, case.probability, coasting)


def _newton_system(
    problem: Problem, case: driving_case.Case, at: Solution
) -> tuple[dict[str, Any], dict[str, Any]]:
    """The dynamics linearized at the solution. The time of an LQR does not depend on its costs."""
    above = at.x[problem.tree.parent_or_self]
    A, B = jax.vmap(jax.jacfwd(lambda *a: jax.numpy.array(problem.dynamics(*a)), (0, 1)))(
        above, at.u, case.params
    )
    weight = (case.dt * case.probability)[:, None, None]
    matrices = {
        "Q": weight * np.eye(4),
        "M": np.zeros(B.shape),
        "R": weight * np.eye(2),
        "A": A,
        "B": B,
        "delta": None,
    }
    return matrices, {"q": at.x, "r": at.u, "c": at.x}
