"""How many iterations fit into a time budget.

A replan takes a fixed time, a further time for each road user, and one for each iteration. All
three are measured once. They then vary with the traffic and with the machine's load, so the
estimate is scaled by how far recent replans have exceeded it.
"""

import math
from collections import deque
from collections.abc import Callable

import numpy as np

_TRIALS = 11
_RECENT = 32  # replans
_IGNORED = 1  # of the slowest of them, as one pause of the whole process says nothing of the next
_MARGIN, _AT_FIRST = 1.15, 1.5
_MOST_SPREAD = 2.0  # times the median. What is slower was a pause, which no limit would prevent
_FORGETTING = 0.7
_LEAST_MS = 1e-3


class ReplanTime:
    def __init__(self, timed: Callable[[int, bool], tuple[int, float]], slots: int) -> None:
        """`timed` replans among so many road users, with iterations or with none. It returns their
        number, and the milliseconds."""
        cases = (0, False), (slots, False), (slots, True)
        trials = [[timed(*case) for case in cases] for _ in range(_TRIALS)]
        (_, self.fixed_ms), (_, crowded), (iterations, whole) = np.min(trials, 0).tolist()
        self.user_ms = max(crowded - self.fixed_ms, 0) / slots
        self.iteration_ms = max((whole - crowded) / max(iterations, 1), _LEAST_MS)
        self._slowness = deque([_AT_FIRST] * (_IGNORED + 1), _RECENT)

    def iterations_within(self, budget_ms: float, users: int) -> int:
        """Negative if not even a replan with none fits."""
        recent = sorted(self._slowness)
        slowness = min(recent[-1 - _IGNORED], _MOST_SPREAD * recent[len(recent) // 2])
        usable = budget_ms / (_MARGIN * slowness)
        return math.floor((usable - self.fixed_ms - users * self.user_ms) / self.iteration_ms)

    def note(self, users: int, iterations: int, elapsed_ms: float) -> None:
        expected = self.fixed_ms + users * self.user_ms + iterations * self.iteration_ms
        self._slowness.append(elapsed_ms / expected)

    def note_none(self) -> None:
        """After a call without a replan. Or a slow spell would be believed for ever."""
        self._slowness = deque((max(_FORGETTING * s, 1) for s in self._slowness), _RECENT)
