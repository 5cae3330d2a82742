"""The CommonRoad files that a run drove, found again."""

from pathlib import Path

from rakempc.envs.commonroad.elements import ScenarioError


def path_of(source: Path, name: str) -> Path:
    """`source` is a point's `env.path`: a folder, or the one file."""
    if Path(name).name != name:
        raise ScenarioError("is not the name of a file")
    return source / name if source.is_dir() else source
