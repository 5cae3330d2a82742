"""Results that would not be what they claim."""

import json
import os
import shutil
import sys

import gymnasium
import numpy as np
import pytest
import yaml
from helpers import TESTS, rakempc, table

from rakempc import __version__
from rakempc.cli import main
from rakempc.envs.highway import make_highway_env
from rakempc.experiments.analysis.overall import relative
from rakempc.experiments.analysis.statistics import paired, rivals, summary
from rakempc.experiments.config.overrides import parse_value
from rakempc.experiments.config.points import load_points
from rakempc.experiments.data.manifest import labels_of
from rakempc.experiments.data.results import Run
from rakempc.experiments.data.schemas import Columns, table_of
from rakempc.experiments.running.resume import prepare, remainder
from rakempc.experiments.tuning.goal import Goal
from rakempc.experiments.tuning.space import dimension_of
from rakempc.experiments.tuning.study import Study, Trial
from rakempc.platform.errors import Refusal
from rakempc.platform.store import Store


def written(folder, words, rows=lambda point, seeds: {}):
    """A run folder in which the command's episodes came out as `rows` says."""
    store, points = Store(folder), load_points(words.split(), True)
    work = remainder(store, points)
    store.folder.make()
    prepare(store, work, False)
    for job in work.jobs:
        fine = dict.fromkeys(("collided", "off_road", "goal_missed"), False)
        fine |= {"comfortable": True, "progress": 80.0 + job.seeds % 5, "steps": 40, "fallbacks": 0}
        labels = labels_of(work.manifest, job.labels["point"]) | {"version": __version__}
        columns = fine | labels | {"seed": job.seeds} | rows(job.labels["policy"], job.seeds)
        episodes = table_of(Columns.of(work.manifest).episodes, len(job.seeds), columns)
        store.folder.write_table(f"episodes/{len(store.files('episodes'))}.parquet", episodes)
    return Run(folder)


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("sort(range(1.3,0,-0.5))", [0.3, 0.8, 1.3]),
        ("range(0.1,0.4,0.1)", [0.1, 0.2, 0.3]),
        ("range(0,2.1,0.7)", [0, 0.7, 1.4]),
        ("sort(range(1,10,4),reverse=true)", [9, 5, 1]),
        ("int(range(0.5,4,1.5))", [0, 2, 3]),
        ("range(start=1000.1,stop=1000.4,step=0.1)", [1000.1, 1000.2, 1000.3]),
        ("range(3)", [0, 1, 2]),
    ],
)
def test_a_range_runs_the_values_that_it_holds(text, values):
    assert parse_value("a", text).values == values
    assert sorted(parse_value("a", f"shuffle({text})").values) == sorted(values)


def test_a_search_keeps_to_the_whole_numbers_within_its_interval():
    assert dimension_of("tree.steps", "int(interval(8.5,20.5))").extremes == [9, 20]


@pytest.mark.parametrize(
    "words",
    [
        "policy=idm policy.weights.collision=10,1000",
        "policy=idm,any_env.Gain solver.tolerance=1e-4,1e-6",
        "policy=idm tree=default,n512",
        "policy=tree env=merge,crossing policy.alpha=0.1,0.5",
        "policy=nominal tree.width=2,3",
    ],
)
def test_a_sweep_that_no_policy_heeds_is_refused(words, capsys, tmp_path):
    assert main(["run", "-m", *words.split(), f"output={tmp_path}/a"]) == 2
    assert f"{words.split()[-1].partition('=')[0]}: does nothing for" in capsys.readouterr().err
    assert not (tmp_path / "a").exists()
    written(tmp_path / "a", words)  # as an earlier release would have
    assert main(["run", "-m", *words.split(), f"output={tmp_path}/a", "--dry-run"]) == 0


@pytest.mark.parametrize(
    ("words", "said"),
    [
        ("policy=tree,idm policy.weights.collision=10,1000", "does nothing for policy=idm, so"),
        ("policy=idm tree.horizon=3", "tree.horizon does nothing for policy=idm"),
        ("policy=idm solver.deadline_ms=1,2 env.noise=0,1 policy.options.headway=1,2", ""),
        ("policy.predictor=intents,oracle tree=default,chain solver=realtime,accurate", ""),
    ],
)
def test_a_key_that_only_some_heed_gets_a_warning(words, said, capsys):
    assert main(["run", "-m", *words.split(), "--dry-run"]) == 0
    warnings = capsys.readouterr().err
    assert said in warnings if said else not warnings


@pytest.mark.parametrize(
    ("change", "expected"),
    [
        ({"users": {"van": {"x": 2}}}, "starts inside users.van in 500 of 500"),
        ({"users": {"far": {"x": 90}, "van": {"x": [4, 30]}}}, "starts inside users.van in "),
        ({"ego": {"speed": 5, "y": 4}}, "starts off the road in 500"),
        (
            {"ego": {"speed": 5, "x": 20, "y": -3.5}, "road": {"speed_limit": 9, "ramp_end": 9}},
            "off the road",
        ),
    ],
)
def test_a_story_that_cannot_be_driven_is_refused(change, expected, capsys, tmp_path):
    story = {"road": {"speed_limit": 9}, "ego": {"speed": 5}} | change
    (tmp_path / "a.yaml").write_text(yaml.safe_dump(story))
    for command in (["run"], ["tune", "policy.weights.speed=interval(1,2)"]):
        assert main([*command, f"env={tmp_path}/a.yaml", f"output={tmp_path}/run"]) == 2
        assert expected in capsys.readouterr().err
    assert not (tmp_path / "run").exists()


@pytest.fixture
def own_code(tmp_path, monkeypatch):
    files = {
        "my_net.py": "from my_kit import layers\nclass Net:\n reset = act = None\n",
        "my_kit/__init__.py": "",
        "my_kit/layers.py": "from . import maths",
        "my_kit/maths.py": "",
        "my_kit/plots.py": "",
        "weights.npy": "1",
        "shards/a": "1",
    }
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    return "policy=my_net.Net policy.file=weights.npy policy.more=[{in:shards},.] episodes=2"


@pytest.mark.parametrize("name", ["weights.npy", "my_net.py", "my_kit/maths.py", "shards/a"])
def test_a_point_is_not_extended_after_its_files_changed(name, own_code, tmp_path):
    written(tmp_path / "run", own_code)
    (tmp_path / "my_kit" / "plots.py").write_text("# which nothing imports")
    os.utime(name)
    written(tmp_path / "run", f"{own_code} episodes=3")
    with open(name, "a") as file:
        file.write("\n2")
    with pytest.raises(Refusal, match=f"{name.removesuffix('/a')} changed since .* allow_changes"):
        written(tmp_path / "run", f"{own_code} episodes=4")
    written(tmp_path / "run", f"{own_code} episodes=4 allow_changes=true")
    run = written(tmp_path / "run", f"{own_code} episodes=5")
    assert run.finished == 5
    (warning,) = run.domain.report(run).warnings(summary(run, ["collided"]))
    assert "pools episodes from before and after" in warning


def test_code_may_be_mended_while_all_its_episodes_are_errors(own_code, tmp_path):
    written(tmp_path / "run", own_code, lambda *_: {"error": "oops"})
    (tmp_path / "my_kit" / "maths.py").write_text("# mended")
    assert "changes" not in written(tmp_path / "run", own_code).entry("cut_in-Net")


def test_a_scripts_class_is_known_by_what_it_does(tmp_path):
    script = """
import sys
from rakempc.experiments.config.points import load_points
from rakempc.experiments.data.fingerprints import Fingerprints
{}
def gain(): return {}
class Mine:
    def act(self, seen, active): return {{"a", "b"}}, [gain() for _ in active]
(point,) = load_points(["policy=__main__.Mine"])
print(Fingerprints("run").of(point.config, point.identity))
"""
    first, moved, other = (
        rakempc("-c", script.format(*own), program=[sys.executable], cwd=tmp_path)
        for own in (("K = 1", "K"), ("K = 1\nepisodes = 9", "K"), ("K = 2", "K"))
    )
    assert first == moved != other


def cells_of(run):
    report = run.domain.report(run)
    (line,), _ = report.verdict(summary(run), rivals(run))
    return line


def test_nothing_is_established_on_the_strength_of_errors(tmp_path):
    def rows(policy, seeds):
        return (
            {"collided": True, "progress": 45.5 + seeds % 2} if policy == "idm" else {"error": "x"}
        )

    line = cells_of(run := written(tmp_path, "policy=tree,idm episodes=40", rows))
    assert [(cell.margin, cell.is_established) for cell in line.cells] == [
        ("undetermined", False)
    ] * 3
    assert "rests on 40 seed(s) with an error" in line.cells[1].evidence
    assert line.caveats == ["tree ends in an error in 100%"]
    assert not any(paired(run)["established"].to_pylist())


def test_a_few_errors_do_not_hide_a_clear_lead(tmp_path):
    def rows(policy, seeds):
        errors = [None if seed else "x" for seed in seeds]
        return {"progress": 50.0 + seeds % 3, "error": errors} if policy == "idm" else {}

    assert cells_of(written(tmp_path, "policy=tree,idm", rows)).cells[1].is_established


def test_leaving_the_road_is_a_failure_and_fallbacks_and_missed_goals_are_named(tmp_path):
    def rows(policy, seeds):
        return (
            {"off_road": True} if policy == "idm" else {"fallbacks": 35, "goal_missed": seeds < 10}
        )

    line = cells_of(run := written(tmp_path, "policy=tree,idm episodes=40", rows))
    assert (line.cells[0].better, line.cells[0].is_established) == ("tree", True)
    assert line.caveats == [
        "tree misses the goal in 25%, falls back at 88% of its steps",
        "idm leaves the road in 100%",
    ]
    assert "partly its fallback's" in run.domain.report(run).remarks(summary(run))[0]


def test_the_verdict_leads_with_the_loss_and_counts_each_env_alike(tmp_path):
    """The tree has half the loss in one env, and a tenth more in one where it is far larger."""

    def rows(policy, seeds):
        scale = next(scales) * (1 if policy == "idm" else next(shares))
        return {"loss": scale * (1 + 0.1 * np.sin(seeds * len(policy)))}

    scales, shares = iter([10, 10, 400, 400]), iter([0.5, 1.1])
    run = written(tmp_path, "env=cut_in,merge policy=tree,idm episodes=200", rows)
    (found,) = relative(run, "loss")
    assert found["low"] < -0.2 < found["high"] < found["low"] + 0.03
    report = run.domain.report(run)
    overall, cut_in, merge = report.verdict(summary(run), rivals(run))[0]
    assert (overall.env, overall.cells[0].is_established) == ("all 2 alike", True)
    assert overall.cells[0].margin == f"{-100 * found['estimate']:.1f}% less loss"
    assert [line.cells[0].better for line in (cut_in, merge)] == ["tree", "idm"]


def test_level_takes_a_narrow_interval(tmp_path):
    few, many = (
        cells_of(written(tmp_path / str(n), f"policy=tree,idm episodes={n}")) for n in (12, 900)
    )
    assert [cell.margin for cell in few.cells] == ["undetermined", "level", "undetermined"]
    assert [cell.margin for cell in many.cells] == ["level"] * 3


def test_a_registered_scenario_keeps_its_settings(monkeypatch):
    own = {
        "lanes_count": 1,
        "vehicles_count": 0,
        "duration": 2,
        "observation": {"type": "LidarObservation"},
    }
    spec = gymnasium.envs.registration.EnvSpec(
        "lonely-v0", "highway_env.envs.highway_env:HighwayEnvFast", kwargs={"config": own}
    )
    monkeypatch.setitem(gymnasium.registry, "lonely-v0", spec)
    env = make_highway_env("lonely-v0", options={"vehicles_count": 3})
    env.reset(seed=0)
    assert (env.inner.config["lanes_count"], len(env.inner.road.vehicles), env.steps) == (1, 4, 10)
    words = ["env=highway", "env.scenario=lonely-v0"]
    assert [
        load_points(words + more)[0].config.env.duration for more in ([], ["env.duration=30"])
    ] == [2, 30]


@pytest.mark.slow
def test_a_scenario_that_a_script_registers_reaches_the_actors(tmp_path):
    code = """
import gymnasium, rakempc
config = {"lanes_count": 1, "vehicles_count": 0, "duration": 1}
entry = "highway_env.envs.highway_env:HighwayEnvFast"
gymnasium.register("lonely-v0", entry, kwargs={"config": config})
sweep = {"env.scenario": ["lonely-v0", "highway-fast-v0"]}
given = {"env": "highway", "policy": "idm", "episodes": 1, "cluster.actors": 1, "output": "a"}
assert not rakempc.run(given | {"sweep": sweep}).errors
"""
    rakempc("-c", code, program=[sys.executable], cwd=tmp_path)
    busy, lonely = table(tmp_path / "a", "episodes").sort_by("point").to_pylist()
    assert (lonely["steps"], lonely["min_gap"], busy["min_gap"] is None) == (5, None, False)


@pytest.mark.slow
def test_a_predictor_that_keeps_giving_nan_is_refused_or_an_error(tmp_path):
    words = [
        "run",
        "policy=nominal",
        "policy.predictor=own_parts.Failing",
        "episodes=2",
        "cluster.actors=1",
    ]
    assert "hold NaN" in rakempc(*words, "policy.predictor.after=0", f"output={tmp_path}", code=2)
    output = rakempc(*words, "cluster.retries=0", f"output={tmp_path}", code=1)
    assert "Check policy.predictor=own_parts.Failing" in output
    assert table(tmp_path, "episodes")["error"].null_count == 0


def test_the_sampler_learns_where_trials_cannot_run():
    study = Study(
        "s", {}, {"policy.x": dimension_of("policy.x", "interval(0,1)")}, {"policy.x": 0.5}
    )
    trials, goal = [], Goal(["progress"])
    for _ in range(8):
        for values in study.next_values(goal, trials, 8, 0):
            x = values["policy.x"]
            trials.append(Trial(values, {"progress": 1.0} if x < 0.3 else None))
    assert np.mean([trial.found is None for trial in trials[24:]]) < 0.35  # half of chance


@pytest.mark.slow
def test_an_extended_search_survives_refusals_and_retires_its_beaten_winners(tmp_path):
    words = ["tune", "env=any_env.Drift", "policy=any_env.Choosy", "policy.gain=interval(0,1)"]
    words += ["episodes=8", "cluster.actors=1", "cluster.retries=0", f"output={tmp_path}"]
    words += ["metrics.peak=any_env.peak", "tune.maximize=return", "tune.minimize=peak"]
    rakempc(*words, "tune.trials=1", "report=true")
    first = table(tmp_path, "steps").sort_by([("seed", "ascending"), ("step", "ascending")])
    assert "could not run" in rakempc(*words, "tune.trials=14")
    record = json.loads((tmp_path / "_manifest.json").read_text())["tuning"]
    gains = [values["policy.gain"] for values in record["trials"]["Drift-Choosy"]]
    failed = record["failed"]["Drift-Choosy"]
    assert {int(k) for k in failed} == {
        k for k, gain in enumerate(gains) if 0.2 < gain < 0.6 or gain > 0.95
    }
    assert len({cause.rpartition(": ")[2] for cause in failed.values()}) == 2
    winners = set(record["winners"])
    assert "Drift-Choosy-trial0" not in winners
    for name in ("episodes", "steps"):
        assert (
            set(table(tmp_path, name)["point"].to_pylist()) == winners == set(Run(tmp_path).points)
        )
    assert {path.stem for path in (tmp_path / "tuned").iterdir()} == winners
    assert not (tmp_path / "report.html").exists()
    former = Run(tmp_path / "former")
    assert former.steps().sort_by([("seed", "ascending"), ("step", "ascending")]).equals(first)
    assert (tmp_path / "former" / "tuned" / "Drift-Choosy-trial0.yaml").exists()
    assert main(["report", str(former)]) == main(["report", str(tmp_path)]) == 0


def test_a_released_folder_has_no_fingerprints_and_gets_them(tmp_path):
    folder = shutil.copytree(TESTS / "data" / "format1", tmp_path / "run")
    words = ["policy=idm", "env=crossing", "env.duration=1", "env.noise=0,1", "episodes=3"]
    work = remainder(Store(folder), load_points(words, True))
    assert work.episodes == 2
    assert all(entry["fingerprint"] == {} for entry in work.manifest["points"].values())
