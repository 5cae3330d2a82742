"""`rakempc tune`, and the frontiers that its report draws."""

import json
import os
import shutil
import sys
from pathlib import Path

import pytest
from helpers import ROOT, TESTS, assert_same_run, rakempc, started, table, wait_for

from rakempc.cli import main
from rakempc.driving.analysis.frontiers import at_equal_safety
from rakempc.experiments.config.points import load_points
from rakempc.experiments.data.results import Run, file_name
from rakempc.experiments.tuning.goal import Goal
from rakempc.experiments.tuning.request import load_request
from rakempc.experiments.tuning.study import Trial, winners
from rakempc.mpc.settings import Weights

pytestmark = pytest.mark.xdist_group("tuning")
EXAMPLES = ROOT / "examples"
SPEED = "policy.speed=interval(8,16)"
# A barrier is anywhere up to 10 m beyond the reach of 10 m/s, so faster is further and riskier.
WORDS = [
    f"env={TESTS / 'data' / 'barrier.yaml'}",
    "env.duration=2",
    "env.options.truths.near=1",
    "env.options.numbers.room=[3,13]",
    "episodes=100",
    "cluster.batch=50",
    "tune.trials=20",
    "tune.parallel=4",
]
GOAL = "tune.maximize=progress", "tune.at_most.collided=0.2"
ONE = ["tune", *WORDS, "policy=cruise_policy.Cruise", SPEED, *GOAL]


@pytest.fixture(autouse=True)
def examples(monkeypatch):
    monkeypatch.syspath_prepend(EXAMPLES)


@pytest.fixture(scope="module")
def tuned(tmp_path_factory):
    folder = tmp_path_factory.mktemp("tuned")
    return folder, rakempc(*ONE, f"output={folder}", cwd=EXAMPLES)


@pytest.mark.slow
def test_the_winner_is_the_best_within_the_limit_and_is_judged_on_fresh_seeds(tuned):
    folder, output = tuned
    trials, fresh = (table(f, "episodes").to_pandas() for f in (folder / "search", folder))
    means = trials.groupby("policy.speed")[["collided", "progress"]].mean()
    best = means[means.collided <= 0.2].progress.idxmax()
    assert set(fresh["policy.speed"]) == {best}
    assert 10 in means.index  # the policy as it stands
    assert 0.1 < means.collided[best] <= 0.2
    assert set(trials.groupby("point").seed.agg(frozenset)) == {frozenset(range(100))}
    assert len(fresh) == 400
    assert not set(fresh.seed) & set(trials.seed)
    assert set(fresh.actor) <= set(trials.actor)
    assert trials.actor.nunique() <= len(os.sched_getaffinity(0))
    assert f"{fresh.progress.mean():.1f}" in output

    (point,) = load_points([output.split("config: ")[1].strip()])
    (entry,) = Run(folder).points.values()
    assert (point.identity, point.seeds) == (entry["config"], [range(*entry["seeds"][0])])
    for place, words in ((folder, "never saw"), (folder / "search", "flattered")):
        assert main(["report", str(place)]) == 0
        assert words in (place / "report.html").read_text()


@pytest.mark.slow
def test_a_finished_search_does_nothing_again_and_another_is_refused(tuned, tmp_path, capsys):
    folder = shutil.copytree(tuned[0], tmp_path / "copy")
    before = sorted(folder.rglob("*.parquet"))
    assert "writing to" not in rakempc(*ONE, f"output={folder}", cwd=EXAMPLES)
    for change, expected in (
        ("tune.at_most.collided=0.1", "has another goal"),
        ("policy.speed=interval(8,17)", "has another space"),
        ("seed=5", "has another seed"),
        ("env.noise=2", "env.noise was 1.0"),
        (f"output={folder}/search", "holds a run, not a search"),
    ):
        assert main([ONE[0], f"output={folder}", *ONE[1:], change]) == 2
        assert expected in capsys.readouterr().err
    assert sorted(folder.rglob("*.parquet")) == before
    manifest = json.loads((folder / "_manifest.json").read_text())
    (folder / "_manifest.json").write_text(json.dumps(manifest | {"tuning": []}))
    assert main(["report", str(folder)]) == 2
    assert "its search cannot be read" in capsys.readouterr().err


@pytest.mark.slow
def test_a_killed_search_resumes_to_the_same_winner(tuned, tmp_path):
    words = [*ONE, f"output={tmp_path}"]
    with started(*words, "cluster.batch=2", cwd=EXAMPLES):
        wait_for(lambda: len(list(tmp_path.glob("search/episodes/part*"))) > 3)
    assert not list(tmp_path.glob("episodes/part*"))
    rakempc(*words, "cluster.actors=1", cwd=EXAMPLES)
    assert_same_run(tmp_path / "search", tuned[0] / "search")
    assert_same_run(tmp_path, tuned[0])


@pytest.mark.slow
def test_fronts_of_two_policies_from_python_share_one_compile(tmp_path):
    experiment = {
        "env": "crossing",
        "episodes": 16,
        "output": str(tmp_path),
        "report": True,
        "cluster.actors": 1,
        "sweep": {"policy": ["guarded", "idm"]},
        "policy.weights.collision": "tag(log, interval(5, 800))",
        "tune": {"trials": 9, "space": {"policy.options.headway": "choice(0.5, 1.2, 3)"}},
    }
    rakempc("-c", f"import rakempc; rakempc.tune({experiment!r})", program=[sys.executable])
    trials = table(tmp_path / "search", "episodes").to_pandas()
    assert (trials.compiles + trials.cache_hits).sum() == 1
    assert trials[trials.policy == "idm"].point.nunique() <= 3
    assert trials[trials.policy == "guarded"]["policy.options.headway"].isna().all()
    files = list((tmp_path / "tuned").iterdir())
    assert len(files) == len(Run(tmp_path).points)
    assert all(load_points([str(file)]) for file in files)
    assert "Tuned settings" in (tmp_path / "report.html").read_text()


@pytest.mark.slow
def test_a_sweep_is_compared_at_equal_safety(tmp_path, capsys):
    """Two names for one policy trade alike, so neither leads, whatever their own settings are."""
    for name in ("bold", "calm"):
        (tmp_path / "policy").mkdir(exist_ok=True)
        (tmp_path / "policy" / f"{name}.yaml").write_text(
            "defaults: [custom]\n_target_: cruise_policy.Cruise"
        )
    common = ["run", "-m", *WORDS[:6], "episodes=400", f"output={tmp_path}/run", "-cd", tmp_path]
    rakempc(*common, "policy=bold", "policy.speed=10,11,13", cwd=EXAMPLES)
    output = rakempc(*common, "policy=calm", "policy.speed=8,10,10.9", cwd=EXAMPLES)
    assert "further than calm (3 settings)" in " ".join(output.split())
    unsafe, alike, beyond = at_equal_safety(tmp_path / "run", [0, 0.05, 0.3]).to_pylist()
    assert (unsafe["low"], unsafe["established"]) == (None, False)
    assert alike["low"] < 0 < alike["high"] < 0.5
    assert not alike["established"]
    assert beyond["established"]
    assert beyond["estimate"] > 1
    assert main(["report", f"{tmp_path}/run", "--at", "0.05", "0.3"]) == 0
    page = Path(capsys.readouterr().out.strip()).read_text()
    # Two rates, and four metrics for each of five pairs of points.
    assert all(words in page for words in ("Frontiers", "not established", "corrected for 22 "))


def test_winners():
    found = [(80, 0.0), (85, 0.02), (84, 0.02), (90, 0.05), (91, 0.2), (86, 0.03)]
    trials = [Trial({}, {"progress": p, "collided": c}) for p, c in found] + [Trial({}, None)]
    assert winners(Goal(["progress"], [], {"collided": 0.02}), trials, 6) == ([1], True)
    assert winners(Goal(["progress"], [], {}, {"progress": 95}), trials, 6) == ([4], False)
    assert winners(Goal(["progress"], ["collided"]), trials, 6) == ([4, 3, 5, 1, 0], True)
    assert winners(Goal(["progress"], ["collided"]), trials, 3) == ([4, 5, 0], True)


def test_each_policy_searches_the_keys_that_act_on_it():
    request = load_request([str(EXAMPLES / "tune_policies.yaml"), "env=merge"], False, None)
    sizes = {study.name.removeprefix("merge-"): len(study.space) for study in request.studies}
    assert sizes == {"tree": 8, "cvar": 8, "guarded": 7, "nominal": 5, "robust": 7}
    study = request.studies[0]
    first, *others = study.next_values(request.goal, [], 8, 0)
    assert first["policy.weights.collision"] == Weights().collision
    assert all(len(str(value)) <= 7 for values in others for value in values.values())


def test_a_name_stays_inside_the_folder():
    names = [file_name(name) for name in ("a-b=1.5", "../x", "..\\x", "\u00e9" * 200)]
    assert names[0] == "a-b=1.5"
    assert len(set(names)) == 4
    assert all(Path(n).name == n and n[0] != "." and len(n.encode()) < 200 for n in names)


@pytest.mark.parametrize(
    ("words", "expected"),
    [
        ("", "name a key to search"),
        ("policy.weights.colision=interval(1,9)", "did you mean policy.weights.collision?"),
        ("policy.weights.speed=interval(2,1)", "must go from low to high"),
        ("policy.weights.speed=tag(log,interval(0,1))", "above 0"),
        ("policy.weights.speed=interval(-1,1)", "must be at least 0"),
        ("policy.weights.speed=interval(1)", "expected interval(low, high)"),
        ("tune.space.policy.weights.speed=[1,2]", "expected interval(low, high)"),
        ("tree.steps=interval(8.5,20)", "write int(interval(...))"),
        ("env.noise=interval(0,1)", "only the settings under policy"),
        ("policy.alpha=interval(0.1,1)", "none of the searched keys does anything"),
        ("policy.alpha=interval(0.1,1) KEY", "policy.alpha: does nothing for any policy"),
        ("policy=idm policy.options.hedway=interval(1,2)", "did you mean headway?"),
        ("KEY tune.maximize=progres", "did you mean progress?"),
        ("KEY tune.at_most.collided=5", "such as 0.01 for 1%"),
        ("KEY tune.at_most=0.01", "name the metric"),
        ("KEY tune.trails=4", "did you mean trials?"),
        ("KEY tune.trials=0", "tune.trials: must be at least 1"),
        ("KEY tune.trials=few", "must be a whole number"),
        ("KEY tune.maximize=cost tune.minimize=cost", "name a metric twice"),
        ("KEY -m seed=1,2", "cannot be swept"),
    ],
)
def test_mistakes_are_refused_before_any_work(words, expected, capsys, tmp_path):
    words = words.replace("KEY", "policy.weights.speed=interval(0,1)").split()
    assert main(["tune", *words, f"output={tmp_path}/a"]) == 2
    assert expected in capsys.readouterr().err
    assert not (tmp_path / "a").exists()


def test_a_search_is_not_run_as_an_experiment(capsys):
    assert main(["run", str(EXAMPLES / "tune_policies.yaml")]) == 2
    assert "is a key of `rakempc tune`" in capsys.readouterr().err


def test_across_envs_each_counts_alike_and_a_limit_holds_in_all():
    goal = Goal(minimize=["loss"], at_most={"collided": 0.01}, at_least={"comfortable": 0.5})
    first = [{"loss": 10.0}, {"loss": 400.0}]
    found = [
        {"loss": 5.0, "collided": 0.0, "comfortable": 0.9},
        {"loss": 440.0, "collided": 0.02, "comfortable": 0.6},
    ]
    assert goal.pooled(found, first) == {"loss": 0.8, "collided": 0.02, "comfortable": 0.6}


@pytest.mark.slow
def test_one_setting_is_found_for_several_envs(tmp_path):
    words = ["tune", "-m", "env.duration=2", "policy=cruise_policy.Cruise", "episodes=8"]
    words += [SPEED, "tune.parallel=2", f"output={tmp_path}"]
    across = [*words, "tune.across=env", "env=cut_in,crossing"]
    rakempc(*across, "tune.trials=2", cwd=EXAMPLES)
    rakempc(*across, "tune.trials=4", cwd=EXAMPLES)
    record = Run(tmp_path).manifest["tuning"]
    trials = record["trials"]["cut_in-Cruise"]
    assert len(trials) == 4
    assert record["trials"]["crossing-Cruise"] == trials
    rows = table(tmp_path / "search", "episodes").to_pandas().query("policy == 'Cruise'")
    loss = rows.groupby(["policy.speed", "env"]).loss.mean().unstack()
    best = (loss / loss.loc[10]).mean(axis=1).idxmin()
    chosen = [own["values"] for name, own in record["winners"].items() if "Cruise" in name]
    assert chosen == [{"policy.speed": best}] * 2
    for other in (["env=cut_in,crossing"], ["tune.across=env", "env=cut_in,merge"]):
        assert "studies that share their trials" in rakempc(*words, *other, cwd=EXAMPLES, code=2)
