"""`rakempc train`, the predictor that it writes, and how any predictor is scored."""

import io
import sys
import zipfile

import numpy as np
import pytest
from helpers import finish, rakempc, started, table
from scipy import stats

from rakempc import Refusal, Run
from rakempc.cli import main
from rakempc.driving.episodes import prediction_scores
from rakempc.driving.episodes.closed_loop import drive
from rakempc.driving.training.samples import recorded, samples_in
from rakempc.driving.training.train import train
from rakempc.envs.stories.simulator import TrafficVectorEnv
from rakempc.experiments.config.points import load_points
from rakempc.experiments.report.page import render
from rakempc.mpc import TreePolicy
from rakempc.mpc.predict.learned import LearnedPredictor, weights
from rakempc.mpc.predict.learned.network import LAYERS

pytestmark = pytest.mark.xdist_group("learning")
slow = pytest.mark.slow
BLANK = {name: np.zeros((inputs + 1, outputs)) for name, (inputs, outputs) in LAYERS.items()}
SCRIPT = """
import sys
from rakempc.driving.training.train import train
found = train(*sys.argv[1:], steps=1500)
print(found.nearest_error, found.steady_error)
"""
FROM_PYTHON = sys.executable, "-c", SCRIPT


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    folder = tmp_path_factory.mktemp("learning")
    rakempc("run", "episodes=192", "record=all", f"output={folder}/run")
    return folder, rakempc("train", folder / "run", "-o", folder / "net.npz", "--steps", 1500)


@slow
def test_it_learns_on_some_episodes_and_is_judged_on_others(trained):
    folder, output = trained
    assert "held-out log likelihood" in output
    assert "On 24 held-out episodes of 192" in output
    # Like the command, without this process's compiler flags: they change how the fit rounds.
    with started(folder / "run", folder / "again.npz", program=FROM_PYTHON) as process:
        nearest_error, steady_error = map(float, finish(process).split()[-2:])
    assert nearest_error < 0.7 * steady_error
    first, second = (weights.read(folder / name) for name in ("net.npz", "again.npz"))
    np.testing.assert_allclose(first["changes"], second["changes"], atol=0.05)


@slow
def test_samples_hold_where_each_one_went_in_its_own_frame(trained):
    run = Run(trained[0] / "run")
    first = next(samples_in(run, recorded(run)[:1], np.random.default_rng(0), lambda: None))
    # In its first second, nobody has yet done anything.
    np.testing.assert_allclose(first.moved[:3, 0, 1], 0.4 * first.speed[:3], atol=0.25)
    assert abs(first.moved[:3, 1, 1]).max() < 0.25
    assert first.is_known[0].all()
    assert first.is_known[-1].sum() == 1


@slow
def test_it_drives_and_every_predictor_is_scored_in_the_report(trained):
    folder = trained[0]
    words = "policy.predictor=intents,learned,oracle", f"policy.predictor.path={folder}/net.npz"
    rakempc("run", "-m", *words, "episodes=48", "seed=1000", "record=none", f"output={folder}/both")
    rows = table(folder / "both", "episodes").to_pandas()
    assert rows.error.isna().all()
    means = rows.groupby("policy.predictor")[[*prediction_scores.SCORES, "collided", "progress"]]
    ours, learned, oracle = (means.mean().loc[name] for name in ("intents", "learned", "oracle"))
    assert oracle.displacement_error < 0.05 < learned.nearest_error < learned.displacement_error
    assert oracle.log_likelihood > max(learned.log_likelihood, ours.log_likelihood)
    assert learned.collided < 0.1
    assert learned.progress > 80
    assert "Brier score" in render(Run(folder / "both"))


@slow
@pytest.mark.parametrize(
    "options",
    [
        {"backend": "cuda-emulated"},
        pytest.param({"backend": "xla"}, marks=pytest.mark.exhaustive),
        pytest.param({"lockstep": True}, marks=pytest.mark.exhaustive),
    ],
    ids=str,
)
def test_it_drives_alike_on_every_back_end(trained, options):
    predictor = LearnedPredictor(trained[0] / "net.npz")
    policies = [TreePolicy(predictor=predictor, **own) for own in ({"backend": "native"}, options)]
    ours, theirs = (
        drive(TrafficVectorEnv(2, "cut_in", 1), p, [0, 1]).states["ego"] for p in policies
    )
    np.testing.assert_allclose(theirs, ours, atol=1e-3)


@slow
def test_a_run_that_cannot_teach_is_refused(tmp_path):
    rakempc("run", "policy=idm", "episodes=1", "record=all", f"output={tmp_path}/one")
    with pytest.raises(Refusal, match="on 1 seed"):
        train(tmp_path / "one", tmp_path / "a.npz")
    rakempc("run", "policy=idm", "episodes=2", "record=none", f"output={tmp_path}/none")
    with pytest.raises(Refusal, match="has no recordings; run it with record=all"):
        train(tmp_path / "none", tmp_path / "a.npz")
    assert not (tmp_path / "a.npz").exists()


class Boom:
    def __reduce__(self):
        return exec, ("raise SystemExit('code ran')",)


def with_first(array):
    file = io.BytesIO()
    np.savez(file, **BLANK | {"first": array, "rakempc_predictor": np.array(1)})
    return file.getvalue()


def without_arrays():
    with zipfile.ZipFile(file := io.BytesIO(), "w"):
        pass
    return file.getvalue()


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (None, "cannot be read: No such file"),
        (b"", "is damaged, or not from `rakempc train`"),
        (weights.as_bytes(BLANK)[:-200], "is damaged"),
        (without_arrays(), "no item named"),
        (with_first(np.array([Boom()])), "Object arrays cannot be loaded"),
        (with_first(np.zeros(3)), r"first holds float64 of \(3,\)"),
        (with_first(BLANK["first"] + np.nan), "first holds NaN"),
        (with_first(np.zeros(10**6)), "is damaged"),
    ],
    ids=range(8),
)
def test_the_file_is_data_and_a_bad_one_is_named(tmp_path, content, message):
    if content is not None:
        (tmp_path / "net.npz").write_bytes(content)
    with pytest.raises(ValueError, match=f"net.npz .*{message}|net.npz {message}"):
        LearnedPredictor(tmp_path / "net.npz")


def test_the_path_is_needed_and_tried_before_any_work(tmp_path, capsys):
    with pytest.raises(Refusal, match=r"policy\.predictor\.path: is needed"):
        load_points(["policy.predictor=learned"])
    words = ["policy.predictor=learned", f"policy.predictor.path={tmp_path}/gone.npz"]
    assert main(["run", *words, "--dry-run"]) == 2
    assert "gone.npz cannot be read" in capsys.readouterr().err


def test_the_scores_are_what_they_say():
    """The truth is one of two futures, drawn with known odds, plus noise of the assumed spread."""
    rng, count, spread = np.random.default_rng(0), 4000, 0.5 * np.arange(1, 4)[:, None]
    places = np.zeros((count, 2, 3, 2))
    places[:, 1, :, 0] = 30
    truth = places[np.arange(count), 1 * (rng.random(count) < 0.3)] + spread * rng.standard_normal(
        (count, 3, 2)
    )
    right, rash = (
        prediction_scores.scores(places, np.tile(odds, (count, 1)), truth)
        for odds in ([0.7, 0.3], [0.95, 0.05])
    )
    densities = stats.norm.pdf(truth[:, None], places, spread).prod((2, 3))
    np.testing.assert_allclose(right[2], np.log(densities @ [0.7, 0.3]))
    np.testing.assert_allclose(right[0], np.linalg.norm(truth, axis=-1).mean(1))
    assert right[1].mean() == pytest.approx(np.sqrt(np.pi / 2), abs=0.02)
    assert right[3:].mean(1) == pytest.approx([0.21, 0], abs=0.02)
    assert rash[3:].mean(1) == pytest.approx([0.2725, 0.25], abs=0.02)
    assert rash[2].mean() < right[2].mean()
