"""JAX's compile cache on disk, with a count of its use and repair of damaged entries."""

import tempfile
import warnings
from collections import Counter
from pathlib import Path
from typing import Any

from rakempc.cache_folder import cache_folder as cache_folder

_WORTH_STORING_SECONDS = 0.5
events: Counter[str] = Counter()  # "cache_hits" and "cache_misses" in this process


def why_unusable(folder: Path) -> str | None:
    try:
        folder.mkdir(parents=True, exist_ok=True, mode=0o700)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        return f"cannot write the compile cache {folder}: {error.strerror}; set cluster.cache_dir"
    return None


def enable(folder: Path) -> str | None:
    """Return a warning if the folder cannot be used; compiling still works then."""
    import jax

    jax.monitoring.register_event_listener(
        lambda event, **_: events.update([event.rpartition("/")[2]])
    )
    if problem := why_unusable(folder):
        return problem
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", _WORTH_STORING_SECONDS)
    show = warnings.showwarning

    def heal_or_show(message: Any, *details: Any, **options: Any) -> None:
        # JAX warns, compiles, and then stores the result only if no file is in the way.
        if "Error reading persistent compilation cache" not in str(message) or not heal(folder):
            show(message, *details, **options)

    warnings.filterwarnings("always", "Error reading persistent compilation cache")
    warnings.showwarning = heal_or_show
    return None


def heal(folder: Path) -> int:
    """Delete the entries that were cut short, and return how many."""
    from jax._src.compilation_cache import decompress_executable

    removed = 0
    for entry in folder.glob("*-cache"):
        if entry.name.startswith("native-"):  # these have a checksum, and are replaced when bad
            continue
        try:
            whole = bool(decompress_executable(entry.read_bytes()))
        except Exception:  # each compression library has errors of its own
            whole = False
        if not whole:
            entry.unlink(missing_ok=True)
            removed += 1
    return removed
