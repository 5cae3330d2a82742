"""Keeps the trees that a batch planned, until it is known whose are wanted."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from rakempc.experiments.data.schemas import table_of
from rakempc.gym.columns import RECORDINGS
from rakempc.mpc.receding_horizon import RecedingHorizon

_MOST_BYTES = 256 * 2**20  # unless all are asked for


class _Step(NamedTuple):
    is_new: np.ndarray  # whether each episode has a plan from this very step
    probability: np.ndarray
    x: np.ndarray
    u: np.ndarray


class Plans:
    """If it `is_bounded`, it keeps those of every second step, or fourth, once they are many."""

    def __init__(self, policy: RecedingHorizon, is_bounded: bool) -> None:
        self.policy, self.is_bounded = policy, is_bounded
        self.kept, self.stride = dict[int, _Step](), 1

    def note(self, step: int, is_new: np.ndarray) -> None:
        if step % self.stride:
            return
        plans = self.policy.plans  # whose arrays are never written to again
        self.kept[step] = kept = _Step(is_new, self.policy.probability, plans.x, plans.u)
        if self.is_bounded and len(self.kept) * sum(a.nbytes for a in kept) > _MOST_BYTES:
            self.stride *= 2
            self.kept = {k: kept for k, kept in self.kept.items() if k % self.stride == 0}

    def recording(self, point: str, seeds: Sequence[int], chosen: np.ndarray) -> pa.Table | None:
        """`chosen` marks the episodes. A step at which no solve converged has no tree."""
        rows = [(k, step) for k in np.flatnonzero(chosen).tolist() for step in self.kept]
        rows = [(k, step) for k, step in rows if self.kept[step].is_new[k] or not step]
        if not rows:
            return None
        planned = np.array([self.kept[step].is_new[k] for k, step in rows])
        tree, problem = self.policy.tree, self.policy.problem
        probability, x, u = (
            np.array([self.kept[step][field][k] for k, step in rows])[planned]
            for field in (1, 2, 3)
        )
        has_control = np.tile(tree.has_control(problem.controls), len(x))
        fields = [
            *(np.tile(a, len(x)).astype(np.int32) for a in (tree.parents, tree.depth)),
            probability.ravel(),
            _lists(np.full(has_control.size, x.shape[2]), x.ravel()),
            _lists(has_control * u.shape[2], u.reshape(-1, u.shape[2])[has_control].ravel()),
        ]
        kind = RECORDINGS.field("tree").type
        nodes = pa.StructArray.from_arrays(fields, fields=list(kind.value_type))
        episode, step = np.array(rows).T
        columns = {"point": point, "seed": np.array(seeds)[episode], "step": step}
        return table_of(
            RECORDINGS, len(rows), columns | {"tree": _lists(planned * tree.size, nodes, kind)}
        )


def _lists(counts: np.ndarray, items: object, kind: pa.DataType | None = None) -> pa.Array:
    return pa.ListArray.from_arrays(np.r_[0, counts.cumsum()].astype(np.int32), items, kind)
