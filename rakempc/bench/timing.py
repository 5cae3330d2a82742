"""Measuring side by side."""

import importlib.util
import time
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from rakempc.solvers.backends.compiler import cache
from rakempc.solvers.backends.cpu import workspace

HAS_CASADI = importlib.util.find_spec("casadi") is not None
_ROUNDS = 5
_CALLS, _SECONDS_PER_TURN = 5, 0.3

Key = tuple[str, str]  # the solver and the work that it does


class Compiled(NamedTuple):
    run: Callable[[], Any]
    seconds: float  # to trace, lower and compile
    memory_mb: float  # arguments, results and scratch space


def compiled(function: Callable[..., Any], *arguments: Any) -> Compiled:
    arguments = jax.device_put(arguments)
    cache.forget()
    began = time.perf_counter()
    program = jax.jit(lambda *values: function(*values)).lower(*arguments).compile()
    seconds = time.perf_counter() - began

    def run() -> Any:
        return jax.block_until_ready(program(*arguments))

    workspace.release()
    run()
    return Compiled(run, seconds, (xla_bytes(program) + workspace.release()) / 2**20)


def xla_bytes(program: Any) -> int:
    """A compiled program's arguments, results and scratch space."""
    memory, parts = program.memory_analysis(), ("argument", "output", "temp")
    return sum(getattr(memory, f"{part}_size_in_bytes") for part in parts)


def outcome(solution: Any) -> dict[str, float]:
    """The columns that say what a solver found; means, for a batch."""
    names = ("iterations", "objective", "converged")
    return {name: float(np.mean(getattr(solution, name))) for name in names}


def timed_rows(
    programs: Mapping[Key, Compiled], peers: Mapping[Key, Callable[[], Any]]
) -> dict[Key, dict[str, Any]]:
    """A table row for each of our programs and each peer, all timed side by side."""
    times = median_ms({**{key: program.run for key, program in programs.items()}, **peers})
    rows = {key: {"solver": key[0], "work": key[1], "ms": ms} for key, ms in times.items()}
    for key, program in programs.items():
        rows[key] |= {"compile_s": program.seconds, "memory_mb": program.memory_mb}
    return rows


def median_ms(contenders: Mapping[Any, Callable[[], Any]]) -> dict[Any, float]:
    """The contenders take turns, so that a machine whose speed drifts treats all alike."""
    samples: dict[Any, list[float]] = {name: [] for name in contenders}
    for _ in range(_ROUNDS):
        for name, run in contenders.items():
            turn_ends = time.perf_counter() + _SECONDS_PER_TURN
            for _ in range(_CALLS):
                began = time.perf_counter()
                run()
                samples[name].append(time.perf_counter() - began)
                if time.perf_counter() > turn_ends:
                    break
    return {name: 1e3 * float(np.median(times)) for name, times in samples.items()}
