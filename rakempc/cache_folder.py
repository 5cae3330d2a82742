"""Where compiled programs are kept, for runs and for a Planner alike."""

import os
from pathlib import Path


def cache_folder(configured: str | None = None) -> Path:
    """Never a shared temporary folder: whoever can write here can run code in the actors."""
    home = os.environ.get("XDG_CACHE_HOME") or "~/.cache"
    folder = configured or os.environ.get("RAKEMPC_CACHE_DIR") or f"{home}/rakempc"
    return Path(os.path.expanduser(folder)).absolute()
