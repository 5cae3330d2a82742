"""Tells an actor that has gone bad from a task that is bad.

After a task fails, its actor runs a probe: a small task that is known to work. If that fails too,
the actor is replaced, and the task is not to blame. Until some task has worked there is no probe,
and the first few actors that fail are replaced to see whether a new one does better.
"""

from collections import Counter
from collections.abc import Hashable
from typing import Any, Protocol

_BAD_IN_A_ROW = 3  # new actors on one node, after which more would be no better
_FEWEST_GUESSES = 2


class Probing(Protocol):
    """Work whose actors can be examined."""

    def probe_from(self, task: Any) -> tuple[Hashable, Any]:
        """The task's kind, and the smallest part of it, to be run for no result."""

    def is_known_to_fail(self, task: Any) -> bool:
        """Whether it has failed on an actor that then proved healthy."""


class Health:
    def __init__(self) -> None:
        self.probes: dict[Hashable, Any] = {}
        self.bad: Counter[str | None] = Counter()  # by node, since it last had a healthy actor
        self.guesses = 0  # actors that were replaced with no probe to go by
        self.is_hopeless = False  # every actor fails the probe, so it tells nothing

    def worked(self, work: Probing, task: Any) -> None:
        kind, probe = work.probe_from(task)
        self.probes[kind], self.is_hopeless = probe, False

    def probe_for(self, work: Probing, task: Any) -> Any:
        """Of the task's own kind if there is one, since only that may be broken in the actor."""
        kind = work.probe_from(task)[0] if task is not None else None
        return self.probes.get(kind) or next(reversed(self.probes.values()), None)

    def may_guess(self, actors: int) -> bool:
        self.guesses += 1
        return self.guesses <= max(actors, _FEWEST_GUESSES)

    def is_past_saving(self, node: str | None) -> bool:
        return self.bad[node] > _BAD_IN_A_ROW
