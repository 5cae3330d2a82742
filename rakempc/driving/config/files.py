"""The scenario files that a path stands for."""

import os
from pathlib import Path

from rakempc.platform.errors import Refusal
from rakempc.platform.paths import absolute_path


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


def scenario_folders(path: Path, key: str) -> list[Path]:
    """Argoverse's: the one that the path is or lies in, or those that it holds. None is opened."""
    from rakempc.envs.argoverse.files import is_scenario  # which loads NumPy

    if not os.path.exists(path):
        raise Refusal(f"{key}: {path} does not exist")
    if not path.is_dir():
        if not is_scenario(path.parent):
            raise Refusal(f"{key}: {path} is no file of an Argoverse scenario")
        return [path.parent]
    with os.scandir(path) as entries:
        folders = sorted(
            e.name for e in entries if e.is_dir() and not e.name.startswith((".", "__"))
        )
    if is_scenario(path):
        return [path]
    if not any(is_scenario(path / name) for name in folders):
        deeper = " Name one split, such as val" * bool({"train", "val", "test"} & set(folders))
        raise Refusal(f"{key}: {path} holds no scenario_*.parquet, nor a folder with one.{deeper}")
    return [path / name for name in folders]


def existing_file(key: str, name: str) -> str:
    if not os.path.isfile(path := absolute_path(name)):
        raise Refusal(f"{key}: {path} is not a file")
    return str(path)
