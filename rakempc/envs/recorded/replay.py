"""Recorded road users, each where its latest record puts it."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np

from rakempc.envs.scene import Array, Kind
from rakempc.envs.view.sights import USER_FIELDS

_STEPS_AT_ONCE = 40


@dataclass(frozen=True)
class Track:
    """It is there from its first step to its last, or always if it `is_lasting`."""

    id: int
    kind: Kind
    steps: Array  # in order
    rows: Array  # x, y, heading, speed, length, width
    is_lasting: bool = field(default=False, kw_only=True)

    def latest(self, step: int) -> int:
        """The record up to `step`, so that a gap in the recording never reveals the future."""
        return max(int(np.searchsorted(self.steps, step, "right")) - 1, 0)


class Replay:
    """For one episode, whose steps come in order."""

    def __init__(self, tracks: Sequence[Track], dt: float) -> None:
        self.tracks, self.dt = tracks, dt
        self._looked_up: dict[int, Array] = {}
        counts = [len(track.steps) for track in tracks]
        self.rows = np.zeros((sum(counts), len(USER_FIELDS)))
        self._first = np.cumsum([0, *counts])[:-1]
        for first, track in zip(self._first, tracks, strict=True):
            own = self.rows[first : first + len(track.steps)]
            own[:, :2], own[:, 2:] = (track.id, track.kind), track.rows
        spans = [(-np.inf, np.inf) if t.is_lasting else t.steps[[0, -1]] for t in tracks]
        self._begins, self._ends = np.reshape(spans, (-1, 2)).T
        # Complex numbers sort by track and then by step, so one search serves all tracks.
        steps = np.concatenate([[], *(track.steps for track in tracks)])
        self._keys = np.repeat(np.arange(len(tracks)), counts) + 1j * steps

    def at(self, step: int, ego: Array, ego_size: Array) -> Array:
        """A row of USER_FIELDS for each who is there."""
        if step not in self._looked_up:  # some steps at once, which takes hardly longer
            steps = np.arange(step, step + _STEPS_AT_ONCE)
            when, who = (
                (self._begins <= steps[:, None]) & (steps[:, None] <= self._ends)
            ).nonzero()
            rows, ends = (
                self.recorded(steps[when], who),
                when.searchsorted(np.arange(len(steps) + 1)),
            )
            self._looked_up = {
                step + k: rows[a:b] for k, (a, b) in enumerate(pairwise(ends.tolist()))
            }
        return self._looked_up[step]

    def present(self, step: int) -> Array:
        """Indices of tracks."""
        return ((self._begins <= step) & (step <= self._ends)).nonzero()[0]

    def recorded(self, step: Array, who: Array) -> Array:
        latest = self._keys.searchsorted(who + 1j * step, "right") - 1
        return self.rows[np.maximum(latest, self._first[who])]
