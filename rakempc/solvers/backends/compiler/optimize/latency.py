"""Fills the wait for a slow result with other work, which a processor sees only if it is near."""

import math
from collections.abc import Mapping, Sequence

from rakempc.solvers.backends.compiler.ir import Statement, Value

_WINDOW = 16  # statements to choose from; a wider choice costs more in registers than it gains
_CYCLES_TO_START = 0.35
_CYCLES_TO_FINISH = {"sqrt": 20, "div": 13, "fma": 4, "mul": 3, "add": 3, "sub": 3, "load": 0}


def overlapped(
    order: Sequence[Statement], needs: Mapping[Statement, Sequence[Statement]]
) -> list[Statement]:
    """The same statements, of which one overtakes those shortly before it that would wait."""
    finishes: dict[Statement, float] = {}
    clock, oldest = 0.0, 0
    while oldest < len(order):
        chosen, soonest = order[oldest], math.inf
        for statement in order[oldest : oldest + _WINDOW]:
            if statement in finishes:
                continue
            start = max((finishes.get(s, math.inf) for s in needs[statement]), default=0.0)
            if start < soonest:
                chosen, soonest = statement, start
            if soonest <= clock:
                break
        clock = max(clock, soonest) + _CYCLES_TO_START
        takes = _CYCLES_TO_FINISH.get(chosen.op, 1) if isinstance(chosen, Value) else 0
        finishes[chosen] = clock + takes
        while oldest < len(order) and order[oldest] in finishes:
            oldest += 1
    return list(finishes)
