"""Runs a BatchPredictor beside the compiled program."""

import jax
import numpy as np

from rakempc.envs.scene import Array, Scene
from rakempc.mpc.branch.timing import time_steps
from rakempc.mpc.parts import Part, PartError
from rakempc.mpc.plan.warm_start import shares
from rakempc.mpc.policies.lineup import Given
from rakempc.mpc.policies.records import Memory, Numbers
from rakempc.mpc.predict.checks import completed, unpacked
from rakempc.mpc.predict.interface import Forecast, Outlook
from rakempc.mpc.settings import Model


class BatchPrediction:
    """One batch's. It predicts from the first Scene at once, as the program needs the shapes."""

    def __init__(self, part: Part, scene: Scene, steps: int, numbers: Numbers) -> None:
        self.part, self.steps, self.model = part, steps, Model(**numbers.model)
        self.dt = self.even = time_steps(steps, scene.vehicle.dt[:, None], numbers.horizon, np)
        with part.blamed("start"):
            self.memory = part.instance.start(scene) if part.has("start") else None
        self.given: Given | None = None
        self.first: Forecast | None = self._predict(scene, self._coasting(scene))

    def futures(self, scene: Scene, memory: Memory) -> Forecast:
        """`memory` is the compiled program's, for the same episodes."""
        if (first := self.first) is not None:
            self.first = None
            return first
        started, planned = memory.started[:, None] > 0, memory.solution.x[:, : self.steps + 1, :4]
        self.dt = np.where(started, memory.next_dt, self.even)
        advance = np.diff(planned, axis=1)[:, [*range(self.steps), -1]]
        later = planned + shares(memory.dt, self.dt, np)[..., None] * advance
        return self._predict(scene, np.where(started[..., None], later, self._coasting(scene)))

    def _coasting(self, scene: Scene) -> Array:
        _, _, heading, speed = scene.ego.T
        rates = np.stack([speed * np.cos(heading), speed * np.sin(heading), *[0 * speed] * 2], 1)
        times = np.pad(self.dt.cumsum(1), ((0, 0), (1, 0)))
        return scene.ego[:, None] + times[..., None] * rates[:, None]

    def _predict(self, scene: Scene, plan: Array) -> Forecast:
        # Copies, so that a predictor that works in place cannot move the road users.
        outlook, own = Outlook(self.dt.copy(), plan, self.model), jax.tree.map(np.array, scene)
        outlook.dt[:, 0] += (late := scene.vehicle.delay)
        plan[late > 0, 0] = scene.ego[late > 0]
        with self.part.blamed("predict_batch"):
            answer = self.part.instance.predict_batch(own, self.memory, outlook)
            futures, self.memory = unpacked(answer, scene, self.steps)
        forecast = completed(self.part, self.part.instance, futures, own, self.memory, outlook)
        with self.part.blamed("predict_batch"):
            forecast = jax.tree.map(lambda array: np.asarray(array, float), forecast)
            if self.given not in (None, given := Given.of(forecast)):
                raise PartError(f"it gives {given}, expected {self.given} as at its first step")
        self.given = given
        return forecast
