"""What a second command does to a folder that holds errors and scenario files."""

import shutil

import pytest
from helpers import rakempc, table
from scenario_files import scenario

from rakempc.cli import main
from rakempc.experiments.analysis import statistics
from rakempc.experiments.config.points import load_points
from rakempc.experiments.running.resume import prepare, remainder
from rakempc.platform.store import Store

pytestmark = pytest.mark.xdist_group("resume")
FILES = {"good.xml": scenario(), "cut.xml": scenario()[:900]}


@pytest.fixture(scope="module")
def first_run(tmp_path_factory):
    """Two points, each with one good episode and one error."""
    folder = tmp_path_factory.mktemp("resume")
    for name, text in FILES.items():
        (folder / name).write_text(text)
    words = ["env=commonroad", f"env.path={folder}", "policy=idm", "policy.options.headway=1,2"]
    assert "cut.xml: is truncated" in rakempc("run", "-m", *words, f"output={folder}/run", code=1)
    return folder, words


@pytest.fixture
def again(first_run, tmp_path):
    """The scenario folder as it first was, and the words that resume a copy of its run."""
    folder, words = first_run
    for name, text in FILES.items():
        (folder / name).write_text(text)
    shutil.copytree(folder / "run", tmp_path, dirs_exist_ok=True)
    return folder, [*words, f"output={tmp_path}"]


def test_one_bad_scenario_file_does_not_stop_the_folder(again, tmp_path, capsys):
    folder, words = again
    rows = table(tmp_path, "episodes").sort_by("scenario")
    assert rows["scenario"].to_pylist() == ["cut.xml"] * 2 + ["good.xml"] * 2
    assert rows["goal_reached"].to_pylist() == [None, None, True, True]
    collided = statistics.summary(tmp_path, ["collided"]).to_pylist()[0]
    assert (collided["n"], collided["estimate"]) == (2, 0.5)
    assert main(["run", "-m", *words, f"env.path={folder}/cut.xml"]) == 2
    assert "cut.xml: is truncated" in capsys.readouterr().err


def test_a_file_may_change_only_after_an_error(again, capsys):
    folder, words = again

    def said(code, *more):
        assert main(["run", "-m", "--dry-run", *words, *more]) == code
        return "".join(capsys.readouterr())

    assert ", 0 still to run" in said(0)
    (folder / "cut.xml").write_text(scenario())
    assert "cut.xml has changed" in said(2)
    assert ", 2 still to run" in said(0, "retry_errors=true")
    (folder / "good.xml").write_text(scenario(speed=3))
    assert "good.xml has changed" in said(2, "retry_errors=true")


def test_retrying_one_point_keeps_the_errors_of_the_others(again, tmp_path):
    points = load_points([*again[1], "policy.options.headway=1", "retry_errors=true"], True)
    work = remainder(Store(tmp_path), points)
    prepare(Store(tmp_path), work, retry_errors=True)
    left = [row for row in table(tmp_path, "episodes").to_pylist() if row["error"]]
    assert (work.episodes, [row["policy.options.headway"] for row in left]) == (1, [2])


@pytest.mark.slow
def test_a_refused_command_changes_nothing(again, tmp_path):
    def contents():
        return {path: path.read_bytes() for path in tmp_path.rglob("*.*")}

    before = contents()
    changes = ["retry_errors=true", "policy.options.politeness=0.3,0.2", "cluster.actors=4000"]
    output = rakempc("run", "-m", *again[1], *changes, "cluster.device=gpu", code=2)
    assert "need 4000 actor(s) with 1 CPU and 1 GPU each, but the cluster has" in output
    assert contents() == before
