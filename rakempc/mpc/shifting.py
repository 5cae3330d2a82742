"""Moves a plan on in time, along the branch that came true."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from rakempc.solvers import Multipliers, Solution, Tree
from rakempc.solvers.trees.tree import Controls

_SAME = 1e-6  # branches that differ by less than this share of a value do not differ in it


def branch_that_came_true(
    branches: Sequence[int], foreseen: Any, seen: Any, probability: np.ndarray
) -> int:
    """The node whose rows of `foreseen` are nearest to what is `seen`, and the likeliest of equals.
    Each number counts by how far the branches lie apart in it."""
    if len(branches) == 1:
        return branches[0]
    options = np.hstack([a[branches].reshape(len(branches), -1) for a in jax.tree.leaves(foreseen)])
    actual = np.concatenate([np.ravel(a) for a in jax.tree.leaves(seen)])
    with np.errstate(invalid="ignore"):
        spread = np.ptp(options, axis=0)
    tells = np.isfinite(actual) & (spread > _SAME * abs(options).max(0))
    distance = (((options[:, tells] - actual[tells]) / spread[tells]) ** 2).sum(1)
    return branches[np.lexsort((-probability[branches], distance.round(6)))[0]]


class Shifts:
    def __init__(self, tree: Tree, controls: Controls) -> None:
        self.tree, self.controls = tree, controls
        self._sources: dict[int, np.ndarray] = {}

    def sources(self, top: int) -> np.ndarray:
        """For each node, its counterpart in the subtree below `top`. Children are paired in order,
        and past the subtree's end its leaves repeat."""
        if top not in self._sources:
            tree, source = self.tree, np.full(self.tree.size, top)
            for node in tree.top_down:
                below = tree.children[source[node]] or [source[node]]
                for rank, child in enumerate(tree.children[node]):
                    source[child] = below[min(rank, len(below) - 1)]
            self._sources[top] = source
        return self._sources[top]

    def control_at(self, node: int, probability: np.ndarray) -> int:
        """The row of the control that is applied at a node."""
        if self.controls == "node":
            return node
        return max(self.tree.children[node], key=probability.__getitem__)

    def shifted(self, plan: Solution, top: int, before: np.ndarray, now: np.ndarray) -> Solution:
        """The subtree below `top` as a guess for the whole tree. A multiplier goes with its node's
        probability, which was `before` and is `now`."""
        tree, old, rows = self.tree, plan.multipliers, self.sources(top)
        chosen = np.where(tree.has_control(self.controls)[rows], rows, tree.parent_or_self[rows])

        def moved(multipliers: Any, rows: np.ndarray) -> Any:
            ratio = now / np.where(before[rows] > 0, before[rows], np.inf)
            return ratio[:, None] * multipliers[rows]

        multipliers = Multipliers(*(moved(part, rows) for part in old))
        multipliers = multipliers._replace(control_bounds=moved(old.control_bounds, chosen))
        return plan._replace(x=plan.x[rows], u=plan.u[chosen], multipliers=multipliers)
