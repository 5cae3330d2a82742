"""What Hydra's users expect: interpolation, `~key`, `--cfg job` and `--config-dir`."""

import time

import pytest
import yaml
from helpers import config_for

from rakempc.cli import main
from rakempc.driving.episodes.factory import make_envs, make_policy
from rakempc.experiments.config.points import load_points
from rakempc.experiments.data.manifest import config_of
from rakempc.platform.errors import Refusal

OWN = {
    "policy/wary.yaml": "defaults: [cvar]\nweights: {collision: 900}",
    "policy/named.yaml": "defaults: [robust]\nname: other",
    "policy/plain.yaml": "weights: {speed: 2}",
    "policy/seer.yaml": "defaults: [tree]\npredictor: {name: oracle}",
    "policy/typo.yaml": "defaults: [tree]\nwieghts: {speed: 2}",
    "policy/broken.yaml": "a: [",
    "policy/idm.yaml": "defaults: [tree]",
    "env/foggy.yaml": "defaults: [merge]\nnoise: 4",
    "env/empty.yaml": "story: stories/empty.yaml\nduration: 3",
    "stories/empty.yaml": "road: {speed_limit: 9}\nego: {speed: 5}",
    "tree/short.yaml": "defaults: [default]\nsteps: 8",
    "experiment/mine.yaml": "# @package _global_\ndefaults:\n- override /env: foggy\nepisodes: 3",
}


@pytest.fixture
def conf(tmp_path):
    folder = tmp_path / "my conf,é"
    for name, text in OWN.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text)
    return folder


def test_interpolation(tmp_path, monkeypatch):
    monkeypatch.setenv("COUNT", "7")
    (tmp_path / "a.yaml").write_text(
        "output: runs/${now:%Y}-${env.name}\nepisodes: ${oc.env:COUNT}\n"
        "env: ${oc.env:WHERE,merge}\npolicy.weights.offset: ${.speed}\n"
        "label: ${now:%f}\nsweep: {policy.weights.speed: [2, 3]}"
    )
    first, second = (point.config for point in load_points([str(tmp_path / "a.yaml")]))
    assert (first.output, first.episodes) == (f"runs/{time.strftime('%Y')}-merge", 7)
    assert (first.policy.weights.offset, second.policy.weights.offset) == (2, 3)
    assert first.label == second.label != config_for("label=${now:%f}").label


def test_text_that_looks_like_an_interpolation_can_be_escaped_and_stored():
    (point,) = load_points(["policy=a.B", r"policy.options.x='\${y}'", r"label=\${z}"])
    assert (point.config.label, point.config.policy.options) == ("${z}", {"x": "${y}"})
    assert config_of({"config": point.identity}).policy.options == {"x": "${y}"}


@pytest.mark.parametrize(
    ("words", "expected"),
    [
        ("output=${nope}", "output: Interpolation key 'nope' not found"),
        ("output=${oc.env:NOT_SET_HERE}", "NOT_SET_HERE' not found"),
        ("output=${", "output: '${' has a broken"),
        ("label=${label}", "label: "),
        ("episodes=${env.name}", "episodes: "),
        ("tree.horizon=${seed}", "tree.horizon: must be above 0"),
        ("output=${env.name} env=merge,crossing", "output: is the same for a whole run"),
        ("~env.nosie", "~env.nosie: unknown key for env=cut_in; did you mean env.noise?"),
        ("~sweep.env", "nothing sets it"),
        ("experiment=quick ~episodes=3", "its value is 300, not 3"),
    ],
)
def test_refusals(words, expected):
    with pytest.raises(Refusal) as refusal:
        load_points(words.split(), multirun=True)
    assert expected in str(refusal.value)
    assert "\n" not in str(refusal.value)


def test_a_tilde_removes_what_a_file_or_an_option_set():
    points = load_points(["experiment=quick", "~sweep.env", "~episodes=300", "~report"])
    assert [(p.config.episodes, p.config.report) for p in points] == [(100, False)] * 2
    assert len(load_points(["experiment=quick", "~sweep"])) == 1
    assert config_for("env=highway_merge", "~env.speed_limit").env.speed_limit is None
    assert not config_for("policy.terms.a=b.C", "~policy.terms.a").policy.terms


@pytest.mark.parametrize(
    "words",
    [
        "env=highway policy=cvar tree=n128 label=${env.name}",
        "experiment=scaling",
        "-m policy=tree,robust policy.weights.speed=2 policy.terms.a=b.C policy.terms.a.gap=1,2",
        "policy=a.B policy.vehicle=3",
    ],
)
def test_the_printed_config_is_the_same_experiment(words, capsys, tmp_path):
    assert main(["run", "--cfg", "job", *words.split()]) == 0
    (tmp_path / "a.yaml").write_text(capsys.readouterr().out)
    typed = load_points([word for word in words.split() if word != "-m"], multirun=True)
    assert [p.config for p in load_points([str(tmp_path / "a.yaml")])] == [p.config for p in typed]


def test_the_printed_config_is_resolved_on_request(capsys):
    for flags, label in (([], "${env.name}"), (["--resolve"], "cut_in")):
        assert main(["run", "label=${env.name}", "--cfg", "job", *flags]) == 0
        assert yaml.safe_load(capsys.readouterr().out)["label"] == label


def test_a_users_own_options(conf):
    words = ["experiment=mine", "tree=short", "policy=tree,wary,named,plain,seer"]
    points = load_points(words, True, conf)
    names = ["tree", "wary", "other", "plain", "seer-oracle"]
    assert [point.name for point in points] == [f"foggy-{name}" for name in names]
    assert [make_policy(p.config).kind for p in points] == [
        "tree",
        "cvar",
        "robust",
        "tree",
        "tree",
    ]
    config = config_of({"config": points[1].identity})
    assert (config.policy.weights.collision, config.tree.steps, config.env.noise) == (900, 8, 4)
    assert (points[1].episodes, make_envs(config, 1).story) == (3, "merge")
    (point,) = load_points(["env=empty"], False, conf)
    assert (point.name, make_envs(point.config, 1).steps) == ("empty-tree", 15)


@pytest.mark.parametrize(
    ("word", "expected"),
    [
        ("policy=typo", "wieghts"),
        ("policy=broken", "policy/broken.yaml: "),
        ("policy=idm", "rename it"),
        ("policy=wery", "did you mean wary?"),
    ],
)
def test_mistakes_in_a_config_dir(word, expected, conf, capsys):
    assert main(["run", "--config-dir", str(conf), word, "--dry-run"]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert expected in line
