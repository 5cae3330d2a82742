"""Puts episodes into the report, for its viewer. None is compiled for or planned again."""

import shlex
import time
from collections.abc import Sequence
from contextlib import suppress
from functools import cache
from typing import Any, NamedTuple

from rakempc.driving.replay.episode import Episode, logged, recorded
from rakempc.driving.replay.rerun import retraced
from rakempc.driving.replay.viewer import showing
from rakempc.experiments.data.manifest import config_of
from rakempc.experiments.data.results import Run
from rakempc.experiments.report.templates import packed
from rakempc.platform.errors import Refusal

_MOST_BYTES = 6 * 2**20  # after which an episode shows its ego alone
_RETRACING_SECONDS = 8.0  # likewise, as highway-env takes a second for an episode


class Link(NamedTuple):
    name: str | None  # of the element that holds the data, if any could be read
    command: str


class Gallery:
    def __init__(self, run: Run) -> None:
        self.run, self.seconds_left = run, _RETRACING_SECONDS
        self.config_of = cache(lambda point: config_of(run.entry(point)))
        self.packed: dict[str, str] = {}

    def link(self, *rows: dict[str, Any]) -> Link:
        """To one episode, or to two side by side."""
        if any(row["error"] for row in rows):
            return Link(None, self._command(rows))
        try:
            episodes = list(map(self._episode, rows))
        except Refusal:  # the command will say which file is damaged
            return Link(None, self._command(rows))
        name = f"episode-{len(self.packed) + 1}"
        self.packed[name] = packed(showing(episodes))
        return Link(name, self._command(rows))

    def _episode(self, row: dict[str, Any]) -> Episode:
        has_room = sum(map(len, self.packed.values())) < _MOST_BYTES
        if row["recording"] and has_room:
            with suppress(Refusal):
                return recorded(self.run, row)
        episode, lacking = logged(self.run, row), "Only the ego is shown here"
        if self.seconds_left > 0 and has_room:
            began = time.perf_counter()
            with suppress(Refusal):
                if whole := retraced(
                    self.run, episode, self.config_of(row["point"]), self.seconds_left
                ):
                    episode, lacking = (
                        whole,
                        row["nodes"] and "Its plans and beliefs were not recorded",
                    )
            self.seconds_left -= time.perf_counter() - began
        if lacking:
            episode.notes.append(f"{lacking}. For all of it: {self._command([row])}")
        return episode

    def _command(self, rows: Sequence[dict[str, Any]]) -> str:
        first, *others = rows
        words = ["rakempc", "replay", str(self.run), first["point"], str(first["seed"])]
        words += [word for row in others for word in ("--against", row["point"])]
        return shlex.join([*words, "-o", "episode.html"])
