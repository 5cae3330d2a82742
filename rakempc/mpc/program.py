"""A controller compiled for the default device, and kept for the life of the process."""

from dataclasses import asdict
from functools import lru_cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from rakempc.envs.scene import Scene, blank_scene
from rakempc.mpc.controller import Controller, Memory, Numbers, Output, Structure
from rakempc.mpc.packing import Packing
from rakempc.mpc.settings import Model, Weights


class Program:
    """Replans a batch. On a CPU the episodes take turns, so that none waits for the slowest and the
    batch's size and members cannot change a result. An accelerator runs `lanes` of them at once."""

    def __init__(self, structure: Structure, lanes: int | None) -> None:
        self.controller, self.lanes = Controller(structure), lanes
        blank = self.controller.blank_memory()
        self.memory = Packing(blank)
        self.scene = Packing(blank_scene())
        self.numbers = Packing(Numbers(asdict(Weights()), asdict(Model()), 0.0, 0.0, 0.0))
        self.blank = jnp.asarray(self.memory.pack(blank))

        def replan(memory: Any, scene: Any, packed: Any) -> tuple[Any, Any]:
            memory, output = self.controller.replan(
                self.memory.unpack(memory), self.scene.unpack(scene), self.numbers.unpack(packed)
            )
            return self.memory.pack(memory, jnp), jnp.array(output, float)

        batch = () if lanes is None else (lanes,)
        shapes = (*batch, self.memory.size), (*batch, self.scene.size), (self.numbers.size,)
        function = replan if lanes is None else jax.vmap(replan, (0, 0, None))
        arguments = [jax.ShapeDtypeStruct(shape, np.float64) for shape in shapes]
        self.compiled = jax.jit(function).lower(*arguments).compile()

    def start(self, episodes: int) -> Any:
        return (
            [self.blank] * episodes if self.lanes is None else jnp.tile(self.blank, (self.lanes, 1))
        )

    def run(
        self, memories: Any, scenes: np.ndarray, numbers: Any, active: np.ndarray
    ) -> tuple[Any, Output]:
        outputs = np.zeros((len(scenes), len(Output._fields)))
        if self.lanes is None:
            for k in np.flatnonzero(active):
                memories[k], outputs[k] = self.compiled(memories[k], scenes[k], numbers)
        else:
            # Idle lanes get NaN, which the solver refuses at once.
            padded = np.full((self.lanes, scenes.shape[1]), np.nan)
            padded[np.flatnonzero(active)] = scenes[active]
            memories, results = self.compiled(memories, padded, numbers)
            outputs[active] = np.asarray(results)[: len(scenes)][active]
        return memories, Output(*outputs.T)

    def recall(self, memories: Any, episode: int) -> Memory:
        return self.memory.unpack(np.asarray(memories[episode]))

    def pack_scenes(self, scene: Scene) -> np.ndarray:
        return self.scene.pack(scene, batch=(len(scene.ego),))


@lru_cache(maxsize=32)
def compiled_program(structure: Structure, lanes: int | None) -> Program:
    return Program(structure, lanes)
