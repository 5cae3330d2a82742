"""What a policy planned and believed, read from its memory."""

import math
from typing import Any, NamedTuple

import numpy as np

from rakempc.mpc.branch.topology import Topology
from rakempc.mpc.policies.packing import Packing
from rakempc.mpc.predict.belief import Belief


class Insight(NamedTuple):
    """At one step of one episode. For many, all but the tree gain a leading axis."""

    parents: np.ndarray
    states: np.ndarray
    probability: np.ndarray
    beliefs: np.ndarray  # (MODES, slots)
    of_intents: bool = True  # else the beliefs are of another predictor's modes
    stages: Any = None  # (nodes,) how many of the steps have passed at each
    dt: Any = None  # (steps,) of the plan
    futures: Any = None  # (2, slots, MODES, steps) x and y of one future for each mode
    odds: Any = None  # (slots, MODES) that the plan gave each mode
    claimed: Any = None  # the same as the predictor gave them, without its onsets
    subjects: Any = None  # (slots,) the id of each moving road user, or -1
    stands_for: Any = (
        None  # (nodes,) this and the next two are the fields of `plan.reasons.Reasons`
    )
    cause: Any = None
    room: Any = None
    teeth: Any = ()  # the first node of each of a comb's. The last is for a driver who gives way


class Glimpses:
    """The few `columns` of a packed memory that an Insight needs, and the way back from them."""

    def __init__(self, memory: Packing, topology: Topology) -> None:
        at = memory.unpack(np.arange(memory.size, dtype=float))
        self.topology, self.of_intents = topology, isinstance(at.predictor, Belief)
        beliefs = at.predictor.probability if self.of_intents else at.modes.T
        predicted = at.foreseen, at.modes, at.claimed, at.subjects
        parts = at.solution.x[:, :4], at.probability, beliefs, at.dt, *predicted, *at.reasons
        self.shapes = [part.shape for part in parts]
        self.columns = np.concatenate([part.ravel() for part in parts]).astype(np.intp)

    def read(self, rows: np.ndarray) -> Insight:
        parts = np.split(rows, np.cumsum(list(map(math.prod, self.shapes)))[:-1], axis=-1)
        shaped = [
            p.reshape((*rows.shape[:-1], *s)) for p, s in zip(parts, self.shapes, strict=True)
        ]
        shared = self.of_intents, self.topology.stage
        fields = self.topology.tree.parents, *shaped[:3], *shared, *shaped[3:]
        teeth = self.topology.tooth_nodes[:, 0] if self.topology.layout.teeth else ()
        return Insight._make([*fields, teeth])
