"""What the closed loop asks of a policy."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Protocol

if TYPE_CHECKING:  # reading a config imports this package, and should not wait for gymnasium
    import numpy as np

    from rakempc.envs.scene import Scene

FALLBACKS = (None, "plan", "brake", "default")
NO_FALLBACK, LAST_PLAN, BRAKE, DEFAULT_CONTROL = range(len(FALLBACKS))


@dataclass(frozen=True)
class Decision:
    """One row per episode of the batch. A policy without a solver gives the control alone."""

    control: np.ndarray  # (batch, controls). A car's are its acceleration and steering angle
    iterations: np.ndarray | None = None
    status: np.ndarray | None = None  # values of rakempc.solvers.Status
    fallback: np.ndarray | None = None  # indices into FALLBACKS
    solve_ms: float | None = None  # if None, the time that `act` took


class Policy(Protocol):
    """Drives a batch of episodes. Each episode's controls must depend on its own Scenes only."""

    def reset(self, scene: Scene) -> None:
        """Start new episodes, and do any slow preparation such as compiling."""

    def act(self, scene: Scene, active: np.ndarray) -> Decision:
        """The rows that are not `active` have ended; their controls are ignored."""
