"""Solves for several lanes, and keeps the best.

The coarse search ranks them by crude manoeuvres, which may just fail a gap that the solver can
thread. The lane of the last plan is always among them, and a change of lane has a price, so the
choice does not dither.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from rakempc.mpc.plan.manoeuvres import Anchor
from rakempc.mpc.plan.reasons import Reasons
from rakempc.mpc.settings import MAX_WAYS
from rakempc.solvers import Solution

_NO_LANE = 1e8  # less than a manoeuvre costs whose lane is not there


class Solved(NamedTuple):
    solution: Solution
    probability: Array
    exposure: Array
    cost: Array
    reasons: Reasons


def best_of(
    ways: int,
    choose: Callable[[Array | None], Anchor],
    solve: Callable[[Anchor], Solved],
    last_side: Array,
) -> Solved:
    """`choose` is given the lanes that are barred. The iterations are those of all solves."""
    if ways == 1:
        return solve(choose(None))
    solve, sides = jax.jit(solve), jnp.arange(MAX_WAYS)

    def attempt(so_far: tuple[Solved, Array], turn: Array) -> tuple[Any, Array]:
        best, tried = so_far
        is_due = (turn == 1) & ~tried[last_side]
        anchor = choose(jnp.where(is_due, sides != last_side, tried))
        # What costs more on an empty road than the best does in traffic is not worth a solve.
        is_worth = (turn == 0) | (anchor.cost < jnp.minimum(best.cost, _NO_LANE))
        new = lax.cond(is_worth, lambda: solve(anchor), lambda: best)
        is_better = (turn == 0) | new.solution.converged & (new.cost < best.cost)
        best = jax.tree.map(lambda a, b: jnp.where(is_better, a, b), new, best)
        return (best, tried | (sides == anchor.side)), is_worth * new.solution.iterations

    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(lambda: solve(choose(sides < 0))))
    (best, _), iterations = lax.scan(attempt, (blank, sides < 0), sides[:ways])
    return best._replace(solution=best.solution._replace(iterations=iterations.sum()))
