"""A contraction plan as rounds of few wide steps, each of one kind of operation."""

from functools import lru_cache

import numpy as np

from rakempc.solvers.trees.plan import Kind, Plan
from rakempc.solvers.trees.tree import Indices

# The operations of each wave, by its kind and by how many of that kind went before it in the round.
Round = dict[tuple[Kind, int], Indices]


@lru_cache(maxsize=64)
def rounds_of(plan: Plan) -> list[Round]:
    """Each kind in turn takes all its operations that are ready. Messages combine until none is."""
    first_output, operations = 2 * plan.tree.size, plan.operations
    consumer = {datum: k for k, op in enumerate(operations) for datum in op.inputs}
    missing = [sum(datum >= first_output for datum in op.inputs) for op in operations]
    ready: dict[Kind, list[int]] = {}
    for k, op in enumerate(operations):
        if not missing[k]:
            ready.setdefault(op.kind, []).append(k)
    rounds: list[Round] = []
    while ready:
        rounds.append({})
        for kind in Kind:
            turn = 0
            while kind in ready and (kind is Kind.COMBINE or not turn):
                members = sorted(ready.pop(kind))
                rounds[-1][kind, turn], turn = np.array(members, np.int32), turn + 1
                for member in members:
                    if (follower := consumer.get(first_output + member)) is not None:
                        missing[follower] -= 1
                        if not missing[follower]:
                            ready.setdefault(operations[follower].kind, []).append(follower)
    return rounds
