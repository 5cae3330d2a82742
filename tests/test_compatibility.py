"""What a release promises: its public names, and that its run folders stay usable."""

import importlib
import inspect
import json
import pkgutil
import re
import shutil
from dataclasses import asdict

import pytest
from helpers import TESTS, config_for, rakempc, table, trajectories

from rakempc import __version__, envs, mpc, solvers
from rakempc.cli import main
from rakempc.experiments.analysis import statistics
from rakempc.experiments.config.keys import flattened
from rakempc.experiments.data import schemas
from rakempc.experiments.data.manifest import config_of
from rakempc.experiments.data.results import Run
from rakempc.moved import MOVED

COMMAND = ["run", "-m", "policy=idm", "env=crossing", "env.duration=1", "env.noise=0,1"]
# What the release 751bb08 made public, and folders that it wrote with these commands.
SECOND = TESTS / "data" / "751bb08"
PUBLIC = json.loads((SECOND / "public.json").read_text())
SHORT = "policy=idm env=crossing env.duration=1 record=none"
FOLDERS = {
    "run": "run -m policy=tree,idm env=cut_in env.duration=0.6 record=all episodes=2",
    "search": f"tune {SHORT} policy.options.headway=interval(0.5,2) episodes=10 "
    "tune.fresh_episodes=10 tune.trials=3",
    "importance": f"run {SHORT} sampling=importance sampling.pilot=10 episodes=10",
}


@pytest.mark.parametrize(
    ("function", "names"),
    [
        (solvers.configure, ""),
        (solvers.Tree, "parents"),
        (solvers.lqr.factor, "tree Q M R A B delta controls method"),
        (solvers.lqr.solve, "factors q r c"),
        (
            solvers.Problem,
            "tree control_size dynamics node_cost control_cost controls "
            "state_bounds control_bounds",
        ),
        (solvers.Solver, "problem method"),
        (solvers.Solver.solve, "self x0 params probability guess"),
    ],
)
def test_public_signatures(function, names):
    parameters, promised = list(inspect.signature(function).parameters.values()), names.split()
    assert [p.name for p in parameters[: len(promised)]] == promised
    assert all(p.default is not p.empty for p in parameters[len(promised) :])


@pytest.mark.parametrize(
    ("package", "names"),
    [
        (
            solvers,
            "PRESETS Algebra Constraint Expansion Multipliers Plan PlanStatistics Problem "
            "Residuals Settings Solution Solver Status Tree configure contract expand family "
            "lift_node_controls lqr plan_contraction",
        ),
        (envs, "Adapter Kind Outcome Road RoadUser Route Scene SceneEnv Users Vehicle fill_slots"),
        (mpc, "Decision Policy"),
    ],
    ids=["solvers", "envs", "mpc"],
)
def test_exported_names(package, names):
    assert [name for name in names.split() if not hasattr(package, name)] == []


@pytest.mark.parametrize(
    ("command", "flags"),
    [
        ("run", "-m --multirun --dry-run"),
        ("report", "-o --output"),
        ("replay", "-o --output"),
        ("bench", "-o --output --nodes --quick"),
        ("doctor", "--address"),
        *PUBLIC["flags"].items(),
    ],
)
def test_commands_and_flags(command, flags, capsys):
    with pytest.raises(SystemExit, match="0"):
        main([command, "--help"])
    assert set(flags.split()) <= set(re.findall(r"-[-\w]+", capsys.readouterr().out))


def test_the_second_releases_names_and_their_parameters():
    for name, promised in PUBLIC["parameters"].items():
        found = pkgutil.resolve_name(name)
        if names := promised.split():
            parameters = inspect.signature(found).parameters
            assert [n for n in parameters if n in names] == names, name
            by_place = [n for n, p in parameters.items() if p.kind != p.KEYWORD_ONLY]
            assert by_place[: len(names)] == [n for n in by_place if n in names], name
            added = [p for n, p in parameters.items() if n not in names and n[0] != "_"]
            assert all(p.default is not p.empty or "VAR" in p.kind.name for p in added), name


@pytest.mark.parametrize("env", PUBLIC["keys"])
def test_the_second_releases_keys(env):
    keys = dict(flattened(asdict(config_for(f"env={env}"))))
    assert [key for key in PUBLIC["keys"][env].split() if key not in keys] == []


@pytest.mark.parametrize("name", FOLDERS)
def test_the_second_releases_folders_open_report_and_replay(name, tmp_path):
    run = Run(shutil.copytree(SECOND / name, tmp_path / name))
    assert run.episodes()["version"].to_pylist() == ["0.7.0"] * run.planned
    assert main(["report", str(run)]) == 0
    assert next(iter(run.points)) in (tmp_path / name / "report.html").read_text()
    if name == "run":
        for suffix in ("html", "svg"):
            rakempc("replay", run, "cut_in-tree", 1, "-o", tmp_path / f"a.{suffix}")
        assert (tmp_path / "a.svg").read_text().count("<path") > 30


@pytest.mark.slow
@pytest.mark.parametrize("name", FOLDERS)
def test_the_commands_that_began_them_extend_them(name, tmp_path):
    folder, (*words, size) = shutil.copytree(SECOND / name, tmp_path / name), FOLDERS[name].split()
    key, count = size.split("=")
    rakempc(*words, f"{key}={int(count) + 1}", f"output={folder}")
    grown = folder / "search" if name == "search" else folder
    before, after = (table(f, "steps") for f in (SECOND / grown.relative_to(tmp_path), grown))
    assert set(table(grown, "episodes")["version"].to_pylist()) == {"0.7.0", __version__}
    kept = trajectories(after).to_pylist()
    assert all(row in kept for row in trajectories(before).to_pylist())


def test_moved_modules_keep_their_old_paths():
    for old, new in MOVED.items():
        assert importlib.import_module(old) is importlib.import_module(new)
    from rakempc.solvers.tree import Tree

    assert Tree is solvers.Tree
    assert (statistics.RATES["collided"], statistics.TAILS["cost_p95"]) == (1, ("cost", 0.95))
    assert "progress" in schemas.EPISODES.names
    assert solvers.__getattr__("sequential").propagate
    assert not hasattr(solvers, "nonsense")


def test_public_fields_and_keys():
    assert {"x", "u", "objective", "iterations", "status", "converged"} <= set(
        dir(solvers.Solution)
    )
    keys = "env=cut_in policy=tree episodes=2 seed=1 output=a solver.method=rake_compress"
    cluster = config_for(
        *keys.split(),
        "cluster.address=auto",
        "cluster.device=gpu",
        "cluster.actors=8",
        "cluster.batch=64",
    ).cluster
    assert (cluster.address, cluster.device, cluster.actors, cluster.batch) == (
        "auto",
        "gpu",
        8,
        64,
    )


def test_a_format_1_folder_opens_reports_and_resumes(tmp_path):
    original = TESTS / "data" / "format1"
    folder = shutil.copytree(original, tmp_path / "run")
    run = Run(folder)
    assert run.episodes()["version"].to_pylist() == ["0.1.0"] * run.planned == ["0.1.0"] * 4
    assert [config_of(entry).env.noise for entry in run.points.values()] == [0, 1]
    assert main(["report", str(folder)]) == 0
    rakempc(*COMMAND, "episodes=3", f"output={folder}")
    episodes, steps = table(folder, "episodes"), table(folder, "steps")
    assert sorted(episodes["seed"].to_pylist()) == [0, 0, 1, 1, 2, 2]
    assert sorted(episodes["version"].to_pylist()) == ["0.1.0"] * 4 + [__version__] * 2
    assert main(["report", str(folder)]) == 0
    assert f"versions 0.1.0 and {__version__}" in (folder / "report.html").read_text()
    assert trajectories(steps.filter(steps["seed"].to_numpy() < 2)).equals(
        trajectories(table(original, "steps"))
    )
    for found, promised in (
        (episodes, "point env policy seed steps collided off_road progress error"),
        (steps, "point seed step t x y speed heading solve_ms batch iterations converged"),
        (steps, "solver_status fallback"),
    ):
        assert set(promised.split()) <= set(found.column_names)
