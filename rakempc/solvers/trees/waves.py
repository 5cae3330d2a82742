"""A contraction plan as few wide steps, each of one kind of operation."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from rakempc.solvers.trees.plan import Kind, Plan
from rakempc.solvers.trees.tree import Indices


class Wave(NamedTuple):
    kind: Kind
    operations: Indices


@lru_cache(maxsize=64)
def waves_of(plan: Plan) -> list[Wave]:
    """Each wave takes all ready operations of the kind that has the longest chain waiting on it.
    The others gather company meanwhile, so there are fewer waves than levels and kinds."""
    first_output, operations = 2 * plan.tree.size, plan.operations
    consumer = {datum: k for k, op in enumerate(operations) for datum in op.inputs}
    chain = [0] * len(operations)
    for k in reversed(range(len(operations))):
        if (follower := consumer.get(first_output + k)) is not None:
            chain[k] = chain[follower] + 1
    missing = [sum(datum >= first_output for datum in op.inputs) for op in operations]
    ready: dict[Kind, list[int]] = {}
    for k, op in enumerate(operations):
        if not missing[k]:
            ready.setdefault(op.kind, []).append(k)
    waves = []
    while ready:
        kind = max(ready, key=lambda kind: (max(chain[k] for k in ready[kind]), kind))
        members = sorted(ready.pop(kind))
        waves.append(Wave(kind, np.array(members, np.int32)))
        for member in members:
            if (follower := consumer.get(first_output + member)) is not None:
                missing[follower] -= 1
                if not missing[follower]:
                    ready.setdefault(operations[follower].kind, []).append(follower)
    return waves
