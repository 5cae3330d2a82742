"""Places as users write them."""

import os
import re
from pathlib import Path


def is_uri(location: str) -> bool:
    return bool(re.match(r"[A-Za-z][A-Za-z0-9+.-]+://", location))


def absolute_path(location: str | Path) -> Path:
    """A leading `~name` that is nobody's home stays as it is, as in a shell."""
    return Path(os.path.expanduser(location)).absolute()
