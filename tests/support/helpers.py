"""Driving episodes in this process, and running the real command in another."""

import os
import shutil
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil
import pyarrow.dataset as ds

from rakempc.driving.episodes.closed_loop import drive
from rakempc.driving.episodes.factory import make_envs, make_policy
from rakempc.driving.episodes.metrics import episode_metrics
from rakempc.experiments.config.points import load_points

SUPPORT = Path(__file__).parent
TESTS = SUPPORT.parent
ROOT = TESTS.parent
TRAJECTORY = ["point", "seed", "step", "x", "y", "heading", "speed", "acceleration", "steering"]
# The command that the fault and cluster tests disturb.
EPISODES = 48
RUN = [
    "run",
    "env._target_=troubled.Troubled",
    "env.options.pause=0.03",
    "policy=idm",
    f"episodes={EPISODES}",
    "cluster.batch=2",
]


def can(*command):
    return shutil.which(command[0]) and subprocess.run(command, capture_output=True).returncode == 0


def config_for(*overrides):
    return load_points(list(overrides))[0].config


def episodes(seeds, *overrides, files=()):
    config = config_for(*overrides)
    trace = drive(make_envs(config, len(seeds), files), make_policy(config), seeds)
    return trace, episode_metrics(trace, None)


@contextmanager
def started(
    *arguments, env=None, cwd=SUPPORT, prefix=(), program=(sys.executable, "-m", "rakempc")
):
    """The command in the background. Whatever is left of it afterwards is ended by its id."""
    process = subprocess.Popen(
        [*prefix, *program, *map(str, arguments)],
        env=os.environ | (env or {}),
        cwd=cwd,
        text=True,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
    )
    try:
        yield process
    finally:
        if process.poll() is None:
            end_family(process.pid)
        process.wait()
        process.stdout.close()


def rakempc(*arguments, code=0, **options):
    with started(*arguments, **options) as process:
        return finish(process, code)


def finish(process, code=0):
    output = process.communicate(timeout=900)[0]
    assert process.returncode == code, output
    return output


def end_family(pid):
    with suppress(psutil.Error):
        parent = psutil.Process(pid)
        for process in [parent, *parent.children(recursive=True)]:
            with suppress(psutil.Error):
                process.kill()


def wait_for(condition, seconds=180):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.1)
    return found


def alive(processes):
    def runs(process):
        with suppress(psutil.Error):
            return process.is_running() and process.status() != psutil.STATUS_ZOMBIE

    return [process for process in processes if runs(process)]


def table(run, name):
    """Opened the way the format promises: with no help from rakempc."""
    return ds.dataset(Path(run) / name).to_table()


def saved(run):
    return table(run, "episodes").num_rows if (Path(run) / "episodes").exists() else 0


def trajectories(steps):
    return steps.select(TRAJECTORY).sort_by([(key, "ascending") for key in TRAJECTORY[:3]])


def assert_same_run(run, reference):
    found, expected = (
        table(folder, "episodes")
        .select(["point", "seed", "progress", "error"])
        .sort_by([("point", "ascending"), ("seed", "ascending")])
        for folder in (run, reference)
    )
    assert found.equals(expected)
    assert trajectories(table(run, "steps")).equals(trajectories(table(reference, "steps")))


WARY = """
import numpy as np
from rakempc.mpc import Decision

class Wary:
    def reset(self, scene):
        pass

    def act(self, scene, active):
        from habits.pedals import BRAKING

        return Decision(np.tile([BRAKING, 0], (len(active), 1)))
"""
PEDALS = "import pathlib; BRAKING = float(pathlib.Path(__file__).with_name('braking').read_text())"


def write_own_modules(folder):
    """A policy that imports a package late, which reads a file. The rest is not its business."""
    (folder / "habits").mkdir(parents=True)
    files = {"wary.py": WARY, "habits/pedals.py": PEDALS, "habits/braking": "-0.75"}
    for name, text in (files | {"diary.py": "", "habits/.secret": ""}).items():
        (folder / name).write_text(text)
