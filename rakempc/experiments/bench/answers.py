"""The same questions put to a CPU's program and to a GPU's, so that the answers can be compared."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from rakempc.envs.stories.simulator import TrafficVectorEnv
from rakempc.experiments.bench import driving_case, tree_lqr
from rakempc.experiments.episodes.closed_loop import drive
from rakempc.mpc.policies.tree_policy import TreePolicy
from rakempc.solvers import Solver, configure, family
from rakempc.solvers.backends.xla.portable import as_for_gpu
from rakempc.solvers.trees.tree import FAMILIES


class Question(NamedTuple):
    name: str
    tolerance: float  # of the largest difference
    ask: Callable[[bool], np.ndarray]  # is told whether to use the GPU's program


def questions(quick: bool) -> Iterator[Question]:
    size = 24 if quick else 2048
    for name in FAMILIES[2:3] if quick else FAMILIES:
        yield Question(f"LQR, {name} of {size} nodes", 1e-8, partial(_lqr, name, size))
    if not quick:
        yield Question("the driving case, states and controls", 1e-5, _driving)
    episodes = 2 if quick else 8
    yield Question(f"{episodes} cut_in episodes, the ego's states", 1e-3, partial(_loop, episodes))


def on_the_cpu(quick: bool) -> list[np.ndarray]:
    """For a process that has no other device."""
    configure()
    return [question.ask(False) for question in questions(quick)]


def _method(for_gpu: bool) -> str:
    return "rake_compress" if for_gpu else "sequential"


def _run(for_gpu: bool, function: Callable[..., Any], *arguments: Any) -> np.ndarray:
    return np.hstack((as_for_gpu if for_gpu else jax.jit)(function)(*arguments))


def _lqr(name: str, size: int, for_gpu: bool) -> np.ndarray:
    both = tree_lqr.both_steps(family(name, size), "edge", _method(for_gpu))
    return _run(for_gpu, both, *tree_lqr.instance(size))


def _driving(for_gpu: bool) -> np.ndarray:
    case = driving_case.build(16)
    solver = Solver(driving_case.problem(case, "edge"), _method(for_gpu))
    return _run(for_gpu, lambda *data: solver.solve(*data)[:2], *case.arguments)


def _loop(episodes: int, for_gpu: bool) -> np.ndarray:
    """With a lane to spare, which so stands idle."""
    policy = TreePolicy(method=_method(for_gpu), batch=episodes + 1, lockstep=for_gpu)
    envs = TrafficVectorEnv(episodes, "cut_in", duration=4.0)
    return drive(envs, policy, range(episodes)).states["ego"]
