"""One small run with every kind of env, for the tests of the log, the replay and the pages."""

import numpy as np
from helpers import ROOT
from scenario_files import light, obstacle, signalled

from rakempc.experiments.config.points import load_points
from rakempc.experiments.running.runner import run_points
from rakempc.platform.paths import importing_from

ATTACK = "</script><script>alert(1)</script><!--"
# A file's name cannot hold a slash, so this is as near as it gets.
FILE = "<!--<script><img src=x onerror=alert(1)>.xml"


def write_scenario(folder):
    """A light that turns red for good, and more cars beside the road than a Scene has slots."""
    cars = (
        obstacle("2020a", 30 + k, "dynamic", [(5 * k + x, -9, 0, 1) for x in 0.1 * np.arange(150)])
        for k in range(12)
    )
    text = signalled(light(("green", 10), ("red", 900)))
    path = folder / FILE
    path.write_text(text.replace("<planningProblem", f"{''.join(cars)}<planningProblem"))
    return path


def write_run(folder):
    """The stories keep their failures alone, and the rest every episode."""
    everything = ["policy=idm", "episodes=1", "record=all"]
    commands = [
        ["policy=tree,idm", "episodes=8"],
        ["policy=tree", "env=parked_van", *everything[1:]],
        ["env=roundabout", "env.duration=3", *everything],
        ["env=commonroad", f"env.path={write_scenario(folder)}", *everything],
        ["env._target_=own_env.make", "env.name=custom", *everything],
    ]
    common = [f"output={folder}/run", "cluster.actors=1"]
    points = [point for words in commands for point in load_points([*words, *common], True)]
    for point in points:
        point.config.label = ATTACK
        point.swept = []
    with importing_from([ROOT / "examples"]):
        return run_points(points)
