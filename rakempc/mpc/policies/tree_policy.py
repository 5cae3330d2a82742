"""The MPC policies. They share costs, constraints and predictor, and differ in tree and risk."""

import time
from collections.abc import Callable, Mapping
from dataclasses import asdict
from typing import Any

import jax
import numpy as np

from rakempc.envs.scene import Scene
from rakempc.mpc.branch.interface import BranchingRule
from rakempc.mpc.branch.shape import default_shape, layout_of_policy
from rakempc.mpc.branch.topology import build_topology
from rakempc.mpc.plan.interface import Term, VehicleModel
from rakempc.mpc.policies.batch_prediction import BatchPrediction
from rakempc.mpc.policies.insight import Insight
from rakempc.mpc.policies.kernel_program import KernelProgram, kernel_program
from rakempc.mpc.policies.lineup import Given, Lineup
from rakempc.mpc.policies.program import Program, compiled_program
from rakempc.mpc.policies.records import Numbers, Structure, first_memory
from rakempc.mpc.policy import Decision
from rakempc.mpc.predict.interface import BatchPredictor, Predictor
from rakempc.mpc.predict.oracle import Oracle
from rakempc.mpc.settings import (
    BRANCHING_KINDS,
    GUARDED,
    GUARDED_WEIGHTS,
    KINDS,
    Model,
    TreeShape,
    Weights,
)
from rakempc.solvers import PRESETS, Settings
from rakempc.solvers.backends.choice import KERNELS, first_choice, require_backend
from rakempc.solvers.backends.tracing import default_platform
from rakempc.solvers.lqr.methods import resolve_method


class TreePolicy:
    """`tree` minimizes expected cost and `cvar` the mean of the worst `alpha` share of scenarios.
    `nested_cvar` takes that mean at each fork of a comb.
    `nominal` plans for the likeliest intents alone, and `robust` makes one plan for all of them.
    `guarded` plans for the likely ones, and keeps clear of the rest for `model.guard_time`."""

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
        *,
        predictor: Predictor | BatchPredictor | None = None,
        branching: BranchingRule | None = None,
        vehicle: VehicleModel | None = None,
        terms: Mapping[str, Term] | None = None,
    ) -> None:
        """`batch` is the largest batch to expect, so that an accelerator compiles once for all.
        `lockstep` runs an accelerator's program on a CPU too, in order to check it. The last four
        replace our parts, except that `terms` are added to ours."""
        if kind not in KINDS:
            raise ValueError(f"unknown kind {kind!r}: choose from {', '.join(KINDS)}")
        if not 0 < alpha <= 1:
            raise ValueError(f"alpha must be in (0, 1], got {alpha}")
        require_backend(backend)
        if lockstep and backend in KERNELS:
            raise ValueError(f"lockstep runs XLA's program, so the backend cannot be {backend!r}")
        if branching is not None and kind not in BRANCHING_KINDS:
            raise ValueError(f"kind {kind!r} does not branch, and so takes no branching rule")
        self.lineup = Lineup.of(predictor, branching, vehicle, terms)
        self.oracle = predictor if isinstance(predictor, Oracle) else None
        self.prediction: BatchPrediction | None = None
        model = model or (GUARDED if kind == "guarded" else Model())
        shape = tree or default_shape(kind, model, *self.lineup[:2])
        self.layout = layout_of_policy(kind, shape, model, *self.lineup[:2])
        in_jax = self.lineup.predictor.has("predict")
        self._compiled = self.lineup if in_jax else self.lineup._replace(predictor=Given(1, False))
        self.tree = build_topology(self.layout).tree
        self.kind, self.settings, self.batch = kind, settings, batch
        self.lockstep = lockstep
        # Until `reset` says which ones run.
        self.method = resolve_method(method, self.tree, first_choice(backend))
        self.backend = self._asked = backend
        self._asked_method = method
        self.glimpsed: Any = None  # with a kernel: what `glimpse` would give, still on the card
        self.nodes = self.tree.size
        self.numbers = Numbers(
            asdict(weights or (GUARDED_WEIGHTS if kind == "guarded" else Weights())),
            asdict(model),
            shape.horizon,
            1.0 if kind == "tree" else alpha,
            kind == "nominal",
            self._compiled.numbers,
        )

    @property
    def wants_a_kernel(self) -> bool:
        return first_choice(self._asked) in KERNELS and not self.lockstep

    def structure(self, scene: Scene) -> Structure:
        substeps = int(np.max(scene.vehicle.substeps))
        solver = self.method, self.settings, self._asked
        rest = self._compiled, bool(np.any(scene.vehicle.rear_axle)), scene.users.id.shape[-1]
        return Structure(self.layout, self.kind == "cvar", substeps, *solver, *rest)

    def tell_oracle(self, simulator: Any) -> None:
        """The one exception to a policy seeing only the Scene."""
        if self.oracle:
            self.oracle.simulator = simulator

    def begin(self, scene: Scene) -> Scene:
        """Start a predictor that runs outside the program, and so learn what to compile for."""
        scene = scene.whole()
        scene = self.oracle.unhidden(scene) if self.oracle else scene
        if isinstance(self._compiled.predictor, Given):
            part, steps = self.lineup.predictor, self.layout.steps
            self.prediction = BatchPrediction(part, scene, steps, self.numbers)
            self._compiled = self.lineup._replace(predictor=self.prediction.given)
        return scene

    def reset(self, scene: Scene) -> None:
        if jax.dtypes.canonicalize_dtype(float) != np.float64:
            raise RuntimeError(
                "the controller needs float64: call rakempc.solvers.configure() first"
            )
        on_cpu = default_platform() == "cpu" and not self.lockstep
        if self._asked in ("native", "cuda-emulated") and not on_cpu:
            raise ValueError(
                f"the {self._asked} back end runs on a CPU: use backend 'auto', 'cuda' or 'xla'"
            )
        if self._asked == "cuda" and on_cpu:
            raise ValueError(
                "the cuda back end needs an NVIDIA card, and JAX has none: "
                "use backend 'auto' or 'cuda-emulated'"
            )
        scene, count = self.begin(scene), len(scene.ego)
        # It may depend on the part's numbers.
        first = first_memory(self._compiled.predictor, scene.users.id.shape[-1])
        self.glimpsed = None
        self.program = self._kernel(scene, first) or self._other_program(scene, on_cpu)
        self.backend = self.program.backend
        self.memories = self.program.start(count, predictor=first)
        self.packed_numbers = jax.device_put(self.program.numbers.pack(self.numbers))
        self._limited: dict[int, Any] = {}

    def _kernel(self, scene: Scene, first: Any) -> KernelProgram | None:
        if not self.wants_a_kernel:
            return None
        self.method = resolve_method(self._asked_method, self.tree, first_choice(self._asked))
        program = kernel_program(self.structure(scene))
        futures = self.prediction.first if self.prediction else None
        return program if program.proves_itself(scene, futures, self.numbers, first) else None

    def _other_program(self, scene: Scene, on_cpu: bool) -> Program:
        self.method = resolve_method(self._asked_method, self.tree)
        lanes = None if on_cpu else max(self.batch, len(scene.ego))
        return compiled_program(self.structure(scene), lanes)

    def limit_iterations(self, most: int) -> None:
        """Of each solve from now on, within what the settings allow. Nothing is compiled again."""
        if most not in self._limited:
            numbers = self.numbers._replace(max_iterations=most)
            self._limited[most] = jax.device_put(self.program.numbers.pack(numbers))
        self.packed_numbers = self._limited[most]

    def act(self, scene: Scene, active: np.ndarray) -> Decision:
        return self.submit(scene, active)()

    def submit(self, scene: Scene, active: np.ndarray) -> Callable[[], Decision]:
        """`act` in two halves: what this returns waits for the decision. Until then a card works,
        and the caller is free."""
        began, futures, scene = time.perf_counter(), None, scene.whole()
        if self.prediction:
            scene = self.oracle.unhidden(scene) if self.oracle else scene
            memory = self.program.recall(self.memories, slice(len(active)))
            futures = self.prediction.futures(scene, memory)
        numbers, program = self.packed_numbers, self.program
        outputs: Any
        if isinstance(program, KernelProgram):
            scenes = program.pack_flagged(scene, futures, active)
            self.memories, outputs, self.glimpsed = program.launch(self.memories, scenes, numbers)
        else:
            scenes = program.pack_scenes(scene, futures)
            self.memories, out = program.run(self.memories, scenes, numbers, active)
            outputs = np.transpose(out)

        def decision() -> Decision:
            out = np.array(outputs)
            elapsed_ms = 1e3 * (time.perf_counter() - began)
            iterations, status, fallback = out[:, 2:].T.astype(int)
            return Decision(out[:, :2], iterations, status, fallback, elapsed_ms)

        return decision

    def glimpse(self, out: np.ndarray) -> np.ndarray:
        """Fills a short row for each episode, which `program.glimpses` can read as an Insight."""
        memories, columns = self.memories[: len(out)], self.program.glimpses.columns
        if isinstance(memories, np.ndarray):
            return memories.take(columns, 1, out, "wrap")  # the default mode would copy twice
        out[:] = memories[:, columns]
        return out

    def insights(self, episodes: np.ndarray) -> Insight:
        """Of those of the batch that are marked."""
        glimpses = self.program.glimpses
        rows = self.glimpsed
        if rows is None:
            rows = self.glimpse(np.empty((len(episodes), len(glimpses.columns))))
        return glimpses.read(np.asarray(rows)[episodes])

    def insight(self, episode: int) -> Insight:
        glimpses = self.program.glimpses
        return glimpses.read(np.asarray(self.memories[episode])[glimpses.columns])
