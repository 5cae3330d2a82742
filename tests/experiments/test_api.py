"""`rakempc.run`, as a script or a notebook calls it."""

import sys

import pytest
from helpers import rakempc as command
from helpers import table

import rakempc
from rakempc.experiments.analysis import statistics

SCRIPT = """
import numpy as np, rakempc, sys
from rakempc.mpc import Decision

class Braking:
    def __init__(self, by=1.0):
        self.by = by
    def reset(self, scene):
        pass
    def act(self, scene, active):
        return Decision(np.tile([-self.by, 0], (len(active), 1)))

experiment = {"episodes": 2, "output": "a", "env.duration": 1}
experiment["sweep"] = {"env": ("merge", "crossing")}
"""


def python(code, cwd):
    return command("-c", code, program=[sys.executable], cwd=cwd)


@pytest.mark.slow
def test_twice_in_one_process_with_a_class_of_main(tmp_path):
    code = """
first = rakempc.run(experiment | {"policy": Braking, "report": True})
assert (first.finished, first.errors) == (4, 0) and "env" in experiment["sweep"]
experiment["sweep"] = {"policy.by": np.arange(1, 3)}
second = rakempc.run(experiment | {"policy": "__main__.Braking", "output": "b"})
assert isinstance(second, rakempc.Run) and not sys.modules["ray"].is_initialized()
"""
    python(SCRIPT + code, tmp_path)
    assert (tmp_path / "a" / "report.html").exists()
    rows = table(tmp_path / "b", "episodes").sort_by(
        [("seed", "ascending"), ("point", "ascending")]
    )
    gently, firmly = rows["progress"].to_pylist()[:2]
    assert gently - firmly == pytest.approx(0.4)


@pytest.mark.slow
def test_beside_a_ray_of_the_callers(tmp_path):
    code = """
from rakempc.platform.cluster import connect
with connect(None):
    import ray
    theirs = ray.put(5)
    assert rakempc.run(experiment | {"policy": Braking}).finished == 4
    assert ray.get(ray.remote(lambda x: x + 1).remote(theirs)) == 6
"""
    python(SCRIPT + code, tmp_path)
    assert table(tmp_path / "a", "episodes")["error"].null_count == 4


@pytest.mark.slow
def test_parts_of_main_are_swept_resumed_and_marked(tmp_path):
    code = """
import dataclasses, rakempc

@dataclasses.dataclass
class Lazy:
    weight: float = 1.0
    def cost(self, x, data):
        return self.weight * x[3]

sweep = {"policy.predictor": ["intents", "oracle"], "policy.terms.lazy.weight": [0, 0.5]}
experiment = {"env": "crossing", "policy.terms.lazy": Lazy, "sweep": sweep, "output": "a"}
for episodes in (2, 3):
    rakempc.run(experiment | {"episodes": episodes, "report": True, "cluster.actors": 1})
"""
    python(code, tmp_path)
    rows = table(tmp_path / "a", "episodes").to_pandas()
    assert (len(rows), rows.compiles.sum(), rows.error.count()) == (12, 2, 0)
    assert (rows.oracle == (rows["policy.predictor"] == "oracle")).all()
    eager, lazy = rows.groupby("policy.terms.lazy.weight").progress.mean()
    assert lazy < eager - 3
    assert "Oracle, told the truth" in (tmp_path / "a" / "report.html").read_text()
    assert len(statistics.rivals(rakempc.Run(tmp_path / "a"))) == 3


@pytest.mark.parametrize(
    ("experiment", "expected"),
    [
        ({"episods": 3}, "did you mean episodes"),
        ({"policy": {"predictor": object()}}, "policy.predictor: .* not an instance of object"),
        ({"sweep": {"env": [lambda: 1, lambda: 2]}}, "both named"),
        (["env=merge"], "expected a mapping"),
    ],
)
def test_it_raises_instead_of_exiting(experiment, expected):
    with pytest.raises(rakempc.Refusal, match=expected):
        rakempc.run(experiment)
