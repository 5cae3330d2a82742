"""What our kernel does, counted on emulated threads: bytes, barriers, and passes of one thread."""

from collections import Counter
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from rakempc.bench import driving_case
from rakempc.bench.driving import STEPS
from rakempc.driving.episodes.closed_loop import drive
from rakempc.envs.stories.simulator import TrafficVectorEnv
from rakempc.mpc.policies.kernel_program import BATCHED
from rakempc.mpc.policies.tree_policy import TreePolicy
from rakempc.mpc.settings import TreeShape
from rakempc.solvers import Solver
from rakempc.solvers.backends.batches import surveyed
from rakempc.solvers.backends.cuda.emulator import emulating
from rakempc.solvers.backends.cuda.kernel import kernel_for
from rakempc.solvers.lqr.methods import METHODS

_REPLANS = 32


def kernel_rows(quick: bool) -> Iterator[dict[str, Any]]:
    for method in () if quick else METHODS:
        yield _replans(method)
    for steps in STEPS[:1] if quick else (STEPS[0], STEPS[-1]):
        case = driving_case.build(steps)
        solver = Solver(
            driving_case.problem(case, "edge"), "rake_compress", backend="cuda-emulated"
        )
        with emulating() as counts:
            solution = jax.block_until_ready(solver.solve(*case.arguments))
        row = {
            "case": "driving",
            "nodes": len(solution.x),
            "solver": solver.method,
            "work": "solve",
        }
        yield row | _figures(counts, np.array([solution.iterations]))


def _replans(method: str) -> dict[str, Any]:
    """Replans of `cut_in` from a real closed loop, each of another episode and at another step."""
    policy, seen = TreePolicy(tree=TreeShape(), method=method), list[tuple[Any, Any]]()

    def remember(scene: Any) -> None:
        seen.append((policy.program.pack_scenes(scene), policy.memories))

    steps = drive(TrafficVectorEnv(_REPLANS), policy, range(_REPLANS), on_step=remember).steps
    program, when = policy.program, np.arange(_REPLANS) * 7 % steps.min()
    scenes = np.array([seen[step][0][k] for k, step in enumerate(when)])
    before = [program.start(_REPLANS), *(memories for _, memories in seen)]
    memories = np.array([before[step][k] for k, step in enumerate(when)])
    found = surveyed(program.replan, program.like, *program.made_from)
    kernel = kernel_for(*found[:2], BATCHED, emulated=True)
    with emulating() as counts:
        outputs = np.array(kernel(_REPLANS, [memories, scenes, policy.packed_numbers])[1])
    row = {"case": "cut_in", "nodes": policy.nodes, "solver": method, "work": "replan"}
    return row | _figures(counts, outputs[:, 2])


def _figures(counts: Counter[str], iterations: np.ndarray) -> dict[str, Any]:
    """The bytes are for each iteration, with all that comes before and after shared out."""
    return {
        "backend": "cuda-emulated",
        "iterations": iterations.mean(),
        "moved_mb": counts["bytes"] / iterations.sum() / 1e6,
        "serial_passes": counts["serial_passes"] / len(iterations),
        "barriers": counts["phases"] / len(iterations),
    }
