"""What the closed loop asks of a policy."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Protocol

if TYPE_CHECKING:  # reading a config imports this package, and should not wait for NumPy
    import numpy as np

FALLBACKS = (None, "plan", "brake", "default")
NO_FALLBACK, LAST_PLAN, BRAKE, DEFAULT_CONTROL = range(len(FALLBACKS))


@dataclass(frozen=True)
class Decision:
    """One row per episode of the batch. A policy without a solver gives the control alone."""

    control: Any  # the env's actions. A car's are (batch, 2): acceleration and steering angle
    iterations: np.ndarray | None = None
    status: np.ndarray | None = None  # values of rakempc.solvers.Status
    fallback: np.ndarray | None = None  # indices into FALLBACKS
    solve_ms: float | None = None  # if None, the time that `act` took


class Policy(Protocol):
    """Controls a batch of episodes, each by what was `seen` in it alone. That is a Scene for a car,
    and else the env's observations, with a row for each episode."""

    def reset(self, seen: Any, /) -> None:
        """Start new episodes, and do any slow preparation such as compiling."""

    def act(self, seen: Any, active: np.ndarray, /) -> Decision:
        """The rows that are not `active` have ended; their controls are ignored."""
