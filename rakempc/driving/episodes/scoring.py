"""From driven episodes to their columns, their steps and their recordings."""

from typing import Any

import numpy as np

from rakempc.driving.columns import FAILURES
from rakempc.driving.config.parts import parts_of
from rakempc.driving.episodes.closed_loop import DrivingLoop
from rakempc.driving.episodes.metrics import episode_metrics
from rakempc.driving.episodes.prediction_scores import PredictionScores
from rakempc.driving.episodes.recording import recording_of
from rakempc.driving.episodes.steps import step_columns
from rakempc.driving.episodes.tape import Tape
from rakempc.envs import Scene
from rakempc.experiments.episodes.loop import Hooks, Outcome, returns
from rakempc.experiments.running.chunk import Chunk
from rakempc.mpc import PartError, Policy, TreePolicy
from rakempc.solvers import Status

_LONGEST_NAN = 1.0  # seconds, for which the last plan is followed


class ScoredLoop(DrivingLoop):
    def __init__(
        self, chunk: Chunk, envs: Any, policy: Policy, hooks: Hooks, tape: Tape | None
    ) -> None:
        self.chunk = chunk
        parts = parts_of(chunk.config.policy)
        self.suspects = [f"{key}={part._target_}" for key, part in parts.items() if part._target_]
        self.scores: PredictionScores | None = None
        super().__init__(envs, policy, chunk.seeds, hooks, tape)

    def note(self, scene: Scene, everyone: np.ndarray) -> None:
        if isinstance(self.policy, TreePolicy):
            self.scores = self.scores or PredictionScores(scene.vehicle.dt, scene.vehicle.delay)
            self.scores.note_world(step := len(self.controls), everyone, self.active)
            if step:
                self.scores.note_plan(step - 1, self.policy)

    def step(self, batch: int) -> None:
        """A user's part that keeps giving NaN would pass for a wary driver, as the car brakes."""
        was_active = self.active
        super().step(batch)
        if self.suspects and len(self.rows) >= (span := self._steps_in(_LONGEST_NAN)):
            statuses = np.array([row["status"] for row in self.rows[-span:]])
            if (was_active & (statuses == Status.NON_FINITE).all(0)).any():
                raise PartError(
                    f"for over {_LONGEST_NAN:g} s no plan could be made, as a value was NaN or "
                    f"probabilities did not add up. Check {' and '.join(self.suspects)}"
                )

    def _steps_in(self, seconds: float) -> int:
        return int(seconds / self.seen.vehicle.dt.min() + 1e-9) + 1

    def outcome(self) -> Outcome:
        chunk, trace, policy = self.chunk, self.trace(), self.policy
        settings = chunk.config.solver.deadline_ms, chunk.config.failure_price
        columns: dict[str, Any] = episode_metrics(trace, *settings)
        columns |= self.scores.columns() if self.scores else {}
        columns |= {
            "return": returns(trace.decisions),
            "truth": trace.truths,
            "scenario": [path.name for path, _ in chunk.files] or None,
            "backend": policy.backend if isinstance(policy, TreePolicy) else None,
            "oracle": isinstance(policy, TreePolicy) and policy.oracle is not None,
            "weight": 1.0 if chunk.tilts is None else trace.final["weight"],
        }
        steps = step_columns(trace, chunk.seeds)
        chosen = np.any([columns[name] for name in FAILURES], 0) | (chunk.config.record == "all")
        if not (self.tape and chosen.any()):
            return Outcome(columns, steps)
        recording = recording_of(self.tape, trace, chunk.labels["point"], chunk.seeds, chosen)
        return Outcome(columns, steps, recording, chosen)
