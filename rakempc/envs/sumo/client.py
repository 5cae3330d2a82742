"""Starts the processes in which SUMO runs, calls them, and keeps them for later episodes."""

import os
import pickle
import subprocess
import sys
import tempfile
import weakref
from contextlib import suppress
from pathlib import Path
from typing import IO, Any

from rakempc.envs.sumo import SumoError

_MOST_IDLE = 8
_idle: list["Client"] = []


class Client:
    def __init__(self) -> None:
        self.log = tempfile.TemporaryFile("a+b")  # noqa: SIM115
        self.process: Any = subprocess.Popen(
            [sys.executable, "-P", str(Path(__file__).with_name("server.py"))],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=self.log,
            env=os.environ | {"LIBSUMO_AS_TRACI": "quiet"},
        )
        self.end = weakref.finalize(self, _end, self.process, self.log)

    @staticmethod
    def take() -> "Client":
        with suppress(IndexError):
            while (client := _idle.pop()).process.poll() is not None:
                client.end()
            return client
        return Client()

    def give_back(self) -> None:
        with suppress(SumoError):
            self.call("close")
            self.log.truncate(0)
            _idle.append(self) if len(_idle) < _MOST_IDLE else self.end()

    def call(self, method: str, *arguments: Any) -> Any:
        """After an error the process is of no more use."""
        if not self.end.alive:
            raise SumoError("SUMO has ended after an error")
        try:
            pickle.dump((method, arguments), self.process.stdin)
            self.process.stdin.flush()
            answer, error = pickle.load(self.process.stdout)
        except (EOFError, OSError, pickle.UnpicklingError):
            error = f"its process ended with code {self.process.wait()}"
        if error is None:
            return answer
        self.log.seek(0)
        said = " ".join(self.log.read().decode(errors="replace").split())[-400:]
        self.end()
        raise SumoError(f"SUMO: {error.strip()} {said}".strip())


def _end(process: Any, log: IO[bytes]) -> None:
    process.kill()
    process.communicate()
    log.close()
