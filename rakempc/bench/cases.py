"""Runs cases in processes of their own: they compile side by side, and are timed one at a time.

A kernel that faults leaves its process unable to use the card, and one that hangs never returns.
Either then costs one case, and not all that follow.
"""

import multiprocessing
import time
from collections.abc import Callable, Iterator, Sequence
from multiprocessing.connection import Connection, wait
from typing import Any, NamedTuple

from rakempc.platform.cluster import environment

Rows = list[dict[str, Any]]
_READY = "ready"


class Case(NamedTuple):
    name: str
    # Compiles, and returns the function that measures. It is pickled.
    prepare: Callable[[], Callable[[], Rows]]
    environment: dict[str, str]


def run_cases(
    cases: Sequence[Case], jobs: int, deadline: float, is_timed: bool
) -> Iterator[tuple[Case, Rows | str | None]]:
    """Each case that began, with its rows, or its error, or None if the `deadline` cut it short.
    If it `is_timed`, nothing else runs while a case measures."""
    context, pending = multiprocessing.get_context("spawn"), list(cases)
    running: dict[Any, tuple[Case, Any]] = {}
    ready: list[Any] = []
    measuring = None
    try:
        while (pending or running) and (left := deadline - time.monotonic()) > 0:
            if pending and len(running) < jobs and not (ready or measuring):
                case, (ours, theirs) = pending.pop(0), context.Pipe()
                process = context.Process(target=_serve, args=(case, theirs, is_timed))
                with environment(case.environment):
                    process.start()
                theirs.close()
                running[ours] = case, process
                continue
            if ready and len(ready) == len(running):
                (measuring := ready.pop(0)).send(_READY)
            for pipe in wait(list(running), left):
                case, process = running[pipe]
                if (answer := _received(pipe, process)) == _READY:
                    ready.append(pipe)
                    continue
                _end(running.pop(pipe)[1])
                ready = [other for other in ready if other is not pipe]
                measuring = None if pipe is measuring else measuring
                yield case, answer
        yield from ((case, None) for case, _ in running.values())
    finally:
        for _, process in running.values():
            _end(process)


def _received(pipe: Any, process: Any) -> Any:
    try:
        return pipe.recv()
    except (EOFError, ConnectionError):
        process.join()
        return f"its process died with exit code {process.exitcode}"


def _end(process: Any) -> None:
    process.kill()
    process.join()


def _serve(case: Case, pipe: Connection, waits: bool) -> None:
    try:
        measure = case.prepare()
        if waits:
            pipe.send(_READY)
            pipe.recv()
        pipe.send(measure())
    except Exception as error:  # such as a card that is full
        pipe.send(f"{type(error).__name__}: {error}")
