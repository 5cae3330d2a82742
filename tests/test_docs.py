"""The manual's samples and the examples run as they are written."""

import re
import shlex
import sys

import pytest
from helpers import ROOT, episodes, rakempc, table

from rakempc.driving.columns import EPISODES, RECORDINGS, STEPS
from rakempc.experiments.config.points import load_points
from rakempc.gym import columns as any_env

PAGES = sorted((ROOT / "docs").glob("*.md"))
WALKTHROUGH = ROOT / "docs" / "your-own-predictor.md"


def samples(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.DOTALL)


def python(*arguments, cwd):
    return rakempc(*arguments, program=[sys.executable], cwd=cwd)


def follow(page, folder):
    for line in "".join(samples(page, "sh")).splitlines():
        rakempc(*shlex.split(line)[1:], cwd=folder)


@pytest.fixture(scope="module")
def first_experiment(tmp_path_factory):
    folder, page = tmp_path_factory.mktemp("docs"), ROOT / "docs" / "first-experiment.md"
    (folder / "first.yaml").write_text(samples(page, "yaml")[0])
    follow(page, folder)
    return folder


@pytest.mark.slow
def test_from_a_predictor_to_a_paired_comparison(tmp_path):
    (tmp_path / "steady.py").write_text(samples(WALKTHROUGH, "py")[0])
    (tmp_path / "compare.yaml").write_text(samples(WALKTHROUGH, "yaml")[0])
    follow(WALKTHROUGH, tmp_path)
    assert "progress" in python("-c", samples(WALKTHROUGH, "python")[0], cwd=tmp_path)
    assert table(tmp_path / "runs" / "predictors", "episodes")["error"].null_count == 48


@pytest.mark.parametrize(("page", "k"), [("stories", 0), ("stories", 1), ("traffic", 0)])
def test_the_sample_stories_play(page, k, tmp_path):
    (tmp_path / "a.yaml").write_text(samples(ROOT / "docs" / f"{page}.md", "yaml")[k])
    metrics = episodes(range(8), f"env={tmp_path}/a.yaml", "policy=idm")[1]
    assert not metrics["off_road"].any()
    assert metrics["progress"].max() > 80


@pytest.mark.xdist_group("runs")  # which share one compile through the cache
@pytest.mark.parametrize(
    "page", [p for p in PAGES if samples(p, "python") and p != WALKTHROUGH], ids=lambda p: p.stem
)
@pytest.mark.slow
def test_python_samples(page, first_experiment):
    assert "Traceback" not in python("-c", "\n".join(samples(page, "python")), cwd=first_experiment)


def test_the_commands_of_the_examples_page_are_accepted(monkeypatch):
    monkeypatch.chdir(ROOT / "examples")
    monkeypatch.syspath_prepend(ROOT / "examples")
    text = (ROOT / "docs" / "examples.md").read_text()
    for command in re.findall(r"`rakempc run ([^`]*)`", text):
        words = [word for word in command.split() if word != "-m"]
        assert "FOLDER" in command or load_points(words, multirun=True)
    files = [path.stem for path in (ROOT / "examples").glob("*.*")]
    assert [name for name in files if name not in text] == ["blocking_driver"]  # a story names it


def test_the_sample_file_is_a_sweep(tmp_path):
    (tmp_path / "a.yaml").write_text(samples(ROOT / "docs" / "configuration.md", "yaml")[0])
    assert len(load_points([str(tmp_path / "a.yaml")])) == 6


def test_every_column_is_documented_and_every_link_leads_somewhere():
    text = (ROOT / "docs" / "data.md").read_text()
    columns = EPISODES.names + STEPS.names + RECORDINGS.names
    assert not [name for name in columns if f"`{name}`" not in text]
    text += (ROOT / "docs" / "any-env.md").read_text()
    columns = any_env.EPISODES.names + any_env.STEPS.names + list(any_env.METRICS)
    assert not [name for name in columns if f"`{name}`" not in text]
    for page in [ROOT / "README.md", *PAGES]:
        for target in re.findall(r"\]\(([^)#:]+)[)#]", page.read_text()):
            assert (page.parent / target).exists(), (page, target)


@pytest.mark.parametrize("name", ["battery", "paper_driving"])
@pytest.mark.slow
def test_examples(name, tmp_path):
    assert "met the tolerance" in python(ROOT / "examples" / f"{name}.py", cwd=tmp_path)


@pytest.mark.slow
def test_a_planner_drives_in_a_simulator_that_is_not_ours(tmp_path):
    said = python(ROOT / "examples" / "own_loop.py", 60_000, cwd=tmp_path)  # never binds
    assert float(re.search(r"(\d+) m in \d+ steps, with no collision", said)[1]) > 400


@pytest.mark.slow
def test_the_readmes_samples(tmp_path):
    commands = "".join(samples(ROOT / "README.md", "sh")).splitlines()
    for line in (line for line in commands if line.startswith("rakempc")):
        written = rakempc(*shlex.split(line, comments=True)[1:], cwd=tmp_path)
        assert "run: " in written or (tmp_path / written.split()[-1]).stat().st_size > 1000
    assert "CONVERGED" in python("-c", *samples(ROOT / "README.md", "python"), cwd=tmp_path)


@pytest.mark.slow
def test_the_example_recovers_its_weights(tmp_path):
    said = python(ROOT / "examples" / "learn_costs.py", cwd=tmp_path)
    true, recovered = ([*map(float, row.split())] for row in re.findall(r"\[(.*)\]", said))
    assert recovered == pytest.approx(true, rel=0.05)  # the demonstrations are noisy
