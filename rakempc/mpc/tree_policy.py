"""The MPC policies. They share costs, constraints and predictor, and differ in tree and risk."""

import time
from dataclasses import asdict
from typing import NamedTuple

import jax
import numpy as np

from rakempc.envs.scene import Scene
from rakempc.mpc.controller import Numbers, Structure
from rakempc.mpc.policy import Decision
from rakempc.mpc.program import compiled_program
from rakempc.mpc.settings import Model, TreeShape, Weights
from rakempc.mpc.topology import build_topology, layout_of
from rakempc.solvers import PRESETS, Settings
from rakempc.solvers.backends.choice import require_backend
from rakempc.solvers.lqr.methods import resolve_method

BRANCHING_KINDS = ("tree", "cvar")
KINDS = (*BRANCHING_KINDS, "nominal", "robust")


class Insight(NamedTuple):
    """What a policy planned and believed at its last step, for one episode."""

    parents: np.ndarray
    states: np.ndarray
    probability: np.ndarray
    beliefs: np.ndarray  # (INTENTS, USER_SLOTS)


class TreePolicy:
    """`tree` minimizes expected cost and `cvar` the mean of the worst `alpha` share of scenarios.
    `nominal` plans for the likeliest intents alone, and `robust` makes one plan for all of them."""

    def __init__(
        self,
        kind: str = "tree",
        alpha: float = 1.0,
        tree: TreeShape | None = None,
        weights: Weights | None = None,
        model: Model | None = None,
        method: str = "auto",
        settings: Settings = PRESETS["realtime"],
        batch: int = 1,
        backend: str = "auto",
        lockstep: bool = False,
    ) -> None:
        """`batch` is the largest batch to expect, so that an accelerator compiles once for all.
        `lockstep` runs an accelerator's program on a CPU too, in order to check it."""
        if kind not in KINDS:
            raise ValueError(f"unknown kind {kind!r}: choose from {', '.join(KINDS)}")
        if not 0 < alpha <= 1:
            raise ValueError(f"alpha must be in (0, 1], got {alpha}")
        require_backend(backend)
        shape = tree or TreeShape()
        self.layout = layout_of(shape, branching=kind in BRANCHING_KINDS)
        self.tree = build_topology(self.layout).tree
        self.kind, self.settings, self.batch = kind, settings, batch
        self.lockstep = lockstep
        self.method = resolve_method(method, self.tree)
        self.backend = self._asked = backend  # until `reset` says which one runs
        self.nodes = self.tree.size
        self.numbers = Numbers(
            asdict(weights or Weights()),
            asdict(model or Model()),
            shape.horizon,
            alpha,
            kind == "nominal",
        )

    def structure(self, scene: Scene) -> Structure:
        substeps = int(np.max(scene.vehicle.substeps))
        return Structure(
            self.layout, self.kind == "cvar", substeps, self.method, self.settings, self._asked
        )

    def reset(self, scene: Scene) -> None:
        if jax.dtypes.canonicalize_dtype(float) != np.float64:
            raise RuntimeError(
                "the controller needs float64: call rakempc.solvers.configure() first"
            )
        on_cpu = jax.default_backend() == "cpu" and not self.lockstep
        if self._asked == "native" and not on_cpu:
            raise ValueError("the native back end runs on a CPU: use backend 'auto' or 'xla'")
        lanes = None if on_cpu else max(self.batch, len(scene.ego))
        self.program = compiled_program(self.structure(scene), lanes)
        self.backend = self.program.backend
        self.memories = self.program.start(len(scene.ego))
        self.packed_numbers = jax.device_put(self.program.numbers.pack(self.numbers))

    def act(self, scene: Scene, active: np.ndarray) -> Decision:
        scenes = self.program.pack_scenes(scene)
        began = time.perf_counter()
        self.memories, out = self.program.run(self.memories, scenes, self.packed_numbers, active)
        elapsed_ms = 1e3 * (time.perf_counter() - began)
        iterations, status, fallback = (np.asarray(column, int) for column in out[2:])
        return Decision(np.stack(out[:2], axis=1), iterations, status, fallback, elapsed_ms)

    def insight(self, episode: int) -> Insight:
        memory = self.program.recall(self.memories, episode)
        parts = (memory.solution.x[:, :4], memory.probability, memory.belief.probability)
        return Insight(self.tree.parents, *map(np.asarray, parts))
