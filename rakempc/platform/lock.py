"""One writer per run folder."""

import json
import os
import secrets
import socket
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import filelock
import psutil

from rakempc.platform.errors import Refusal, StorageError
from rakempc.platform.folder import Folder

LOCK = "_lock"
_RENEW_SECONDS = 10.0
_EXPIRE_SECONDS = 60.0
_SETTLE_SECONDS = 0.5


@contextmanager
def sole_writer(folder: Folder) -> Iterator[None]:
    with _file_lock(folder) if folder.is_local else _lease(folder):
        yield


@contextmanager
def _file_lock(folder: Folder) -> Iterator[None]:
    """The kernel releases it however the process ends."""
    lock = filelock.FileLock(folder.path(LOCK), blocking=False)
    try:
        lock.acquire()
    except filelock.Timeout:
        raise Refusal(
            f"another run is writing to {folder}; wait for it or choose another output"
        ) from None
    except OSError as error:
        raise StorageError(f"cannot write in {folder}: {error.strerror}") from None
    try:
        yield
    finally:
        lock.release()


@contextmanager
def _lease(folder: Folder) -> Iterator[None]:
    """Object stores have no locks, so the writer keeps renewing a claim."""
    ours = {"host": socket.gethostname(), "pid": os.getpid(), "token": secrets.token_hex(8)}

    def claim() -> None:
        folder.write(LOCK, json.dumps({**ours, "time": time.time()}).encode())

    def require_free() -> None:
        holder = json.loads(folder.read(LOCK) or "null")
        if holder is None or holder["token"] == ours["token"]:
            return
        dead = holder["host"] == ours["host"] and not psutil.pid_exists(holder["pid"])
        if not dead and time.time() - holder["time"] < _EXPIRE_SECONDS:
            raise Refusal(
                f"another run (process {holder['pid']} on {holder['host']}) "
                f"is writing to {folder}; "
                f"if it has died, its claim expires within {_EXPIRE_SECONDS:g} s"
            )

    def renew() -> None:
        while not stop.wait(_RENEW_SECONDS):
            with suppress(StorageError):
                claim()

    require_free()
    claim()
    time.sleep(_SETTLE_SECONDS)  # of two that claimed at once, the later one wins
    require_free()
    stop = threading.Event()
    renewer = threading.Thread(target=renew, daemon=True)
    renewer.start()
    try:
        yield
    finally:
        stop.set()
        renewer.join()
        with suppress(StorageError):
            folder.delete(LOCK)
