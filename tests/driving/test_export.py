"""From a run to solution files, and from there to the official checker's verdict."""

import copy
import json
import shutil
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pyarrow.compute as pc
import pyarrow.parquet as pq
import pytest
from helpers import TESTS, rakempc
from scenario_files import light, official, point, rectangle, scenario, signalled, tag, value

from rakempc.driving.solutions.export import export
from rakempc.experiments.data.results import Run
from rakempc.platform.errors import Refusal

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("export")]
SPOT = tag("position", rectangle(5, 2, tag("orientation", 0), point(50, 3.5, "center")))
FILES = {
    "ZAM_Pass-1_1_T-1": scenario(parked=[42]),
    "ZAM_Light-1_1_T-1": signalled(light(("red", 70), ("green", 200))),
    "ZAM_Spot-1_1_T-1": scenario(goal=SPOT + value("time", (50, 55)) + value("velocity", (3, 5))),
}


@pytest.fixture(scope="module")
def driven(tmp_path_factory):
    folder = tmp_path_factory.mktemp("export")
    (scenarios := folder / "scenarios").mkdir()
    for name, text in FILES.items():
        (scenarios / f"{name}.xml").write_text(official(text, name))
    words = "env=commonroad", f"env.path={scenarios}", "env.delay=0.2", "cluster.actors=1"
    rakempc("run", "-m", "policy=tree,idm", *words, f"output={folder / 'run'}")
    return Run(folder / "run"), scenarios


def point_of(run, policy):
    return next(name for name, e in run.points.items() if e["config"]["policy"]["name"] == policy)


def states_in(path):
    fields = "x", "y", "orientation", "velocity", "time", "steeringAngle"
    states = ElementTree.parse(path).iter("ksState")
    return np.array([[float(state.findtext(field)) for field in fields] for state in states])


def test_a_solution_is_the_recorded_episode_and_its_last_state(driven, tmp_path):
    run, _ = driven
    assert "6 solution(s)" in rakempc("export", str(run), "-o", str(tmp_path))
    folders = sorted(tmp_path.iterdir())
    for folder, name in zip(folders, sorted(run.points), strict=True):
        for file, (seed, _) in run.points[name]["files"].items():
            own = (pc.field("point") == name) & (pc.field("seed") == seed)
            steps = run.steps(["x", "y", "heading", "speed", "step"], own).sort_by("step")
            states = states_in(folder / file)
            np.testing.assert_array_equal(states[:-1, :5], np.column_stack(steps.columns))
            assert abs(np.diff(states[:, 5])).max() <= 0.04 + 1e-12
            root = ElementTree.parse(folder / file).getroot()
            assert root.get("benchmark_id") == f"KS2:WX1:{file[:-4]}:2020a"
            assert root[0].get("planningProblem") == "90"


def test_a_run_without_such_episodes_explains_itself(tmp_path):
    run = str(TESTS / "data/format1")
    error = rakempc("export", run, "-o", str(tmp_path / "out"), code=2)
    assert "has no CommonRoad episode to export, as its env is" in error
    assert not (tmp_path / "out").exists()


def test_a_scenario_is_never_overwritten(driven):
    run, scenarios = driven
    before = {path: path.read_bytes() for path in scenarios.iterdir()}
    with pytest.raises(Refusal, match="exists and is no solution"):
        export(run, scenarios, point_of(run, "idm"))
    assert {path: path.read_bytes() for path in scenarios.iterdir()} == before


def test_scenarios_that_changed_or_went_are_named_and_the_rest_exported(driven, tmp_path):
    run, scenarios = driven
    moved = shutil.copytree(scenarios, tmp_path / "moved")
    (moved / "ZAM_Pass-1_1_T-1.xml").unlink()
    (moved / "ZAM_Spot-1_1_T-1.xml").write_text(scenario())
    options = "--point", point_of(run, "idm"), "--scenarios", str(moved)
    error = rakempc("export", str(run), "-o", str(tmp_path / "out"), *options, code=1)
    assert "ZAM_Pass-1_1_T-1.xml is gone" in error
    assert "ZAM_Spot-1_1_T-1.xml is not the file that was driven" in error
    assert [path.name for path in (tmp_path / "out").iterdir()] == ["ZAM_Light-1_1_T-1.xml"]


def test_an_episode_by_the_released_version_keeps_its_recorded_states(driven, tmp_path):
    run, _ = driven
    old = shutil.copytree(str(run), tmp_path / "old")
    for part in (old / "episodes").iterdir():
        pq.write_table(pq.read_table(part).drop_columns(["version", "violations"]), part)
    manifest = json.loads((old / "_manifest.json").read_text())
    for entry in manifest["points"].values():
        del entry["config"]["env"]["delay"]
    (old / "_manifest.json").write_text(json.dumps(manifest))
    name = point_of(run, "idm")
    new, older = (export(r, tmp_path / to, name) for r, to in ((run, "a"), (old, "b")))
    assert (new.by_older_car, older.by_older_car) == (0, 3)
    for paths in zip(new.files, older.files, strict=True):
        a, b = map(states_in, paths)
        np.testing.assert_array_equal(a[:-1, :5], b[:-1, :5])
        np.testing.assert_allclose(a[-1, :2], b[-1, :2], atol=0.1)


def test_scoring_needs_solutions(driven, tmp_path):
    assert "holds no solution" in rakempc("score", str(driven[1]), str(tmp_path), code=2)


def test_the_official_checker_accepts_our_solutions_and_not_a_forged_one(driven, tmp_path):
    run, scenarios = driven
    files = export(run, tmp_path, point_of(run, "tree")).files
    assert "3 of 3 valid" in rakempc("score", str(scenarios), str(tmp_path))
    forged = ElementTree.parse(files[0])
    forged.findall(".//y")[20].text = "0.5"
    forged.write(files[0])
    assert "2 of 3 valid; not drivable: 1" in rakempc("score", str(scenarios), str(tmp_path))


def test_the_checker_wants_every_problem_solved_and_the_egos_apart(driven, tmp_path):
    run, scenarios = driven
    solution = export(run, tmp_path / "out", point_of(run, "tree")).files[0]
    scenario_file = shutil.copy(scenarios / Path(solution).name, tmp_path)
    for path, kind, key in (
        (scenario_file, "planningProblem", "id"),
        (solution, "ksTrajectory", "planningProblem"),
    ):
        tree = ElementTree.parse(path)
        tree.getroot().append(second := copy.deepcopy(tree.find(kind)))
        second.set(key, "91")
        if path == solution:
            tree.getroot().set(
                "benchmark_id",
                tree.getroot().get("benchmark_id").replace("KS2:WX1", "[KS2,KS2]:[WX1,WX1]"),
            )
        tree.write(path)
        fault = "egos collide" if path == solution else "a planning problem unsolved"
        assert f"0 of 1 valid; {fault}: 1" in rakempc("score", scenario_file, tmp_path / "out")
