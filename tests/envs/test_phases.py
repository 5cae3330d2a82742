"""What a story can say of a road user: phases, normal draws, copies, and a driver in Python."""

import numpy as np
import pytest
import yaml
from helpers import ROOT, rakempc, table
from roads import story, worlds
from scipy import stats

from rakempc.cli import main
from rakempc.envs.stories import StoryError
from rakempc.envs.stories.simulator import TrafficVectorEnv

X, Y, HEADING, SPEED = range(2, 6)
STOP = {"speed": 0, "speed_rate": 100}


def began(found, user=0):
    """The time of the step in which its speed first changed."""
    changed = found[1:, :, user, SPEED] != found[0, :, user, SPEED]
    return np.where(changed.any(0), 0.2 * changed.argmax(0), np.inf)


@pytest.mark.parametrize(
    ("when", "time"),
    [
        ("time >= 0.6", 0.6),
        ("self.x > 64.9", 3),
        ("ego.x > 19 and not time < 3", 3),
        ("self.x - ego.x < 40.1 or time > 5", 2),
        ("gap(ego) < 35.6", 2),
        ("abs(other.x - self.x) / self.speed > 11.9", 2),
        ("other.phase >= 1", 1.2),
        ("mood is calm and 1 < time < 9", 1.2),
        ("mood is not calm or late", np.inf),
    ],
)
def test_a_phase_begins_when_its_condition_holds(when, time):
    users = {
        "car": {"x": 50, "speed": 5, "phases": [STOP | {"when": when}]},
        "other": {"x": 0, "y": 9, "phases": [{"when": "time >= 1", "shift": 0}]},
    }
    document = story(ego={"speed": 10}, users=users)
    document["truths"] = {"mood": {"calm": 1, "wild": 0}, "late": 0}
    assert began(worlds(document, 6))[0] == pytest.approx(time)


def test_phases_follow_one_another():
    phases = [
        {"when": "time >= 1", "speed": 0, "speed_rate": 5},
        {"when": "self.speed < 0.1", "y": 2},
        {"when": "since > 4", "speed_change": 3, "shift": -1},
    ]
    found = worlds(story(users={"car": {"x": 0, "speed": 5, "phases": phases}}), 14)[:, 0, 0]
    assert found[:, Y].max() == pytest.approx(2, abs=0.05)
    assert found[-1, [Y, SPEED]] == pytest.approx([1, 3], abs=0.01)


def test_a_hazard_is_a_rate_while_its_condition_holds():
    phase = STOP | {"when": "time >= 2", "hazard": 0.5}
    times = began(worlds(story(users={"car": {"x": 0, "speed": 5, "phases": [phase]}}), 6, 2000))
    for time in (1.8, 2, 3, 5.8):
        expected = 1 - np.exp(-0.5 * (time - 1.8))
        assert (times < time + 0.1).mean() == pytest.approx(expected, abs=0.03)


def test_a_reactive_driver_that_is_sent_to_a_lane_waits_for_a_gap():
    car = {"driver": "reactive", "x": 0, "speed": 10, "desired_speed": 10, "lapses": 0}
    users = {
        "car": car | {"phases": [{"when": "time > 1", "shift": "lane"}]},
        "beside": {"x": 0, "y": 3.5, "speed": 10},
    }
    found = worlds(story({"lanes": 2}, users=users), 20)[:, 0]
    set_off = (found[:, 0, Y] > 0.01).argmax()
    assert found[set_off, 1, X] - found[set_off, 0, X] > 7
    assert found[-1, 0, Y] == pytest.approx(3.5, abs=0.05)


def test_normal_draws_and_copies():
    keys = {"count": 50, "x": "100 * index + normal(5, 2)", "speed": "normal(1, 2, 0, 4)"}
    start = worlds(story(users={"cars": keys}), 0.2, 40)[0]
    assert (
        stats.kstest((start[..., X] - 100 * np.arange(50)).ravel(), stats.norm(5, 2).cdf).pvalue
        > 0.01
    )
    assert (
        stats.kstest(start[..., SPEED].ravel(), stats.truncnorm(-0.5, 1.5, 1, 2).cdf).pvalue > 0.01
    )


def test_a_driver_in_python_sees_the_ego():
    users = {"car": {"x": -10, "y": 3.5, "driver": "roads.Mirror", "braking": 9}}
    found = worlds(story({"lanes": 2}, {"speed": 5}, users=users), 20)
    assert found[-1, 0, 0, [X, Y, SPEED]] == pytest.approx([100, 3.5, 5], abs=0.05)


def test_a_driver_in_python_has_its_own_stream_and_the_oracle_leaves_it_alone():
    walker = {"kind": "pedestrian", "x": 5, "driver": "roads.Weaver", "options": {"reach": 2}}
    document = story(users={"walker": walker | {"count": 2, "x": "50 * index"}})
    found = worlds(document, 6, 3)
    np.testing.assert_array_equal(worlds(document, 6, seed=2)[:, 0], found[:, 2])
    assert len({tuple(found[:, episode, k, Y]) for episode in range(3) for k in range(2)}) == 6
    env = TrafficVectorEnv(3, document)
    env.reset(seed=0)
    foreseen = env.foresee(0.2 * np.arange(1, 9), env.ego[:, None].repeat(9, 1))
    np.testing.assert_allclose(foreseen[:, :2, -1, :2], found[8, :, :, 2:4], atol=1e-9)
    env.step(np.zeros((3, 2)))
    np.testing.assert_array_equal(env.everyone(), found[1])


@pytest.mark.slow
def test_the_example_driver_runs_and_a_report_does_not_call_it(tmp_path):
    for name in ("blocked_merge.yaml", "blocking_driver.py"):
        (tmp_path / name).write_text((ROOT / "examples" / name).read_text())
    command = "run", "env=blocked_merge.yaml", "policy=idm", "record=none", "output=run"
    rakempc(*command, "episodes=2", cwd=tmp_path)
    assert table(tmp_path / "run", "episodes")["error"].null_count == 2
    with (tmp_path / "blocking_driver.py").open("a") as file:
        file.write("open('imported', 'w').close()\n")
    rakempc("report", "run", cwd=tmp_path)
    assert not (tmp_path / "imported").exists()
    assert "blocking_driver.py changed" in rakempc(*command, "episodes=3", cwd=tmp_path, code=2)


STORY = """\
truths: {brakes: 0.5}
road: {speed_limit: 12, lanes: 2}
ego: {speed: 8}
users:
  lead:
    x: 30
    speed: 8
    phases:
      - when: time > 1
        speed: 0
      - hazard: 0.5
        if brakes:
          speed: 4
traffic:
  density: 20
  courtesy: [0, 1]
"""


@pytest.mark.parametrize(
    ("old", "new", "line", "expected"),
    [
        ("time > 1", "time", 9, "unknown truth"),
        ("time > 1", "tim > 1", 9, "did you mean time?"),
        ("time > 1", "led.x > 1", 9, "did you mean lead?"),
        ("time > 1", "time + 1", 9, "expected a condition"),
        ("time > 1", "exit(time) > 1", 9, "expected a condition"),
        ("when: time > 1", "braking: 3", 9, "needs a `when` or a `hazard`"),
        ("speed: 0", "courtesy: 0", 10, "only for `driver: reactive`"),
        ("speed: 4", "speed: normal(4, 2)", 13, "must be from 0 to 100, but can be -4"),
        ("speed: 4", "speed: normal(4, -2)", 13, "standard deviation"),
        ("speed: 4", "when: time > 3", 13, "cannot stand in an `if`"),
        ("x: 30", "x: 1", 5, "starts inside users.lead"),
        ("x: 30", "y: 0", 5, "users.lead.x: is needed"),
        ("x: 30", "x: 30\n    y: 9\n    driver: reactive", 7, "must start in a lane"),
        ("x: 30", "x: 30\n    driver: clever", 7, "scripted, reactive or module.Class"),
        ("x: 30", "x: 30\n    driver: roads.Nobody", 7, "cannot be built"),
        ("x: 30", "x: 30\n    driver: roads.Lost", 7, "two finite numbers"),
        ("density: 20", "density: 199", 15, "do not fit"),
        ("density: 20", "density: 20\n  to: 4000", 14, "a story may have 128"),
        ("density: 20", "density: 20\n  lanes: ramp", 16, "must be some of 0, 1"),
        ("density: 20", "densty: 20", 15, "did you mean density?"),
        ("[0, 1]", "[0, 2]", 16, "must be from 0 to 1"),
        ("speed: 8}", "speed: 8, y: -9}", 3, "starts off the road"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_a_mistake_is_named_with_its_line(old, new, line, expected, capsys, tmp_path):
    (tmp_path / "a.yaml").write_text(STORY.replace(old, new))
    assert main(["run", f"env={tmp_path}/a.yaml", "policy=idm", f"output={tmp_path}/run"]) == 2
    (said,) = capsys.readouterr().err.splitlines()
    assert f"a.yaml: line {line}: " in said
    assert expected in said
    assert not (tmp_path / "run").exists()


def test_the_simulator_names_the_line_too(tmp_path):
    (tmp_path / "a.yaml").write_text(STORY.replace("hazard", "hasard"))
    with pytest.raises(StoryError, match=r"a.yaml: line 11: users.lead.phases\[1\].hasard"):
        TrafficVectorEnv(1, tmp_path / "a.yaml")
    assert len(worlds(yaml.safe_load(STORY), 1)) == 6
