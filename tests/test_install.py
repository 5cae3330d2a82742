"""The package as a stranger installs it: in a clean venv, away from the checkout.

Nothing is downloaded. The venv gets links to the declared dependencies and to nothing else, so an
import of a development tool, or a file that the wheel lacks, fails here as it would there.
"""

import shutil
import subprocess
import sys
import tomllib
import venv
from importlib import metadata
from pathlib import Path

import pytest
from helpers import ROOT, rakempc
from packaging.requirements import Requirement
from uv import find_uv_bin

pytestmark = pytest.mark.slow
PIP = [sys.executable, "-m", "pip", "--isolated", "--disable-pip-version-check"]


def link_dependencies(site):
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    pending, seen = [Requirement(line) for line in project["dependencies"]], set()
    while pending:
        if (wanted := pending.pop()) in seen:
            continue
        seen.add(wanted)
        found = metadata.distribution(wanted.name)
        for top in {file.parts[0] for file in found.files} - {"..", "__pycache__"}:
            if not (site / top).exists():
                (site / top).symlink_to(found.locate_file(top))
        for need in map(Requirement, found.requires or []):
            if not need.marker or any(
                need.marker.evaluate({"extra": e}) for e in ("", *wanted.extras)
            ):
                pending.append(need)


def wheel_from_sdist(source, folder):
    rakempc("--no-isolation", "--outdir", folder, source, program=[sys.executable, "-m", "build"])


def wheel_from_git_url(source, folder):
    git = ["git", "-C", source, "-c", "user.name=test", "-c", "user.email=test@example.invalid"]
    for command in (["init"], ["add", "."], ["commit", "--no-gpg-sign", "-m", "all"]):
        subprocess.run([*git, *command], check=True, capture_output=True)
    offline = ["--no-deps", "--no-index", "--no-build-isolation"]
    rakempc("wheel", *offline, "-w", folder, f"git+{source.as_uri()}", program=PIP)


@pytest.mark.parametrize(
    ("build", "launcher"),
    [
        pytest.param(wheel_from_sdist, [], id="wheel"),
        pytest.param(
            wheel_from_git_url,
            [find_uv_bin(), "run", "--offline", "--no-project", "--no-cache"],
            id="git URL, under uv run",
            marks=pytest.mark.skipif(not shutil.which("git"), reason="needs git"),
        ),
    ],
)
def test_it_installs_whole_and_runs_anywhere(build, launcher, tmp_path):
    source, home, work = tmp_path / "source", tmp_path / "venv", tmp_path / "d\u00e9j\u00e0 vu"
    shutil.copytree(ROOT / "rakempc", source / "rakempc", ignore=shutil.ignore_patterns("*.pyc"))
    for name in ("pyproject.toml", "README.md", ".gitignore"):
        shutil.copy(ROOT / name, source)
    shipped = [f.relative_to(source) for f in (source / "rakempc").rglob("*") if f.is_file()]
    build(source, tmp_path)

    venv.create(home, symlinks=True)
    (site,) = home.glob("lib/python*/site-packages")
    link_dependencies(site)
    (wheel,) = tmp_path.glob("*.whl")
    rakempc("--python", home / "bin" / "python", "install", "--no-index", wheel, program=PIP)
    assert Path("rakempc/py.typed") in shipped
    assert [name for name in shipped if not (site / name).is_file()] == []

    work.mkdir()
    (work / "mine.yml").write_text("env: highway\nenv.duration: 1\npolicy: idm\nepisodes: 2\n")
    stranger = {
        "program": [*launcher, str(home / "bin" / "rakempc")],
        "env": {"VIRTUAL_ENV": str(home), "PYTHONPATH": ""},
        "cwd": work,
    }
    assert "highway-idm" in rakempc("run", "mine.yml", "output=a", **stranger)
    rakempc("report", "a", **stranger)
    rakempc("replay", "a", "highway-idm", 0, "-o", "b.html", **stranger)
    assert "class Viewer" in (work / "b.html").read_text()
    assert "highway-idm" in (work / "a" / "report.html").read_text()
