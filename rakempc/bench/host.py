"""The host's work for each step of a card's batch, beside a whole replan on a CPU.

It is an actor's own code, from the first reset to the files. A core stands in for the card, and
its time is taken off.
"""

import tempfile
import time
from collections.abc import Callable, Iterator
from functools import cache
from typing import Any

import jax
import numpy as np

from rakempc.envs import Scene
from rakempc.experiments.config.compose import build_config
from rakempc.experiments.data.schemas import Columns
from rakempc.experiments.running.chunk import Chunk, Destination
from rakempc.experiments.running.worker import Worker
from rakempc.mpc.policies.kernel_program import BATCHED, KernelProgram
from rakempc.mpc.policies.records import Structure
from rakempc.mpc.policies.tree_policy import TreePolicy
from rakempc.platform.actor import Watchdog
from rakempc.solvers.backends.cpu.kernel import kernel_for

_BATCH, _ROUNDS, _ON_A_CORE = 2048, 3, 256


class _OnACore(KernelProgram):
    seconds = 0.0  # that the card would have worked

    def _compile(self) -> Callable[..., list[jax.Array]]:
        kernel = kernel_for(*self.surveyed()[:2], BATCHED, "nodes")
        call = jax.jit(lambda *given: kernel(np.int32(len(given[0])), len(given[0]), given))
        staging, held = cache(np.empty), list[jax.Array]()

        def run(memories: jax.Array, scenes: np.ndarray, numbers: Any) -> list[jax.Array]:
            np.copyto(staging(scenes.shape), scenes)  # as the driver does, on the way to the card
            began = time.process_time()  # XLA may run it on a thread of its own
            held[:] = [memories]  # a card's memory is not the host's to unmap
            results = jax.block_until_ready(call(memories, scenes, numbers))
            _OnACore.seconds += time.process_time() - began
            return results

        return run


class StandIn(TreePolicy):
    wants_a_kernel = True

    def _kernel(self, scene: Scene, first: Any) -> KernelProgram:
        return _program(self.structure(scene))


@cache
def _program(structure: Structure) -> KernelProgram:
    return _OnACore(structure)


def host_rows(quick: bool) -> Iterator[dict[str, Any]]:
    batch, watchdog = 256 if quick else _BATCH, Watchdog(3600)
    worker, story = Worker(watchdog, None), {"env.duration": 1.0} if quick else {}
    on_a_card = build_config(
        story
        | {"policy": "custom", "policy._target_": f"{__name__}.StandIn", "cluster.batch": batch}
    )

    def ms_for_a_step(config: Any, seeds: range) -> float:
        with tempfile.TemporaryDirectory() as folder:
            chunk = Chunk(
                config,
                list(seeds),
                {"point": "bench"},
                [],
                destination=Destination(folder, Columns()),
            )
            began = time.process_time() - _OnACore.seconds
            steps = sum(worker(chunk).episodes["steps"].to_pylist())
            return 1e3 * (time.process_time() - _OnACore.seconds - began) / steps

    sides = (on_a_card, batch), (build_config(story), _ON_A_CORE)
    times = [
        [ms_for_a_step(config, range(turn * count, (turn + 1) * count)) for config, count in sides]
        for turn in range(2 if quick else 1 + _ROUNDS)
    ]
    watchdog.rest()
    host, replan = np.median(times[1:], axis=0)  # the first turn compiles
    work = f"host's work for a step at batch {batch}; peer: whole replan on a core"
    yield {"case": "cut_in", "solver": "", "work": work, "ms": host, "peer_ms": replan}
