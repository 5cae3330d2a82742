"""Puts episodes into the report, for its viewer. None is compiled for or planned again."""

import shlex
import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cache
from typing import Any, NamedTuple

from rakempc.driving.replay.episode import Episode, logged, recorded
from rakempc.driving.replay.rerun import retraced
from rakempc.driving.replay.viewer import showing
from rakempc.experiments.data.manifest import config_of
from rakempc.experiments.data.results import Run
from rakempc.experiments.report.colours import colours_of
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
        self.packed, self.colours = dict[str, str](), colours_of(run)

    def link(self, *rows: dict[str, Any]) -> Link:
        """To one episode, or to two side by side."""
        if any(row["error"] for row in rows):
            return Link(None, self._command(rows))
        try:
            episodes = list(map(self._episode, rows))
        except Refusal:  # the command will say which file is damaged
            return Link(None, self._command(rows))
        name = f"episode-{len(self.packed) + 1}"
        self.packed[name] = packed(showing(episodes, self.colours))
        return Link(name, self._command(rows))

    def _episode(self, row: dict[str, Any]) -> Episode:
        run, point = self.run.source_of(row["point"])
        return replace(self._read(run, row | {"point": point}, row), row=row)

    def _read(self, run: Run, row: dict[str, Any], as_shown: dict[str, Any]) -> Episode:
        has_room = sum(map(len, self.packed.values())) < _MOST_BYTES
        if row["recording"] and has_room:
            with suppress(Refusal):
                return recorded(run, row)
        episode, lacking = logged(run, row), "Only the ego is shown here"
        if self.seconds_left > 0 and has_room:
            began = time.perf_counter()
            with suppress(Refusal):
                if whole := retraced(
                    run, episode, self.config_of(as_shown["point"]), self.seconds_left
                ):
                    episode, lacking = (
                        whole,
                        row["nodes"] and "Its plans and beliefs were not recorded",
                    )
            self.seconds_left -= time.perf_counter() - began
        if lacking:
            episode.notes.append(f"{lacking}. For all of it: {self._command([as_shown])}")
        return episode

    def _command(self, rows: Sequence[dict[str, Any]]) -> str:
        (run, point), *others = (self.run.source_of(row["point"]) for row in rows)
        if any(other is not run for other, _ in others):  # a replay is of one folder
            return self._command(rows[:1])
        words = ["rakempc", "replay", str(run), point, str(rows[0]["seed"])]
        words += [word for _, other in others for word in ("--against", other)]
        return shlex.join([*words, "-o", "episode.html"])
