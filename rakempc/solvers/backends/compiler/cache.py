"""Machine code on disk, filed by what it was made from. A bad entry is just a missing one."""

import hashlib
import json
import os
import tempfile
import time
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import jax
import llvmlite

Entry = tuple[dict[str, Any], bytes]  # facts about the code, and the code
_DIGEST_SIZE = 32
_entries: dict[str, Entry] = {}
made: list[str] = []  # the keys that this process found nowhere


@cache
def source_digest(folder: Path) -> str:
    """Names the code in a package, wherever it is installed."""
    digest = hashlib.sha256()
    for path in sorted(p for p in folder.rglob("*") if p.suffix in (".py", ".ll")):
        digest.update(f"{path.relative_to(folder).as_posix()}\0".encode() + path.read_bytes())
    return digest.hexdigest()


def key_of(*parts: object) -> str:
    compiler = source_digest(Path(__file__).parents[2]), llvmlite.__version__, jax.__version__
    return hashlib.sha256(repr((compiler, parts)).encode()).hexdigest()


def remembered(key: str, make: Callable[[], Entry]) -> Entry:
    """From this process's memory, or else from disk, or else made now."""
    if key not in _entries:
        if (entry := _read(key)) is None:
            _write(key, *(entry := make()))
            made.append(key)
        _entries[key] = entry
    return _entries[key]


def forget() -> None:
    """Empty this process's memory, so that a benchmark times a real compile."""
    _entries.clear()


def _read(key: str) -> Entry | None:
    if (path := _path(key)) is None:
        return None
    try:
        content = path.read_bytes()
    except OSError:
        return None
    digest, payload = content[:_DIGEST_SIZE], content[_DIGEST_SIZE:]
    if digest != _checksum(key, payload):
        return None
    facts, _, code = payload.partition(b"\n")
    return json.loads(facts), code


def _write(key: str, facts: dict[str, Any], code: bytes) -> None:
    """The entry appears whole or not at all. A cache that cannot be written is no error."""
    if (path := _path(key)) is None:
        return
    payload = json.dumps(facts).encode() + b"\n" + code
    with suppress(OSError):
        path.parent.mkdir(parents=True, exist_ok=True, mode=0o700)
        handle, partial = tempfile.mkstemp(dir=path.parent, prefix=".")
        try:
            with open(handle, "wb") as file:
                file.write(_checksum(key, payload) + payload)
            # JAX's own limit on the folder's size needs this beside every entry.
            path.with_name(f"native-{key}-atime").write_bytes(time.time_ns().to_bytes(8, "little"))
            os.replace(partial, path)
        finally:
            Path(partial).unlink(missing_ok=True)


def _checksum(key: str, payload: bytes) -> bytes:
    """Covers the key too, so that a sound entry under the wrong name is not run."""
    return hashlib.sha256(key.encode() + payload).digest()


def _path(key: str) -> Path | None:
    """Beside JAX's own cache, and so off when that is."""
    folder = jax.config.jax_compilation_cache_dir  # type: ignore[attr-defined]
    if not folder or "://" in folder or not jax.config.jax_enable_compilation_cache:  # type: ignore[attr-defined]
        return None
    return Path(folder) / f"native-{key}-cache"
