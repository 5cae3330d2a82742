"""What a solve returns."""

from enum import IntEnum
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float


class Status(IntEnum):
    CONVERGED = 0
    ITERATION_LIMIT = 1
    INFEASIBLE = 2
    LINE_SEARCH_FAILED = 3
    NON_FINITE = 4
    UNBOUNDED = 5
    SADDLE_POINT = 6

    @property
    def message(self) -> str:
        return _MESSAGES[self]


_MESSAGES = {
    Status.CONVERGED: "The KKT residual met the tolerance.",
    Status.ITERATION_LIMIT: "Out of iterations. Raise max_iterations, or pass this as the guess.",
    Status.INFEASIBLE: "Bounds are crossed, or no point nearby meets the hard constraints. "
    "Check them, give them a penalty, or try another guess.",
    Status.LINE_SEARCH_FAILED: "No step made progress. Check that the functions are smooth and "
    "well scaled, or try another guess.",
    Status.NON_FINITE: "The data, a function value or a derivative is NaN or infinite, or a "
    "probability is negative. Check x0, params, probability, the bounds and the guess.",
    Status.UNBOUNDED: "The iterates grew without limit. Add bounds or a cost that holds them.",
    Status.SADDLE_POINT: "The point is stationary, but the cost curves down from it, and no lower "
    "one was found. Try a guess that breaks the problem's symmetry.",
}


class Multipliers(NamedTuple):
    """Multipliers of the Lagrangian cost + y'(f - x) + z'h. A bound's is positive at the upper
    bound and negative at the lower. Constraints stand side by side in the order given."""

    dynamics: Float[Array, "nodes states"]
    state_bounds: Float[Array, "nodes states"]
    control_bounds: Float[Array, "nodes controls"]
    node_constraints: Float[Array, "nodes rows"]
    edge_constraints: Float[Array, "nodes rows"]


class Residuals(NamedTuple):
    """Largest entries of the KKT conditions, in the user's units."""

    stationarity: Array
    feasibility: Array
    complementarity: Array


class Solution(NamedTuple):
    x: Float[Array, "nodes states"]
    u: Float[Array, "nodes controls"]
    multipliers: Multipliers
    objective: Array  # includes the penalties of violated soft constraints
    residuals: Residuals
    iterations: Array
    status: Array  # a Status, as an integer that passes through jit and vmap

    @staticmethod
    def starting_at(x: ArrayLike, u: ArrayLike, multipliers: Multipliers) -> "Solution":
        """A guess: a solution that no iteration has touched."""
        unknown = jnp.asarray(jnp.inf, float)
        return Solution(
            jnp.asarray(x, float),
            jnp.asarray(u, float),
            multipliers,
            unknown,
            Residuals(unknown, unknown, unknown),
            jnp.int32(0),
            jnp.int32(Status.ITERATION_LIMIT),
        )

    @property
    def converged(self) -> Array:
        return self.status == Status.CONVERGED

    @property
    def message(self) -> str:
        return Status(int(self.status)).message
