"""The most memory that this process has held, and what it does with memory that it frees."""

import ctypes
import gc
import re
import resource
import sys
from contextlib import suppress
from pathlib import Path

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3
_OBJECTS_PER_COLLECTION = 20_000


def peak_memory_mb() -> float:
    """Linux's own figure comes first, because `getrusage` includes the parent's peak."""
    with suppress(OSError):
        if found := re.search(rb"VmHWM:\s*(\d+) kB", Path("/proc/self/status").read_bytes()):
            return int(found[1]) / 2**10
    units_per_mb = 2**20 if sys.platform == "darwin" else 2**10
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / units_per_mb


def forget_peak() -> None:
    """Start again from what is in use now, such as after a compile. Only Linux can."""
    gc.collect()
    with suppress(AttributeError):
        ctypes.CDLL(None).malloc_trim(0)
    with suppress(OSError):
        Path("/proc/self/clear_refs").write_text("5")


def keep_freed_memory() -> None:
    """Or glibc hands the large arrays of each step back to the system, and takes a fault for every
    page of the next step's."""
    with suppress(AttributeError):
        ctypes.CDLL(None).mallopt(_M_MMAP_THRESHOLD, 2**25)  # the most that it allows
        ctypes.CDLL(None).mallopt(_M_TRIM_THRESHOLD, 2**29)


def collect_rarely() -> None:
    """Reading a scenario makes many small objects, each batch of which would have the garbage
    collector walk all of JAX again."""
    gc.freeze()
    gc.set_threshold(_OBJECTS_PER_COLLECTION)
