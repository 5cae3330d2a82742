"""The recorded scenarios that a run drives: CommonRoad's files, and Argoverse's folders."""

from pathlib import Path

from rakempc.envs.argoverse import files as argoverse
from rakempc.envs.commonroad import reader as commonroad
from rakempc.envs.recorded import ScenarioError


def path_of(source: Path, name: str) -> Path:
    """`source` is a point's `env.path`: a folder of scenarios, or the one."""
    if Path(name).name != name:
        raise ScenarioError("is not the name of a file")
    if (
        folder := source if source.is_dir() else source.parent
    ).name == name and argoverse.is_scenario(folder):
        return folder
    return source / name if source.is_dir() else source


def is_folder(path: Path) -> bool:
    return path.suffix.lower() != ".xml" and path.is_dir()


def read_bytes(path: Path) -> bytes:
    """As it travels to an actor."""
    return argoverse.bundled(path) if is_folder(path) else commonroad.read_bytes(path)
