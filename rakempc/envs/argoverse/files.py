"""The two files in a scenario's folder, and both as one archive that can travel to an actor."""

import io
import zipfile
from pathlib import Path

from rakempc.envs.recorded import ScenarioError

TRACKS, MAP = "scenario_*.parquet", "log_map_archive_*.json"
MAX_BYTES = 64 * 2**20


def is_scenario(folder: Path) -> bool:
    """Or a part of one."""
    return any(path.is_file() for pattern in (TRACKS, MAP) for path in folder.glob(pattern))


def sizes_in(folder: Path) -> str:
    """What tells, without opening them, that the files have changed."""
    return " ".join(str(size) for _, size in _files(folder))


def bundled(folder: Path) -> bytes:
    with zipfile.ZipFile(content := io.BytesIO(), "w") as archive:
        for pattern, (path, _) in zip((TRACKS, MAP), _files(folder), strict=True):
            try:
                archive.writestr(zipfile.ZipInfo(pattern), path.read_bytes())
            except OSError as error:
                raise ScenarioError(f"{folder.name}: {path.name}: {error.strerror}") from None
    return content.getvalue()


def unbundled(content: bytes) -> tuple[bytes, bytes]:
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        return archive.read(TRACKS), archive.read(MAP)


def _files(folder: Path) -> list[tuple[Path, int]]:
    found = []
    for pattern in (TRACKS, MAP):
        if len(paths := list(folder.glob(pattern))) != 1:
            raise ScenarioError(
                f"{folder.name}: holds {len(paths) or 'no'} {pattern}, and needs one"
            )
        try:
            found.append((paths[0], size := paths[0].stat().st_size))
        except OSError as error:
            raise ScenarioError(f"{folder.name}: {paths[0].name}: {error.strerror}") from None
        if size > MAX_BYTES:
            limit = f"is larger than the limit of {MAX_BYTES >> 20} MiB"
            raise ScenarioError(f"{folder.name}: {paths[0].name} {limit}")
    return found
