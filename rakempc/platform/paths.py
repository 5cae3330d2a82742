"""Places as users write them."""

import os
import re
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path


def is_uri(location: str) -> bool:
    return bool(re.match(r"[A-Za-z][A-Za-z0-9+.-]+://", location))


def absolute_path(location: str | Path) -> Path:
    """A leading `~name` that is nobody's home stays as it is, as in a shell."""
    return Path(os.path.expanduser(location)).absolute()


@contextmanager
def importing_from(folders: Iterable[Path]) -> Iterator[None]:
    added = [folder for folder in dict.fromkeys(map(str, folders)) if folder not in sys.path]
    sys.path.extend(added)
    try:
        yield
    finally:
        sys.path[:] = [folder for folder in sys.path if folder not in added]
