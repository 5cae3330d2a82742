"""The same questions put to a CPU's program and to a GPU's, so that the answers can be compared."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from rakempc.bench import driving_case, tree_lqr
from rakempc.bench.cases import Rows
from rakempc.driving.episodes.closed_loop import drive
from rakempc.envs.stories.simulator import TrafficVectorEnv
from rakempc.experiments.running.worker import prepare_process
from rakempc.mpc.policies.tree_policy import TreePolicy
from rakempc.solvers import Solver, family
from rakempc.solvers.backends.choice import KERNELS
from rakempc.solvers.backends.xla.portable import as_for_gpu
from rakempc.solvers.trees.tree import FAMILIES


class Question(NamedTuple):
    name: str
    tolerance: float  # of the largest difference
    ask: Callable[[str], np.ndarray]  # is told the back end


def questions(quick: bool) -> Iterator[Question]:
    """The main job's comes first."""
    episodes = 2 if quick else 8
    yield Question(f"{episodes} cut_in episodes, the ego's states", 1e-3, partial(_loop, episodes))
    size = 24 if quick else 2048
    for name in FAMILIES[2:3] if quick else FAMILIES:
        yield Question(f"LQR, {name} of {size} nodes", 1e-8, partial(_lqr, name, size))
    for steps in () if quick else (16, 320):  # for one block, and for a team of blocks
        name = f"the driving case of {steps} steps, states and controls"
        yield Question(name, 1e-5, partial(_driving, steps))


def compared(question: Question, backend: str) -> Callable[[], Rows]:
    prepare_process(None)
    with jax.default_device("cpu"):
        expected = question.ask("native")
    found = question.ask(backend)
    gap = float(abs(found - expected).max()) if found.shape == expected.shape else np.nan
    row = {
        "case": question.name,
        "backend": backend,
        "difference": gap if np.isfinite(gap) else None,
        "tolerance": question.tolerance,
        "agrees": gap <= question.tolerance,
    }
    return lambda: [row]


def _method(backend: str) -> str:
    return "sequential" if backend == "native" else "rake_compress"


def _run(backend: str, function: Callable[..., Any], *arguments: Any) -> np.ndarray:
    return np.hstack((as_for_gpu if backend == "xla" else jax.jit)(function)(*arguments))


def _lqr(name: str, size: int, backend: str) -> np.ndarray:
    both = tree_lqr.both_steps(family(name, size), "edge", _method(backend), backend)
    return _run(backend, both, *tree_lqr.instance(size))


def _driving(steps: int, backend: str) -> np.ndarray:
    case = driving_case.build(steps)
    solver = Solver(driving_case.problem(case, "edge"), _method(backend), backend=backend)
    return _run(backend, lambda *data: solver.solve(*data)[:2], *case.arguments)


def _loop(episodes: int, backend: str) -> np.ndarray:
    """With a lane to spare, which so stands idle."""
    method = "auto" if backend in KERNELS else _method(backend)  # as a run would take
    policy = TreePolicy(
        method=method, batch=episodes + 1, backend=backend, lockstep=backend == "xla"
    )
    envs = TrafficVectorEnv(episodes, "cut_in", duration=4.0)
    return drive(envs, policy, range(episodes)).states["ego"]
