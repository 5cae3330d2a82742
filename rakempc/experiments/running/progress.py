"""The progress bar, and messages that must show while it runs."""

import time
from typing import Self

from rich import progress

from rakempc.experiments.console import plain_console
from rakempc.platform.actor import Failure
from rakempc.platform.memory import peak_memory_mb

_MOST_MESSAGES = 20
_LOG_SECONDS = 30.0


class Progress:
    def __init__(self, output: str, total: int, done: int, compiles: bool = False) -> None:
        self.compiles, self.stage = compiles, ""
        self.console = plain_console(stderr=True)
        self.console.print(f"writing to {output}", soft_wrap=True)
        self.chunks, self.cpu_at_start, self.cpu_at_end = 0, 0.0, 0.0
        self.bar = progress.Progress(
            progress.TextColumn("{task.description}"),
            progress.BarColumn(),
            progress.MofNCompleteColumn(),
            progress.TimeElapsedColumn(),
            progress.TimeRemainingColumn(),
            console=self.console,
            refresh_per_second=2,
        )
        self.task = self.bar.add_task("starting Ray", total=total, completed=done)
        self.said: set[str] = set()
        self.errors, self.logged = 0, time.monotonic()

    def __enter__(self) -> Self:
        self.bar.start()
        return self

    def __exit__(self, *_: object) -> None:
        self.bar.stop()
        if self.chunks:
            cost = 1e3 * (self.cpu_at_end - self.cpu_at_start) / self.chunks
            self.console.print(
                f"driver: {self.chunks} chunks at {cost:.1f} ms of CPU each, "
                f"peak memory {peak_memory_mb():.0f} MB"
            )

    def begin(self, stage: str, total: int, done: int = 0) -> None:
        """Starts the bar again, for one stage of a command's work."""
        self.stage = stage
        self.bar.reset(self.task, total=total, completed=done)

    def advance(self, episodes: int) -> None:
        self.bar.advance(self.task, episodes)
        self.chunks += 1
        self.cpu_at_end = time.process_time()

    def show_actors(self, count: int) -> None:
        if count and not self.cpu_at_start:
            self.cpu_at_start = time.process_time()
        state = f"episodes on {count} actor(s)" if count else "waiting for actors"
        if count and not self.chunks and self.compiles:
            state += ", once their solver is compiled or loaded"
        self.bar.update(self.task, description=self.stage + state)
        if not self.console.is_terminal and time.monotonic() - self.logged > _LOG_SECONDS:
            task, self.logged = self.bar.tasks[0], time.monotonic()
            self.console.print(f"{self.stage}{task.completed:.0f}/{task.total:.0f} {state}")

    def warn(self, message: str) -> None:
        self.say(f"warning: {message}")

    def say(self, message: str) -> None:
        if message not in self.said and len(self.said) < _MOST_MESSAGES:
            self.said.add(message)
            self.console.print(message, style="yellow", soft_wrap=True)

    def error(self, episode: str, failure: Failure) -> None:
        self.errors += 1
        if self.errors <= _MOST_MESSAGES:
            self.console.print(f"error: {episode}: {failure.message}", style="red", soft_wrap=True)
        if self.errors == 1 and failure.details and not failure.message.startswith("ScenarioError"):
            self.console.print(failure.details, style="dim", soft_wrap=True)
