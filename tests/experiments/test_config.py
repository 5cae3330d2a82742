import os
import subprocess
import sys

import hydra
import pytest
from helpers import config_for

from rakempc.cli import main
from rakempc.driving.episodes.factory import compile_key
from rakempc.experiments.config.groups import GROUPS, options_of
from rakempc.experiments.config.points import load_points
from rakempc.experiments.data.manifest import config_of
from rakempc.experiments.data.results import Run
from rakempc.platform.errors import Refusal

FILE = "# caf\u00e9\nenv: merge\nepisodes: 1000\npolicy:\n  name: cvar\n  alpha: 0.5\n"


def refusal(capsys, *arguments):
    assert main(["run", *map(str, arguments)]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    return line


@pytest.mark.parametrize(
    ("arguments", "expected"),
    [
        ("episods=3", "episods: unknown key; did you mean episodes?"),
        ("+tree.horizn=3", "did you mean tree.horizon?"),
        ("horizon=3", "did you mean tree.horizon?"),
        ("env=cutin", "did you mean cut_in?"),
        ("experiment=branchin", "did you mean branching?"),
        ("solver.method=rake", "did you mean rake_compress?"),
        ("tree.horizon=-1", "tree.horizon: must be above 0"),
        ("tree.steps=-4", "tree.steps: must be at least 2"),
        ("episodes=2.5", "episodes: must be a whole number"),
        ("policy.weights.speed=nan", "policy.weights.speed: must be a finite number"),
        ("policy.weights=3", "policy.weights: must be a mapping"),
        ("policy.model.min_acceleration=-1 policy.model.max_acceleration=-2", "policy.model.m"),
        (
            "policy.model.vehicle_prior=[0.5,0.4,0.3,0]",
            "vehicle_prior: must be 4 probabilities that sum to 1",
        ),
        ("tree.branch_times=[2,1]", "tree.branch_times: must increase"),
        ("tree.max_nodes=1e9", "limit of 100000"),
        ("solver.tolerance=1e-2", "solver.tolerance"),
        ("policy=tree,idm", "add -m"),
        ("-m seed=range(0,1000000000)", "limit of 10000 points"),
        ("-m policy.alpha=0.5,7", "policy.alpha: must be at most"),
        ("-m cluster.device=cpu,gpu", "cannot be swept"),
        ("policy._target_=nowhere.Driver", "cannot import nowhere.Driver"),
        (
            "policy=idm policy.options.hedway=1",
            "options.hedway: unknown option; did you mean headway?",
        ),
        ("env=commonroad", "env.path: is needed"),
        ("env=highway env.policy_frequency=3", "must divide"),
        ("absent.yaml", "absent.yaml: cannot be read"),
        ("policy=idm policy.options.headway=nan", "policy.options.headway: must be a finite"),
        ("policy.options.headway=2", "policy=tree takes no options"),
        ("policy._target_=pathlib.Path", "has no method `reset`"),
        ("policy._target_=os", "names a module"),
        ("env=highway env.options.lane_count=2", "did you mean lanes_count?"),
        ("env=highway env.scenario=CartPole-v1", "is not from highway-env"),
        ("env=commonroad env.path=~nobody9/a", "~nobody9/a does not exist"),
        ("env.durtion=3", "unknown key for env=cut_in; did you mean env.duration?"),
        ("episodes={}", "episodes: must be a whole number"),
        ("polcy={}", "did you mean policy?"),
        ("-m seed=range(0,5,0)", "seed: range(0,5,0) is not a finite sweep"),
        pytest.param("seed=" + "9" * 5000, "seed: must be a whole number", id="5000 digits"),
        ("oops", "neither key=value"),
    ],
)
def test_bad_input_gets_one_line_and_leaves_nothing(arguments, expected, capsys, tmp_path):
    assert expected in refusal(capsys, *arguments.split(), f"output={tmp_path}/run")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("a.yaml", FILE.encode("utf-8-sig")),
        ("a.yaml", FILE.encode("utf-16")),
        ("a.yaml", f"# caf\u00e9 \u2013 5 \u20ac\n{FILE}".encode("cp1252")),
        ("a.yaml", FILE.replace(" ", "\u00a0").encode()),
        ("a.yaml", FILE.replace("  ", "\u00a0 ").encode("cp1252")),
        ("a.yaml", FILE.replace("\n", "\r\n").encode()),
        ("\u00e9 a=1.yml", FILE.encode()),
        ("a.yaml", FILE.replace("1000", "1e3").encode()),
        ("a.yaml", FILE.replace("1000", "01000").encode()),
        (
            "a.yaml",
            b"# @package _global_\ndefaults:\n- override /env: merge\n"
            b"- override /policy: cvar\nepisodes: 1000\npolicy.alpha: .5",
        ),
    ],
)
def test_the_spelling_of_a_file_changes_nothing(name, content, tmp_path):
    (tmp_path / name).write_bytes(content)
    assert config_for(str(tmp_path / name)) == config_for(
        "env=merge", "episodes=1000", "policy=cvar", "policy.alpha=0.5"
    )


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        (b"env: [", "line 1"),
        (b"- a", "one mapping"),
        (b"", "one mapping"),
        (b"seed: 1\nseed: 2", "line 2: seed is given twice"),
        (b"label: caf\x81", "save it as UTF-8"),
        (b"policy:\n\talpha: 0.5", "line 2: has a tab"),
        (b"seed: 1\npolicy:\n  name: cvar\n \talpha: 0.5", "line 4: has a tab"),
        (b"policy.options.a: !!set {b}", "line 1"),
        (b"a: &a [*a]", "refers to itself"),
        (
            b"a0: &a0 [1]\n"
            + b"".join(b"a%d: &a%d [*a%d, *a%d]\n" % (k + 1, k + 1, k, k) for k in range(40)),
            "limit",
        ),
        (b"#" * 2**21, "limit of 1 MiB"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_bad_files_are_named(content, expected, capsys, tmp_path):
    (tmp_path / "a.yaml").write_bytes(content)
    line = refusal(capsys, tmp_path / "a.yaml")
    assert "a.yaml: " in line
    assert expected in line


def test_sweeps_from_files_and_overrides(tmp_path):
    (tmp_path / "a.yaml").write_text(
        "sweep:\n  policy: [tree, nominal, robust]\n  env: [merge, crossing]"
    )
    points = load_points(
        [str(tmp_path / "a.yaml"), "env=cut_in", "policy.weights.speed=range(1,3)"], True
    )
    assert [p.name for p in points[:2]] == [
        f"cut_in-tree-policy.weights.speed={v}" for v in (1.0, 2.0)
    ]
    assert (len(points), len({compile_key(p.config) for p in points})) == (6, 2)
    (point,) = load_points(["seed=0,5,20", "episodes=10"], True)
    assert point.seeds == [range(15), range(20, 30)]


def test_a_mapping_can_be_swept_and_a_glob_leaves_out_what_cannot_run():
    points = load_points(["policy.weights={speed:1},{speed:2}"], True)
    assert [point.config.policy.weights.speed for point in points] == [1, 2]
    assert [p.config.env.name for p in load_points(["env=glob(c*)"], True)] == [
        "crossing",
        "crowd",
        "cut_in",
    ]


@pytest.mark.parametrize(
    "words", ["env=highway env.name=dense", "env=merge policy=idm policy.options.headway=2"]
)
def test_a_stored_config_comes_back_whole(words):
    (point,) = load_points(words.split())
    assert config_of({"config": point.identity}) == point.config


def test_a_folder_name_that_is_not_utf8_is_refused(tmp_path):
    with pytest.raises(Refusal, match="is not UTF-8"):
        Run(tmp_path / os.fsdecode(b"caf\xe9"))


def test_no_command_gets_the_help(capsys):
    assert main([]) == 2
    assert "config groups:" in capsys.readouterr().err


def test_text_is_taken_as_typed():
    text = "r\u00e9sum\u00e9 a=1,2 $HOME {y} [x]"
    config = config_for(f"output={text}", f"label={text}")
    assert config.output == config.label == text


def test_every_packaged_option_is_valid():
    for group in GROUPS:
        for name in set(options_of(group)) - {"custom", "commonroad", "argoverse"}:
            assert load_points([f"{group}={name}"])


def test_plain_hydra_composes_an_experiment():
    with hydra.initialize_config_module("rakempc.conf", version_base="1.3"):
        config = hydra.compose("config", ["experiment=scaling", "env=merge"])
    assert (config.env.name, config.env.duration, config.sweep.tree[0]) == ("merge", 2, "n128")


def test_dry_run_shows_the_work_and_does_none(capsys, tmp_path):
    assert (
        main(["run", "experiment=branching", "--dry-run", "episodes=7", f"output={tmp_path}/run"])
        == 0
    )
    assert "18 point(s), 126 episodes, 126 still to run, 4 solver(s)" in capsys.readouterr().out
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("code", "absent"),
    [
        ("import rakempc.solvers", "ray hydra gymnasium"),
        (
            "from rakempc.cli import _parser\nassert 'roundabout' in _parser().format_help()",
            "jax ray hydra numpy",
        ),
        (
            "from rakempc.cli import main; main(['run', 'tree.max_nodes=1e9'])",
            "jax ray numpy",
        ),
        ("from rakempc.cli import main; main(['run', '--dry-run'])", "ray"),
    ],
)
def test_quick_paths_load_nothing_heavy(code, absent):
    check = f"{code}; import sys; assert not set({absent.split()}) & set(sys.modules)"
    subprocess.run([sys.executable, "-c", check], check=True, capture_output=True)


def test_a_label_keeps_its_accents_and_spaces(tmp_path):
    (tmp_path / "a.yaml").write_bytes("label: caf\u00e9\u00a0noir".encode("cp1252"))
    assert config_for(str(tmp_path / "a.yaml")).label == "caf\u00e9\u00a0noir"
