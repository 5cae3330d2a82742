"""Importance sampling: unbiased weights, its gain, and runs that use it."""

import json
import re
import shutil

import numpy as np
import pyarrow.compute as pc
import pytest
from helpers import ROOT, TESTS, assert_same_run, rakempc, started, table, wait_for
from scipy.special import ndtr

from rakempc.cli import main
from rakempc.driving.rare_events.fit import Round, fitted
from rakempc.envs.stories import story_of
from rakempc.envs.stories.proposal import Proposal, Tilt
from rakempc.envs.stories.simulator import TrafficVectorEnv
from rakempc.experiments.analysis import statistics
from rakempc.experiments.data.results import Run

pytestmark = pytest.mark.xdist_group("rare")
BARRIER, RATE = TESTS / "data" / "barrier.yaml", 0.00045
WORDS = [f"env={BARRIER}", "env.duration=2", "policy=cruise_policy.Cruise", "sampling=importance"]
COMMAND = ["run", "-m", *WORDS, "policy.speed=10,10.1", "episodes=1500", "cluster.batch=64"]
TILT = Tilt(0.7, [[0.3, 0.7], [0.9, 0.1, 0]], [1, 3], [-1.0, 0.5], [[0.8, 0], [0.3, 0.6]])


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("rare")
    return folder, rakempc(*COMMAND, f"output={folder}", cwd=ROOT / "examples")


def test_weights_undo_any_tilt_and_are_bounded():
    env = TrafficVectorEnv(6000, BARRIER, tilts=[TILT])
    info = env.reset(seed=0)[1]
    weight, near, x = info["weight"], info["truth"]["near"], info["true_states"][:, 0, 0]
    assert 0 < weight.min() <= weight.max() <= 1 / 0.3
    assert near.mean() > 0.5
    assert "never" not in info["truth"]["idle"]
    for values, truth in ((1, 1), (near, 0.1), (x, 75 - 3.975), (near & (x < 30.25), 0.1 / 6)):
        terms = weight * values
        assert abs(terms.mean() - truth) < 3.5 * terms.std() / len(terms) ** 0.5
    assert np.array_equal(env.proposal.weights(env.proposal.draws_of(range(50))), weight[:50])
    with pytest.raises(ValueError, match="cannot be fixed"):
        env.reset(options={"truth": {"near": True}})


def test_the_fit_finds_two_ways_to_fail_among_many_numbers():
    """Each is a corner of its own, with the chance 0.5 * 0.1**3 / 6, and no simulator is needed."""
    numbers = {f"n{k}": [0, 1] for k in range(20)}
    road = {"road": {"speed_limit": 9}, "ego": {"speed": 1}}
    story = story_of({"truths": {"side": 0.5}, "numbers": numbers, **road})

    def margin(draws):
        places = ndtr(draws.scores)
        return np.where(draws.truths[:, 0], places[:, :3].sum(1), 3 - places[:, 2:5].sum(1)) - 0.1

    rounds, tilts = [], []
    for k in range(8):
        proposal = Proposal(story, tilts)
        found = margin(draws := proposal.draws_of(range(10**6 + 250 * k, 10**6 + 250 * (k + 1))))
        rounds.append(Round(proposal, draws, found < 0, np.maximum(found, 0)[:, None]))
        tilts = fitted(story, rounds, 0.8)
    draws = (proposal := Proposal(story, tilts)).draws_of(range(4000))
    terms, rate = proposal.weights(draws) * (margin(draws) < 0), 0.1**3 / 6
    assert abs(terms.mean() - rate) < 3.5 * terms.std() / len(terms) ** 0.5
    assert rate / terms.var() > 100


def test_the_fit_does_not_depend_on_the_signs_that_lapack_picks(monkeypatch):
    story = story_of(
        {"numbers": {"a": [0, 1], "b": [0, 1]}, "road": {"speed_limit": 9}, "ego": {"speed": 1}}
    )
    draws = (proposal := Proposal(story)).draws_of(range(900))
    rounds = [Round(proposal, draws, abs(draws.scores).max(1) > 1.5, abs(draws.scores))]
    here, svd = fitted(story, rounds, 0.8), np.linalg.svd
    monkeypatch.setattr(np.linalg, "svd", lambda *given: [-part for part in svd(*given)])
    assert len(here) > 10
    assert fitted(story, rounds, 0.8) == here


@pytest.mark.slow
def test_a_run_estimates_a_rate_that_is_known_in_closed_form(run):
    folder, output = run
    episodes = table(folder, "episodes").to_pandas()
    slow, fast = (rows.sort_values("seed") for _, rows in episodes.groupby("policy.speed"))
    terms = slow.weight * slow.collided
    assert abs(terms.mean() - RATE) < 3.5 * terms.sem()
    assert RATE / terms.var() > 2 * 20  # the pilot is as large as the run
    assert episodes.weight.max() <= 5
    assert list(slow.weight) == list(fast.weight)
    pilot = table(folder, "pilot")
    assert len(pilot) == len(episodes) == 3000
    assert not set(pilot["seed"].to_pylist()) & set(episodes.seed)
    assert re.search(r"effective[\s\S]*\d+ colliding", output)

    found = statistics.summary(folder, ["collided", "progress"]).to_pylist()
    assert found[0]["estimate"] == pytest.approx(terms.mean())
    assert found[0]["low"] > 0.7 * RATE and found[0]["high_if_trusted"] < 1.3 * RATE  # noqa: PT018
    assert found[0]["high"] > 3 / (0.2 * 1500) / 1.1  # all that its plain draws rule out
    assert found[1]["estimate"] == pytest.approx(20, abs=0.01)
    assert 200 < found[0]["ess"] < 600
    near = statistics.summary(folder, ["collided"], by="near").to_pylist()[1]
    assert near["low"] < 10 * RATE < near["high"]
    assert statistics.paired(folder).to_pylist()[0]["established_if_trusted"]


@pytest.mark.slow
def test_its_report_and_replay_use_the_proposal(run, capsys, monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "examples")
    crash = Run(run[0]).episodes(["point", "seed"], pc.field("collided")).to_pylist()[0]
    assert main(["replay", str(run[0]), crash["point"], str(crash["seed"])]) == 0
    assert "strays" not in capsys.readouterr().err
    assert main(["report", str(run[0])]) == 0
    page = (run[0] / "report.html").read_text()
    assert "effective sample size" in page
    assert "0.04" in page
    assert "too small to trust" not in page


@pytest.mark.slow
def test_a_killed_pilot_resumes_to_the_same_bits_on_one_actor_and_the_run_extends(run, tmp_path):
    words, cwd = [*COMMAND, f"output={tmp_path}", "cluster.actors=1"], ROOT / "examples"
    with started(*words, "cluster.batch=3", cwd=cwd):
        wait_for(lambda: len(list(tmp_path.glob("pilot/part*"))) > 2)
    assert not list(tmp_path.glob("episodes/part*"))
    rakempc(*words, cwd=cwd)
    assert_same_run(tmp_path, run[0])
    proposals = [Run(folder).manifest["proposals"] for folder in (tmp_path, run[0])]
    assert proposals[0] == proposals[1]

    rakempc(*words, "episodes=1600", "policy.speed=10,10.1,9.9", cwd=cwd)
    assert Run(tmp_path).manifest["proposals"] == proposals[0]
    assert (len(table(tmp_path, "pilot")), len(table(tmp_path, "episodes"))) == (3000, 4800)


@pytest.mark.slow
def test_a_small_run_warns_and_an_error_keeps_its_weight(tmp_path):
    (tmp_path / "shy.py").write_text(
        "import numpy as np\nfrom rakempc.mpc import Decision\n"
        "class Shy:\n"
        "    def reset(self, scene): assert (scene.ego[:, 1] < 0.08).all()\n"
        "    def act(self, scene, active): return Decision(np.zeros((len(active), 2)))\n"
    )
    words = [*WORDS, "policy=shy.Shy", "episodes=40", "cluster.retries=0", "output=run"]
    assert "too small to trust" in rakempc("run", *words, cwd=tmp_path, code=1)
    episodes = table(tmp_path / "run", "episodes").sort_by("seed")
    (record,) = Run(tmp_path / "run").manifest["proposals"].values()
    proposal = Proposal(story_of(BARRIER), record["tilts"])
    assert episodes["error"].null_count < 40
    np.testing.assert_array_equal(
        episodes["weight"], proposal.weights(proposal.draws_of(range(40)))
    )


@pytest.mark.parametrize(
    ("words", "expected"),
    [
        ("sampling=importance env=highway", "importance needs a story"),
        ("sampling=importance env=troubled.Troubled", "importance needs a story"),
        ("sampling.pilot=50", "sampling.pilot: needs sampling=importance"),
        ("sampling=importance sampling.pilot=101", "must be at most the 100 episodes"),
        ("sampling=importance sampling.plain_share=0", "must be at least 0.01"),
        ("sampling=importnace", "did you mean importance?"),
        ("sampling.name=mine", "sampling.name: unknown name"),
    ],
)
def test_what_cannot_be_sampled_is_refused(words, expected, capsys):
    assert main(["run", *words.split(), "--dry-run"]) == 2
    assert expected in capsys.readouterr().err


@pytest.mark.slow
def test_a_folder_keeps_its_way_of_sampling_and_a_damaged_proposal_is_named(
    run, tmp_path, capsys, monkeypatch
):
    monkeypatch.syspath_prepend(ROOT / "examples")
    assert main([*COMMAND, "sampling=plain", f"output={run[0]}", "--dry-run"]) == 2
    assert "sampling.name was 'importance'" in capsys.readouterr().err
    folder = shutil.copytree(run[0], tmp_path / "run")
    manifest = json.loads((folder / "_manifest.json").read_text())
    (folder / "_manifest.json").write_text(json.dumps(manifest | {"proposals": {}}))
    assert main(["report", str(folder)]) == 2
    assert "the proposal of" in capsys.readouterr().err
