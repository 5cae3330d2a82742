"""What a user may tune in the interior point method."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Settings:
    tolerance: float = 1e-8
    """The KKT residual that counts as converged."""
    max_iterations: int = 500
    refinement: int = 2
    """The most steps of iterative refinement on one Newton system."""
    one_kernel: bool = False
    """Has no effect: the native back end always runs a solve as one kernel."""
    barrier: float = 3.0
    """The first barrier parameter of a cold start, relative to the scale of the cost."""
    warm_barrier: float = 2e-3
    """The same when a guess is given."""

    def __post_init__(self) -> None:
        for name in ("tolerance", "barrier", "warm_barrier"):
            if not 0 < getattr(self, name) < float("inf"):
                raise ValueError(f"{name} must be positive and finite, got {getattr(self, name)}")
        for name in ("max_iterations", "refinement"):
            if not isinstance(getattr(self, name), int) or getattr(self, name) < 0:
                raise ValueError(f"{name} must be a whole number from 0, got {getattr(self, name)}")


PRESETS = {
    "accurate": Settings(),
    "realtime": Settings(tolerance=1e-4, max_iterations=80, refinement=0, warm_barrier=0.03),
}
