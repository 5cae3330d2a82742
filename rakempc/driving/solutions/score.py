"""Runs the official checker in a venv of its own, as it pins a protobuf that Ray cannot use."""

import os
import subprocess
import sys
from pathlib import Path

from filelock import FileLock

from rakempc.driving.config.files import scenario_files
from rakempc.driving.solutions import checker
from rakempc.platform.compile_cache import cache_folder
from rakempc.platform.errors import Refusal

# The checker does not import with the newer commonroad-io that it allows.
_REQUIREMENTS = "commonroad-drivability-checker[triangle]==2025.4.0 commonroad-io==2024.3"


def score(scenarios: str, solutions: str, venv: str | None = None) -> bool:
    """Prints a verdict for each scenario, and the totals. Returns whether the checker finished."""
    files, folder = scenario_files(Path(scenarios), "SCENARIOS"), Path(solutions)
    if not any((folder / file.name).is_file() for file in files):
        inner = [path.name for path in sorted(folder.glob("*")) if path.is_dir()]
        advice = f"name one of its folders, such as {inner[0]}" if inner else "see `rakempc export`"
        raise Refusal(f"{folder} holds no solution that is named as one of the scenarios: {advice}")
    python = _installed(Path(venv) if venv else cache_folder() / "commonroad-checker")
    command = [python, "-I", checker.__file__, str(folder)]
    return not subprocess.run(command, input=b"\0".join(map(os.fsencode, files))).returncode


def _installed(venv: Path) -> str:
    """The venv's Python. A venv that has the checker is used as it is."""
    python = str(venv / "bin" / "python")

    def has_checker() -> bool:
        probe = [python, "-I", "-c", "import triangle, commonroad_dc.feasibility.solution_checker"]
        return os.path.exists(python) and not subprocess.run(probe, capture_output=True).returncode

    if has_checker():
        return python
    if venv.is_file() or (any(venv.glob("*")) and not (venv / "pyvenv.cfg").exists()):
        raise Refusal(f"--venv: {venv} exists and is no venv")
    notice = f"installing {_REQUIREMENTS} in {venv}; Triangle's licence restricts commercial use"
    print(notice, file=sys.stderr, flush=True)
    commands = [[python, "-I", "-m", "pip", "install", "--quiet", *_REQUIREMENTS.split()]]
    try:
        venv.parent.mkdir(parents=True, exist_ok=True, mode=0o700)
        with FileLock(f"{venv}.lock"):
            if not (venv / "bin" / "pip").exists():
                commands.insert(0, [sys.executable, "-m", "venv", str(venv)])
            for command in commands:
                subprocess.run(command, capture_output=True, text=True, check=True)
    except (OSError, subprocess.CalledProcessError) as error:
        cause = (getattr(error, "stderr", "").strip() or str(error)).splitlines()[-1]
        raise Refusal(
            f"cannot install the checker in {venv}: {cause}. Give a venv that has it with --venv"
        ) from None
    return python
