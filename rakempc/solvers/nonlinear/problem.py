"""A nonlinear optimal control problem on a tree."""

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from rakempc.solvers.nonlinear.risk import Risk
from rakempc.solvers.trees.tree import Controls, Tree, require_controls, require_tree

Bounds = tuple[Any, Any]
_EXPECTATION = Risk()


@dataclass(frozen=True)
class Constraint:
    """`function(...) <= 0`, or `== 0`, elementwise.

    With a `penalty` it is soft: a violation costs `probability * penalty * |violation|`.
    The penalty is exact, so a large enough one gives the hard constraint's answer. It may be a
    function of the row's params, and where it is zero the constraint is off.
    """

    function: Callable[..., Any]
    equality: bool = False
    penalty: float | Callable[[Any], Any] | None = None

    def __post_init__(self) -> None:
        if not callable(self.function):
            raise TypeError(f"a Constraint needs a function, not {self.function!r}")
        fixed = self.penalty is not None and not callable(self.penalty)
        if fixed and not 0 <= self.penalty < np.inf:  # type: ignore[operator]
            raise ValueError(f"penalty must be finite and not negative, got {self.penalty}")


@dataclass(frozen=True, eq=False)
class Problem:
    """Minimize the probability-weighted node and control costs subject to the dynamics.

    `dynamics(x, u, p)` and `edge_constraints(x, u, p)` get the parent's state, the control that
    acts on the edge and the child's row of params. `control_cost(x, u, p)` gets the state at which
    the control is chosen and the row of its owner. `node_cost(x, p)` and `node_constraints(x, p)`
    get the node's own. State bounds and node constraints do not apply at the root.

    `rescale=False` promises that all numbers are of moderate size, and saves finding their units.
    A `risk` replaces the expectation of the costs. Soft constraints' penalties stay expectations.
    """

    tree: Tree
    control_size: int
    _: KW_ONLY
    dynamics: Callable[..., Any]
    node_cost: Callable[..., Any] | None = None
    control_cost: Callable[..., Any] | None = None
    controls: Controls = "node"
    state_bounds: Bounds | None = None
    control_bounds: Bounds | None = None
    node_constraints: Sequence[Constraint] = ()
    edge_constraints: Sequence[Constraint] = ()
    rescale: bool = True
    risk: Risk = _EXPECTATION

    def __post_init__(self) -> None:
        require_tree(self.tree)
        require_controls(self.controls)
        if not isinstance(self.risk, Risk):
            raise TypeError(f"risk must be a Risk, such as Risk('cvar', 0.2), not {self.risk!r}")
        if not isinstance(self.control_size, int | np.integer) or self.control_size < 1:
            raise ValueError(f"control_size must be a positive integer, got {self.control_size!r}")
        for constraint in (*self.node_constraints, *self.edge_constraints):
            if not isinstance(constraint, Constraint):
                raise TypeError(f"wrap {constraint!r} in Constraint(...)")
        for name in ("state_bounds", "control_bounds"):
            if (bounds := getattr(self, name)) is not None:
                _check_fixed_bounds(name, bounds)


def _check_fixed_bounds(name: str, bounds: Bounds) -> None:
    if len(bounds) != 2:
        raise ValueError(f"{name} must be a pair (lower, upper)")
    lower, upper = (np.asarray(side, float) for side in bounds)
    try:
        np.broadcast_shapes(lower.shape, upper.shape)
    except ValueError:
        raise ValueError(f"{name} have shapes {lower.shape} and {upper.shape}") from None


class PremarkedProblem(Problem):
    """Its functions mark a user's arithmetic `as_written` themselves, and the rest may be fast."""
