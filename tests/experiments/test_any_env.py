"""Gymnasium envs that are no cars, against loops written by hand."""

import re
import shutil
import sys
from itertools import chain

import any_env
import gymnasium
import numpy as np
import pyarrow.parquet as pq
import pytest
from browsing import LAPTOP, PHONE, chromium, needs_chromium, opened
from helpers import ROOT, rakempc, table

from rakempc.cli import main
from rakempc.experiments.analysis.statistics import paired, summary
from rakempc.experiments.config.points import load_points
from rakempc.experiments.data.manifest import config_of, extended
from rakempc.experiments.data.results import Run
from rakempc.experiments.data.schemas import Columns
from rakempc.experiments.running.chunk import Chunk, Destination
from rakempc.experiments.running.preflight import preflight
from rakempc.experiments.running.worker import Worker
from rakempc.gym import plans
from rakempc.gym.policies import make_policy
from rakempc.platform.actor import Watchdog

DRIFT = ["env=any_env.Drift", "policy=any_env.Gain"]
TIMED = ["solve_ms", "batch", "point", "env"]


def result(*words, seeds=range(5)):
    """What an actor makes of these episodes."""
    points, watchdog = load_points(list(words)), Watchdog(3600)
    columns = Columns.of(extended(None, points, preflight(points)))
    chunk = Chunk(
        points[0].config, list(seeds), {"point": "p"}, [], 0, True, None, Destination(None, columns)
    )
    try:
        return Worker(watchdog, None)(chunk)
    finally:
        watchdog.rest()


def by_hand(env, seed, act):
    seen, rows, is_over = env.reset(seed=seed)[0], [], False
    while not is_over:
        before, action = np.array(seen), act(seen)
        seen, reward, terminated, truncated, _ = env.step(action)
        rows.append((before.tolist(), np.array(action).tolist(), reward, terminated, truncated))
        is_over = terminated or truncated
    return rows


def gain(seen, by=0.5):
    return np.clip(-by * seen[:1], -1, 1).astype(np.float32)


def assert_logged(found, expected):
    columns = found.steps.select(["observation", "action", "reward", "terminated", "truncated"])
    assert [tuple(row.values()) for row in columns.to_pylist()] == [*chain(*expected)]
    sums = [sum(row[2] for row in rows) for rows in expected]
    assert found.episodes["return"].to_pylist() == pytest.approx(sums, rel=1e-14)
    assert found.episodes["terminated"].to_pylist() == [rows[-1][3] for rows in expected]


@pytest.mark.parametrize(
    "env",
    [
        "env=any_env.Drift",
        "env=any_env.Drift cluster.batch=2",
        *(f"env=any_env.vector env.mode={mode}" for mode in ("NextStep", "SameStep", "Disabled")),
        "env=any_env.vector env.count=1",
    ],
)
def test_episodes_follow_gymnasium(env):
    seeds = [3, 0, 9, 4, 17, 6, 2]
    found = result(*env.split(), "policy=any_env.Gain", "policy.gain=0.1", seeds=seeds)
    expected = [by_hand(any_env.Drift(), seed, lambda seen: gain(seen, 0.1)) for seed in seeds]
    assert len({rows[-1][3] for rows in expected}) == 2
    assert_logged(found, expected)


@pytest.mark.parametrize(
    "env",
    [
        "env=Pendulum-v1",
        "env._target_=Pendulum-v1",
        "env.id=Pendulum-v1",
        "env.options.id=Pendulum-v1 env._target_=gymnasium.make",
        "env=any_env.by_name",
    ],
)
def test_a_registered_id(env):
    found = result(*env.split(), "policy=any_env.Gain", seeds=[4])
    assert_logged(found, [by_hand(gymnasium.make("Pendulum-v1"), 4, gain)])


def test_a_discrete_action():
    expected = [
        by_hand(gymnasium.make("CartPole-v1"), k, lambda s: int(s[2] > 0)) for k in range(5)
    ]
    assert_logged(result("env=CartPole-v1", "policy=any_env.Balance"), expected)


def test_a_vector_env_with_one_generator_still_gives_each_seed_its_episode():
    words = [
        "env=gymnasium.make_vec",
        "env.id=CartPole-v1",
        "env.num_envs=4",
        "policy=any_env.Balance",
    ]
    together, alone = (result(*words, seeds=s).steps.drop_columns(TIMED) for s in ([1, 5, 2], [5]))
    assert alone.equals(together.filter(together["seed"].to_numpy() == 5))
    assert len(alone) > 20


def test_nested_spaces_and_a_limit_on_the_steps():
    words = "env=any_env.Nested policy=any_env.Constant policy.action=[0.5,-1,2] max_steps=3"
    found = result(*words.split(), seeds=[0])
    first, _, last = found.steps.to_pylist()
    assert (first["observation.level"], first["observation.mode"]) == ([0, 1, 2, 3], -1)
    assert (last["action.flow"], last["action.gear"], last["observation.mode"]) == ([0.5, -1], 2, 1)
    assert (last["truncated"], found.episodes["return"][0].as_py()) == (True, 6)


def test_an_action_that_leaves_its_space_later_is_an_error():
    with pytest.raises(ValueError, match=r"the action \S+ is outside Box"):
        result(*DRIFT, "policy.gain=1.5", "policy.most=9", seeds=range(20))


def test_a_vector_env_of_scenes_is_driven_like_a_single_one():
    words = ["policy=idm", "env.duration=1", "env.id=rakempc/Merge-v0"]
    single = result(*words).steps.drop_columns(TIMED)
    vector = result(*words, "env=gymnasium.make_vec", "env.num_envs=2").steps
    assert vector.drop_columns(TIMED).equals(single)
    assert single["x"].equals(result("env=merge", *words[:2]).steps["x"])


@pytest.mark.parametrize(
    ("words", "expected"),
    [
        ("env=Pendulum-v1 policy=tree", "policy: tree needs an env that observes Scenes"),
        ("env=Pendlum-v1", "Did you mean: `Pendulum`?"),
        ("env=any_env.broken", "env: broken cannot be built: OSError: no licence"),
        ("env=any_env.shared", "the same env each time"),
        ("env=time.time", "it gives a float, which has no `reset`"),
        ("env.lenght=3", "env.options.lenght: unknown option; did you mean length?"),
        ("env=any_env.Changed env.fault=text", "observation is a Text"),
        (
            "env=any_env.Changed env.fault=shape",
            "observation has shape (1,), but its space has (3,)",
        ),
        ("env=any_env.Changed env.fault=old", "step must return 5 values, but gives 4"),
        ("env=any_env.Changed env.fault=nan", "reward is nan"),
        ("policy=time.time", "which has no method `reset`"),
        ("policy=any_env.Constant policy.action=[1,1]", "the action has shape (2, 2)"),
        ("policy=any_env.Constant policy.action=7", "the action 7 is outside Box"),
        ("policy=any_env.Constant policy.action=nan", "the action is not finite"),
        (
            "env=CartPole-v1 policy=any_env.Constant policy.action=0.5",
            "0.5 is no value of Discrete",
        ),
        ("env=CartPole-v1 policy=any_env.planner", "RecedingHorizon(..., action=function)"),
        ("policy=any_env.planner policy.controls=2", "its problem has 2 control(s)"),
        ("policy=any_env.planner policy.most=3", "control_bounds, the action -3 is outside"),
        ("policy=any_env.planner policy.rows=1", "params['push'] has shape (6,), expected 7 rows"),
        ("policy.alpha=0.2", "policy.options.alpha: unknown option"),
        ("solver.backend=xla", "solver.backend: only a RecedingHorizon"),
        ("tree.horizon=3", "tree.horizon: unknown key for env=Drift"),
        ("sampling=importance", "sampling: is a setting of driving"),
        ("-m env=cut_in,any_env.Drift", "some observe Scenes and some do not"),
        (
            "-m env=any_env.Drift,CartPole-v1 policy.gain=0",
            "the action of CartPole-v1 is of type int",
        ),
        ("env=cut_in domain=gym", "domain: gym needs an env of your own"),
        ("metrics.a=any_env.top_speed", "metrics.a: steps/ has no column 'speed'"),
        ("metrics.a=any_env.always_fails", "ValueError: no good"),
        ("metrics.a=any_env.every_reward", "a finite number or a bool, not an array"),
        ("metrics.a=nowhere.f", "cannot import nowhere.f"),
        ("metrics.Return=any_env.peak", "that name is taken"),
        ("metrics.a.unit=m", "metrics.a: name a function"),
        ("metrics.a=any_env.peak metrics.a.better=less", "metrics.a.better: unknown name"),
        ("metrics.a=any_env.peak metrics.a.beter=lower", "did you mean metrics.a.better?"),
        ("-m metrics.a=any_env.peak,any_env.picky", "cannot be swept"),
    ],
)
def test_what_does_not_fit_is_refused_before_any_work(words, expected, capsys, tmp_path):
    assert main(["run", *DRIFT, *words.split(), f"output={tmp_path}/run"]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert expected in line
    assert not list(tmp_path.iterdir())


def test_the_runs_solver_keys_outrank_the_policys_own():
    def solver(*words):
        (point,) = load_points(["env=any_env.Drift", "policy=any_env.planner", *words])
        assert config_of({"config": point.identity}) == point.config
        found = make_policy(point.config).solver
        return found.settings.tolerance, found.settings.max_iterations, found.method, found.backend

    assert solver() == (1e-8, 500, "sequential", "auto")
    assert solver("solver.max_iterations=7", "solver.backend=xla") == (1e-8, 7, "sequential", "xla")
    assert solver("solver=realtime", "solver.method=rake_compress")[:3] == (
        1e-4,
        80,
        "rake_compress",
    )


def test_the_printed_config_is_the_same_experiment(capsys, tmp_path):
    words = ["env=Pendulum-v1", "policy=any_env.planner", "metrics.a=any_env.peak", "max_steps=9"]
    assert main(["run", "--cfg", "job", *words]) == 0
    (tmp_path / "a.yaml").write_text(text := capsys.readouterr().out)
    assert "collision" not in text
    assert load_points([str(tmp_path / "a.yaml")])[0].config == load_points(words)[0].config


def test_metrics_get_each_episodes_own_steps_and_a_failure_loses_nothing():
    found = result(*DRIFT, *(f"metrics.{name}=any_env.{name}" for name in ("peak", "picky")))
    expected = [by_hand(any_env.Drift(), seed, gain) for seed in range(5)]
    peaks = [max(abs(row[0][0]) for row in rows) for rows in expected]
    assert found.episodes["peak"].to_pylist() == peaks
    assert found.episodes["picky"].to_pylist() == [1, None, 1, None, 1]
    assert "metrics.picky has no value where it raised ZeroDivisionError" in found.warnings[0]


SWEEP = ["run", "-m", *DRIFT, "policy.gain=0.9,0.1", "env.breaks=[3]", "cluster.retries=0"]
PEAK = ["metrics.peak=any_env.peak", "metrics.peak.better=lower", "metrics.peak.unit=<i>m"]


@pytest.mark.slow
def test_a_sweep_is_extended_gains_metrics_and_is_reported(tmp_path, capsys):
    rakempc(*SWEEP, "episodes=10", f"output={tmp_path}", code=1)
    more = [*SWEEP, *PEAK, "metrics.escapes=any_env.escapes", f"output={tmp_path}"]
    assert "Point less baseline" in rakempc(*more, "episodes=40", "report=true", code=1)
    rows = table(tmp_path, "episodes").to_pandas().set_index(["policy.gain", "seed"]).sort_index()
    assert len(rows) == 80
    assert len({str(pq.read_schema(file).names) for file in (tmp_path / "episodes").iterdir()}) == 1
    assert rows.error.dropna().index.tolist() == [(0.1, 3), (0.9, 3)]
    for (by, seed), row in rows[rows.error.isna()].iterrows():
        steps = by_hand(any_env.Drift(), seed, lambda seen, by=by: gain(seen, by))
        assert (row.peak, row.escapes) == (max(abs(s[0][0]) for s in steps), steps[-1][3])

    run = Run(tmp_path)
    assert (run.metrics["escapes"].kind, run.metrics["peak"].kind) == ("rate", "mean")
    for name, worst in (("return", rows["return"].min()), ("peak", rows.peak.max())):
        means = rows[name].fillna(worst).groupby("policy.gain").mean()
        assert summary(run, [name])["estimate"].to_pylist() == pytest.approx(means[::-1].tolist())
    found = {row["metric"]: row for row in paired(run).to_pylist()}
    assert found["peak"]["high"] < 0 > found["escapes"]["high"]

    (tmp_path / "report.html").unlink()
    blind = "import sys; sys.modules['any_env'] = None; import rakempc.cli as c; sys.exit(c.main())"
    rakempc("-c", blind, "report", tmp_path, program=[sys.executable])
    page = (tmp_path / "report.html").read_text()
    assert re.search(r"<b>Gain-policy.gain=0.9</b>: [\d.]+ &lt;i&gt;m lower", page)
    assert "&lt;b&gt;valve" in page
    words = re.sub(r"[\w+/=]{200,}", "", page).lower()
    assert not re.findall(r"\bcars?\b|vehicle|colli[ds]|road|lane\b|driv|highway|\bego\b", words)

    for other in ([*SWEEP, "metrics.peak=any_env.picky"], ["run", "policy=idm"]):
        assert main([*other, f"output={tmp_path}"]) == 2
    assert re.search("another name\n.*holds a gym run", capsys.readouterr().err)


@pytest.mark.slow
def test_a_metric_joins_a_released_driving_folder_and_its_verdict(tmp_path):
    folder = shutil.copytree(ROOT / "tests" / "data" / "format1", tmp_path / "run")
    words = ["policy=idm", "env=crossing", "env.duration=1", "env.noise=0,1", "episodes=3"]
    rakempc("run", "-m", *words, "metrics.top=any_env.top_speed", "report=true", f"output={folder}")
    steps = table(folder, "steps").to_pandas().groupby(["point", "seed"])
    rows = table(folder, "episodes").to_pandas().set_index(["point", "seed"]).sort_index()
    assert rows.top.tolist() == steps.speed.max().tolist()
    assert rows["return"].dropna().tolist() == pytest.approx(rows.progress[2::3].tolist())
    assert "<th>comfort</th><th>top</th>" in (folder / "report.html").read_text()


@pytest.mark.slow
def test_a_search_from_python_with_an_id_and_a_metric_of_its_own(tmp_path):
    code = """
import any_env, gymnasium, rakempc, sys
gymnasium.register("Drift-v0", lambda: any_env.Drift(), max_episode_steps=8)
metrics = {"peak": any_env.peak, "effort": lambda s: abs(s["action"]).mean(), "a": lambda s: True}
search = {"space.policy.gain": "interval(0,1)", "minimize": "peak", "at_most.effort": 0.3}
given = {"env": "Drift-v0", "policy": any_env.Gain, "metrics": metrics, "episodes": 60}
run = rakempc.tune(given | {"tune": search | {"trials": 16}, "output": sys.argv[1], "report": True})
rakempc.print_summary(run)
"""
    assert "effort at most 0.3" in rakempc("-c", code, tmp_path, program=[sys.executable])
    trials = table(tmp_path / "search", "episodes").to_pandas().groupby("policy.gain")
    means = trials[["peak", "effort"]].mean()
    assert means.effort[means.peak.idxmin()] > 0.3
    (winner,) = table(tmp_path, "episodes")["policy.gain"].unique().to_pylist()
    assert winner == means[means.effort <= 0.3].peak.idxmin()


@pytest.fixture(scope="module")
def planned(tmp_path_factory):
    folder = tmp_path_factory.mktemp("planned")
    words = ["env=any_env.Drift", "policy=any_env.planner", "policy.effort=0.1,4", "episodes=9"]
    rakempc("run", "-m", *words, "cluster.actors=1", "report=true", f"output={folder}")
    return folder


@pytest.mark.slow
@pytest.mark.xdist_group("planned")
def test_a_receding_horizon_gives_the_riccati_controls_and_shares_its_compile(planned):
    steps, episodes = (table(planned, name).to_pandas() for name in ("steps", "episodes"))
    x, u = (np.concatenate(steps[name]) for name in ("observation", "action"))
    effort = steps["policy.effort"].to_numpy()
    to_go = 1 + effort / (1 + effort)
    is_free = abs(x) < 0.9
    np.testing.assert_allclose(u[is_free], (-to_go / (effort + to_go) * x)[is_free], atol=1e-6)
    assert (steps.converged.all(), steps.fallback.any(), steps.iterations.min() > 0) == (1, 0, 1)
    assert set(zip(episodes.nodes, episodes.backend, strict=True)) == {(7, "native")}
    assert episodes.compiles.sum() <= 1 <= episodes.cache_hits.sum()
    for _, own in episodes.groupby("point"):
        assert set(own.seed[own.recording.notna()]) == {0, own.seed[own["return"].idxmin()]}
    for row in table(planned, "recordings").to_pylist():
        (step,) = steps.query(
            "point == @row['point'] & seed == @row['seed'] & step == @row['step']"
        ).index
        assert [*row["tree"][0]["x"], *row["tree"][0]["u"]] == pytest.approx(
            [x[step], u[step]], abs=1e-6
        )


@pytest.mark.slow
@pytest.mark.xdist_group("planned")
@needs_chromium
def test_the_report_and_a_replay_show_the_tree_in_a_browser(planned, tmp_path):
    point, replay = "Drift-planner-policy.effort=4", tmp_path / "a.html"
    assert main(["replay", str(planned), point, "5", "-o", str(tmp_path / "a.gif")]) == 2
    strip = ["--step", "1", "3", "-o", str(tmp_path / "a.svg")]
    assert main(["replay", str(planned), point, "5", *strip]) == 0
    assert "state x[0]" in (tmp_path / "a.svg").read_text()
    both = [point, "5", "--against", "Drift-planner-policy.effort=0.1"]
    assert "warning" not in rakempc("replay", planned, *both, "-o", replay)
    with chromium() as browser:
        for file, episodes, screen in ((replay, 2, LAPTOP), (planned / "report.html", 1, PHONE)):
            with opened(browser, file, screen) as page:
                page.locator("input").fill("1")
                assert page.get_by_text("The tree planned at step 1").count() == episodes
                assert page.locator(".planned .branch").count() == episodes * 2 * 6
        with opened(browser, planned / "report.html") as page:
            page.locator("select").select_option(index=1)
            page.get_by_role("heading", name=f"{point}, seed 0").wait_for()
            assert page.get_by_alt_text("observations, actions and reward").is_visible()


@pytest.mark.slow
@pytest.mark.xdist_group("planned")
def test_failed_solves_fall_back_and_many_plans_are_thinned(monkeypatch):
    words = ["env=any_env.Drift", "policy=any_env.planner", "env.push=0.1"]
    found = result(*words, "solver.max_iterations=1", seeds=[0, 1])
    assert set(found.steps["fallback_to"].to_pylist()) == {"default"}
    assert found.episodes["fallbacks"].to_pylist() == [12, 12]
    assert found.recordings["tree"].to_pylist() == [[], []]
    monkeypatch.setattr(plans, "_MOST_BYTES", 700)
    assert result(*words, seeds=[0]).recordings["step"].to_pylist() == [0, 4, 8]
    switched = result("env=CartPole-v1", "policy=any_env.planner", "policy.switch=true").steps
    assert switched["action"].to_pylist() == [x[0] < 0 for x in switched["observation"].to_pylist()]


@pytest.mark.slow
def test_the_comb_is_within_half_a_percent_of_dynamic_programming(tmp_path):
    rakempc(ROOT / "examples" / "battery_market.py", program=[sys.executable], cwd=tmp_path)
    run = Run(tmp_path / "runs" / "battery")
    over_mean, over_optimum = paired(run).to_pylist()
    assert over_mean["low"] > 0
    assert over_optimum["low"] > -0.005 * summary(run, ["return"])["estimate"][2].as_py()


@pytest.mark.slow
def test_the_pendulum_stays_up_on_a_hundred_seeds(tmp_path):
    words = ["env=Pendulum-v1", "policy=pendulum.swing", "metrics.up=pendulum.stays_up"]
    rakempc("run", *words, "cluster.actors=1", f"output={tmp_path}", cwd=ROOT / "examples")
    assert table(tmp_path, "episodes")["up"].to_pylist() == [True] * 100
    last = table(tmp_path, "steps").to_pandas().query("step >= 150")
    assert np.stack(last.observation)[:, 0].min() > 0.996


@pytest.mark.slow
def test_the_reactor_example_gives_do_mpcs_controls(monkeypatch):
    from rakempc.bench.reactor_case import CONTROL_SCALE, DoMpc

    monkeypatch.syspath_prepend(ROOT / "examples")
    steps, peer = (
        result("env=reactor.Tank", "policy=reactor.robust", seeds=[0]).steps,
        DoMpc(tol=1e-12),
    )
    for row in steps[:25].to_pylist():
        gap = (peer.act(np.array(row["observation"])) - row["action"]) / CONTROL_SCALE
        assert abs(gap).max() < 1e-5
