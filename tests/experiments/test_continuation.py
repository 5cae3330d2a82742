"""A run goes on as it began, after torn files, added keys and changed defaults."""

import json
import shutil

import numpy as np
import pytest
from helpers import TESTS, config_for, rakempc, table, trajectories

from rakempc.cli import main
from rakempc.experiments.config.keys import flattened
from rakempc.experiments.config.points import load_points
from rakempc.experiments.data.results import Run
from rakempc.experiments.running.resume import prepare, remainder
from rakempc.platform.errors import Refusal
from rakempc.platform.store import MANIFEST, Store

RELEASED = TESTS / "data" / "format1"
WORDS = ["policy=idm", "env=crossing", "env.duration=1", "env.noise=0,1", "episodes=2"]


def work_in(folder, *words):
    return remainder(Store(folder), load_points(list(words), True))


def begun(folder, *words):
    prepare(Store(folder), work_in(folder, *words), False)


def edit(folder, change):
    manifest = json.loads((folder / MANIFEST).read_text())
    for entry in manifest["points"].values():
        change(entry["config"])
    (folder / MANIFEST).write_text(json.dumps(manifest))


def test_every_key_since_format_1_says_what_it_was_then():
    entry, (point,) = next(iter(Run(RELEASED).points.values())), load_points(WORDS[:3])
    assert dict(flattened(entry["config"])).keys() == dict(flattened(point.identity)).keys()


def test_a_key_that_is_not_recorded_is_not_guessed(tmp_path):
    begun(tmp_path, *WORDS)
    edit(tmp_path, lambda config: config["policy"]["weights"].pop("jerk"))
    with pytest.raises(Refusal, match=r"policy\.weights\.jerk is not recorded"):
        work_in(tmp_path, *WORDS)
    assert Run(tmp_path).planned == 4


@pytest.mark.parametrize("is_released", [False, True])
def test_a_changed_default_keeps_its_old_value(is_released, tmp_path):
    if is_released:
        shutil.copytree(RELEASED, tmp_path, dirs_exist_ok=True)
    else:
        begun(tmp_path, *WORDS)
    edit(tmp_path, lambda config: config["tree"].update(horizon=3.5))
    work = work_in(tmp_path, *WORDS, "env.noise=0,1,2", "episodes=3")
    assert [job.config.tree.horizon for job in work.jobs] == [3.5] * 3
    note = (
        f"tree.horizon stays 3.5 as in this run; a new one would take {config_for().tree.horizon}"
    )
    assert note in work.notes
    assert is_released or len(work.notes) == 1
    for change in ("tree.horizon=4", "tree=n512"):
        with pytest.raises(Refusal, match="another config"):
            work_in(tmp_path, *WORDS, change)


def test_what_the_user_once_chose_is_no_default(tmp_path):
    begun(tmp_path, *WORDS, "tree.horizon=3.5", "solver=accurate")
    for dropped, kept in (("tree.horizon", "solver=accurate"), ("solver.name", "tree.horizon=3.5")):
        with pytest.raises(Refusal, match=f"{dropped} was"):
            work_in(tmp_path, *WORDS, kept)


def test_a_packaged_experiment_that_gained_an_axis_finishes_its_old_points(tmp_path):
    axes = "tree=n128,n512,n2048,n8192 solver.method=sequential,rake_compress"
    axes += " cluster.batch=1,4 cluster.actors=1,2"
    points = load_points([*axes.split(), "episodes=8", "env.duration=1"], True)
    for point in points:
        point.given = ["experiment=scaling"]
    prepare(Store(tmp_path), remainder(Store(tmp_path), points), False)
    work = work_in(tmp_path, "experiment=scaling")
    assert [p.identity for p in work.points] == [p.identity for p in points]
    assert len(work.manifest["points"]) == 32


@pytest.mark.filterwarnings("ignore:.*cut short")
@pytest.mark.slow
def test_a_run_with_torn_parts_opens_and_is_mended(tmp_path):
    folder = shutil.copytree(RELEASED, tmp_path / "run")
    (folder / "episodes" / "part-0.parquet").touch()
    (folder / "steps" / "part-0.parquet").write_bytes(b"PAR1")
    named = min((folder / "steps").glob("part-1*"))
    named.write_bytes(named.read_bytes()[:500])
    with pytest.warns(UserWarning, match="part-0.parquet .* was cut short"):
        assert Run(folder).finished == 4
    assert main(["report", str(folder)]) == 0
    assert "3 file(s)" in rakempc("run", "-m", *WORDS, f"output={folder}")
    assert len(table(folder, "episodes")) == 4
    # The released folder is from another CPU, on which NumPy's last bit may differ.
    mended, released = (trajectories(table(f, "steps")) for f in (folder, RELEASED))
    assert mended["point"].equals(released["point"])
    np.testing.assert_allclose(mended.columns[1:], released.columns[1:], rtol=1e-13, atol=1e-13)
