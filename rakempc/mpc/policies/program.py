"""A controller compiled for the default device, and kept for the life of the process."""

from collections.abc import Callable
from functools import lru_cache
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from rakempc.envs.scene import Scene, blank_scene
from rakempc.mpc.policies.controller import Controller
from rakempc.mpc.policies.insight import Glimpses
from rakempc.mpc.policies.packing import Packing
from rakempc.mpc.policies.records import Memory, Output, Structure
from rakempc.mpc.predict.interface import Forecast
from rakempc.solvers.backends.batches import compile_batches
from rakempc.solvers.backends.passes import sparse
from rakempc.solvers.backends.xla.portable import as_for_gpu


class PackedReplan:
    """One episode's replan as a function of three flat vectors."""

    def __init__(self, structure: Structure) -> None:
        self.controller = Controller(structure)
        blank = self.controller.blank_memory()
        self.memory = Packing(blank)
        self.scene = Packing((blank_scene(structure.users), self.controller.blank_futures()))
        self.numbers = Packing(self.controller.blank_numbers())
        self.blank = self.memory.pack(blank)
        packings = self.memory, self.scene, self.numbers
        self.glimpses = Glimpses(self.memory, self.controller.topology)
        self.like = [jax.ShapeDtypeStruct((packing.size,), np.float64) for packing in packings]

    @property
    def made_from(self) -> tuple[Structure, Path | None]:
        """All that decides the code, if no part of it is a user's."""
        structure = self.controller.structure
        is_ours = all(part.is_ours for part in structure.parts.parts)
        return structure, Path(__file__).parents[2] if is_ours else None

    def first_memory(self, **changes: Any) -> np.ndarray:
        """Blank, but for the fields that are given."""
        return self.memory.pack(self.memory.unpack(self.blank)._replace(**changes))

    def recall(self, memories: Any, episode: int | slice) -> Memory:
        return self.memory.unpack(np.array(memories[episode]))

    def pack_scenes(self, scene: Scene, futures: Forecast | None = None) -> np.ndarray:
        return self.scene.pack((scene, futures), batch=(len(scene.ego),))

    def replan(self, memory: Any, scene: Any, packed: Any) -> tuple[Any, Any]:
        scene, futures = self.scene.unpack(scene)
        memory, output = sparse(self.controller.replan)(
            self.memory.unpack(memory), scene, self.numbers.unpack(packed), futures
        )
        return self.memory.pack(memory, jnp), jnp.array(output, float)

    def in_lockstep(self, lanes: int) -> tuple[Callable[..., Any], list[jax.ShapeDtypeStruct]]:
        """The function for that many episodes, and the shapes of its arguments."""
        batched = (jax.ShapeDtypeStruct((lanes, *a.shape), a.dtype) for a in self.like[:2])
        return jax.vmap(self.replan, (0, 0, None)), [*batched, self.like[2]]


class Program(PackedReplan):
    """Replans a batch. On a CPU no episode waits for the slowest, and the batch's size and members
    cannot change a result. With `lanes`, that many run in lockstep in an accelerator's program."""

    def __init__(self, structure: Structure, lanes: int | None) -> None:
        super().__init__(structure if lanes is None else structure._replace(backend="xla"))
        self.lanes = lanes
        if lanes is None:
            self.compiled, self.backend, self.from_cache = compile_batches(
                self.replan, self.like, (True, True, False), structure.backend, *self.made_from
            )
        else:
            replan, like = self.in_lockstep(lanes)
            self.compiled = jax.jit(as_for_gpu(replan)).lower(*like).compile()
            self.backend, self.from_cache = "xla", None

    def start(self, episodes: int, **changes: Any) -> Any:
        return np.tile(self.first_memory(**changes), (self.lanes or episodes, 1))

    def run(
        self, memories: Any, scenes: np.ndarray, numbers: Any, active: np.ndarray
    ) -> tuple[Any, Output]:
        outputs = np.zeros((len(scenes), len(Output._fields)))
        if self.lanes is None:
            updated, outputs[active] = self.compiled(active, memories, scenes, numbers)
            if len(updated) < len(memories):
                updated, latest = np.array(memories), updated
                updated[active] = latest
            memories = updated
        else:
            # Idle lanes get NaN, which the solver refuses before it enters any loop.
            padded = np.full((self.lanes, scenes.shape[1]), np.nan)
            padded[np.flatnonzero(active)] = scenes[active]
            memories, results = self.compiled(memories, padded, numbers)
            outputs[active] = np.asarray(results)[: len(scenes)][active]
        return memories, Output(*outputs.T)


@lru_cache(maxsize=32)
def compiled_program(structure: Structure, lanes: int | None) -> Program:
    return Program(structure, lanes)
