"""The scenario files that a path stands for."""

import os
from pathlib import Path

from rakempc.platform.errors import Refusal


def scenario_files(path: Path, key: str) -> list[Path]:
    """The file, or those of the folder. `key` is what the user gave it as."""
    if not os.path.exists(path):
        raise Refusal(f"{key}: {path} does not exist")
    if not path.is_dir():
        return [path]
    files = sorted(
        f for f in path.iterdir() if f.suffix.lower() == ".xml" and not f.name.startswith(".")
    )
    if not files:
        raise Refusal(f"{key}: {path} holds no .xml files")
    return files
