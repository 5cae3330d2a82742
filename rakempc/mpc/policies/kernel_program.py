"""A batch of replans as one kernel. Memories and plans stay on the card from step to step."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rakempc.envs.scene import Scene
from rakempc.mpc.policies.program import PackedReplan, Program
from rakempc.mpc.policies.records import Numbers, Output, Structure
from rakempc.mpc.predict.interface import Forecast
from rakempc.solvers.backends.batches import Surveyed, surveyed
from rakempc.solvers.backends.choice import Choice, first_choice

BATCHED = (True, True, False)
_TRIED_EPISODES = 8
# A card gives the CPU's bits, but for its library's rarer functions and for subnormal numbers.
_TOLERANCE = 1e-6


class FlaggedReplan(PackedReplan):
    """One episode's replan as the kernel runs it. The scene ends with whether it is active."""

    def __init__(self, structure: Structure) -> None:
        # Inside the kernel, the solver is only a part of one program.
        super().__init__(structure._replace(backend="native"))
        self.flagged_like = list(self.like)
        self.flagged_like[1] = jax.ShapeDtypeStruct((self.scene.size + 1,), np.float64)

    def flagged_replan(self, memory: Array, scene: Array, numbers: Array) -> tuple[Array, ...]:
        """Also gives a glimpse of the new memory."""

        def replan(*given: Array) -> tuple[Array, Array]:
            # Else some arithmetic moves ahead of the branch, where ended episodes do it too.
            memory, scene, numbers = lax.optimization_barrier(given)
            return self.replan(memory, scene[:-1], numbers)

        def keep(memory: Array, *_: Array) -> tuple[Array, Array]:
            return memory, jnp.zeros(len(Output._fields))

        memory, output = lax.cond(scene[-1] > 0, replan, keep, memory, scene, numbers)
        return memory, output, memory[self.glimpses.columns]

    def surveyed(self) -> Surveyed:
        return surveyed(self.flagged_replan, self.flagged_like, *self.made_from)


class KernelProgram(FlaggedReplan):
    def __init__(self, structure: Structure) -> None:
        super().__init__(structure)
        self.choice, self.backend = Choice(structure.backend), first_choice(structure.backend)
        self.from_cache, self.is_tried = False, structure.backend != "auto"
        self.compiled = self._compile()

    def start(self, episodes: int, **changes: Any) -> Array:
        return jnp.tile(self.first_memory(**changes), (episodes, 1))

    def pack_flagged(
        self, scene: Scene, futures: Forecast | None, active: np.ndarray
    ) -> np.ndarray:
        return self.scene.pack((scene, futures, active), batch=active.shape)

    def launch(self, memories: Array, scenes: np.ndarray, numbers: Any) -> list[Array]:
        """One copy to the card, a launch, and one copy back. It waits for none of them."""
        if (memories.shape, scenes.shape) != tuple(
            (len(scenes), *a.shape) for a in self.flagged_like[:2]
        ):
            raise ValueError(
                f"expected {len(memories)} Scenes of {self.scene.size} numbers as at the reset, "
                f"got {len(scenes)} of {scenes.shape[1] - 1}"
            )
        assert self.compiled
        memories, outputs, glimpses = self.compiled(memories, scenes, numbers)
        outputs.copy_to_host_async()
        return [memories, outputs, glimpses]

    def proves_itself(
        self, scene: Scene, futures: Forecast | None, numbers: Numbers, predictor: Any
    ) -> bool:
        """Whether to use it. For `auto`, its first Scenes must get the CPU's answers."""
        if self.compiled and not self.is_tried:
            few = jax.tree.map(lambda rows: rows[:_TRIED_EPISODES], (scene, futures))
            try:
                gap = self._gap(few, self.numbers.pack(numbers), predictor)
                fault = (
                    None if gap <= _TOLERANCE else f"a replan differs from the CPU's by {gap:.1e}"
                )
            except Exception as error:
                fault = f"a replan failed with {type(error).__name__}: {error}"
            if fault:
                self.compiled = None
                self.choice.give_up(fault)
            self.is_tried = True
        return self.compiled is not None

    def _gap(
        self, given: tuple[Scene, Forecast | None], numbers: np.ndarray, predictor: Any
    ) -> float:
        """Over a cold replan and a warm one."""
        active, gaps = np.ones(len(given[0].ego), bool), []
        with jax.default_device("cpu"):
            reference = Program(self.controller.structure, None)
        theirs = reference.start(len(active), predictor=predictor)
        ours = self.start(len(active), predictor=predictor)
        for _ in range(2):
            with jax.default_device("cpu"):
                theirs, expected = reference.run(theirs, self.pack_scenes(*given), numbers, active)
            ours, found, _ = self.launch(ours, self.pack_flagged(*given, active), numbers)
            # The count of iterations may differ with the last bit, and the controls may not.
            gaps.append(abs(np.asarray(found).T - expected)[[0, 1, 3, 4]])
        return float(np.max(gaps))

    def _compile(self) -> Callable[..., list[Array]] | None:
        content, source, obstacle = self.surveyed()
        if self.choice.settle(obstacle) == "xla":
            return None
        from rakempc.solvers.backends.cuda.kernel import kernel_for  # LLVM takes a while to load

        kernel = kernel_for(content, source, BATCHED, emulated=self.backend != "cuda")
        self.from_cache = kernel.from_cache
        return jax.jit(lambda *arguments: kernel(len(arguments[0]), arguments))


@lru_cache(maxsize=32)
def kernel_program(structure: Structure) -> KernelProgram:
    return KernelProgram(structure)
