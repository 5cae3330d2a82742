"""Moves plans on in time, along the branch that came true. Arrays have a row for each episode."""

from typing import Any

import numpy as np

from rakempc.solvers import Multipliers, Solution, Tree
from rakempc.solvers.trees.tree import Controls

_SAME = 1e-6  # branches that differ by less than this share of a value do not differ in it


def branch_that_came_true(
    foreseen: np.ndarray, seen: np.ndarray, probability: np.ndarray
) -> np.ndarray:
    """Of `foreseen`, shaped (episodes, branches, numbers), the branch that is nearest to what is
    `seen`, and the likeliest of equals. Each number counts by how far the branches lie apart."""
    with np.errstate(invalid="ignore", divide="ignore"):
        spread = np.ptp(foreseen, axis=1)
        tells = np.isfinite(seen) & (spread > _SAME * abs(foreseen).max(1))
        misses = np.where(tells[:, None], (foreseen - seen[:, None]) / spread[:, None], 0)
    return np.lexsort((-probability, (misses**2).sum(2).round(6)))[:, 0]


class Shifts:
    def __init__(self, tree: Tree, controls: Controls) -> None:
        self.tree, self.controls = tree, controls
        self._sources: dict[int, np.ndarray] = {}
        # Where a node has no control, its parent's goes on.
        self._control_of = np.where(
            tree.has_control(controls), range(tree.size), tree.parent_or_self
        )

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

    def controls_at(self, nodes: np.ndarray, probability: np.ndarray) -> Any:
        """The row of the control that is applied at each episode's node."""
        if self.controls == "node":
            return nodes
        pairs = zip(nodes, probability, strict=True)
        return [max(self.tree.children[n] or [n], key=odds.__getitem__) for n, odds in pairs]

    def shifted(
        self, plans: Solution, tops: np.ndarray, before: np.ndarray, now: np.ndarray
    ) -> Solution:
        """The subtree below each top as a guess for the whole tree. A multiplier goes with its
        node's probability, which was `before` and is `now`."""
        sources = np.array([self.sources(top) for top in tops.tolist()])
        first = self.tree.size * np.arange(len(tops))[:, None]
        nodes, controls = first + sources, first + self._control_of[sources]

        def moved(values: Any, rows: np.ndarray) -> Any:
            return values.reshape(rows.size, *values.shape[2:]).take(rows, 0)

        def ratio(rows: np.ndarray) -> np.ndarray:
            old = moved(before, rows)
            return (now / np.where(old > 0, old, np.inf))[..., None]

        scale, old = ratio(nodes), plans.multipliers
        multipliers = Multipliers(*(scale * moved(part, nodes) for part in old))._replace(
            control_bounds=ratio(controls) * moved(old.control_bounds, controls)
        )
        x, u = moved(plans.x, nodes), moved(plans.u, controls)
        return plans._replace(x=x, u=u, multipliers=multipliers)
