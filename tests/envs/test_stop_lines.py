"""Traffic lights and stop signs, from the file to the Scene and the count of violations."""

from pathlib import Path

import numpy as np
import pytest
from helpers import episodes
from scenario_files import STOP_SIGN, light, signalled, tag

from rakempc.envs import Signal
from rakempc.envs.commonroad.elements import ScenarioError
from rakempc.envs.commonroad.env import CommonRoadEnv

RED_FOR_9_S = light(("red", 90), ("green", 200))


def coasted(text, steps=70):
    """At 8 m/s, the front crosses the line in step 58."""
    env = CommonRoadEnv("a.xml", text.encode())
    seen = [env.reset(), *(env.step(np.zeros(2))[::4] for _ in range(steps))]
    return np.array([o["road"]["stop_lines"][0] for o, _ in seen]), seen[-1][1]["violations"]


def test_the_scene_shows_the_line_and_its_present_signal():
    cycle = light(("green", 10), ("yellow", 5), ("red", 20), ("redYellow", 5), offset=2)
    lines, _ = coasted(signalled(cycle))
    np.testing.assert_allclose(lines[:50, 0], 48 - 0.8 * np.arange(50), atol=0.1)
    expected = [Signal.RED] * 2 + [Signal.GO] * 10 + [Signal.YELLOW] * 5 + [Signal.RED] * 25
    assert lines[:43, 1].tolist() == [*expected, Signal.GO]
    assert not lines[-1].any()


@pytest.mark.parametrize(
    ("controls", "violations"),
    [
        ([RED_FOR_9_S], 1),
        ([light(("red", 50), ("green", 200))], 0),
        ([light(("yellow", 90), ("red", 200))], 0),
        ([light(("red", 90), more=tag("active", "false"))], 0),
        ([light(("red", 90), more=tag("direction", "right"))], 0),
        ([RED_FOR_9_S, light(("green", 9), more=tag("direction", "left"), name=71)], 0),
        ([STOP_SIGN], 1),
        ([STOP_SIGN, light(("green", 9))], 0),
        ([STOP_SIGN, light(("inactive", 9))], 1),
    ],
)
def test_what_counts_as_a_violation(controls, violations):
    assert coasted(signalled(*controls))[1] == violations


@pytest.mark.parametrize(
    ("broken", "cause"), [(light(("blue", 9)), "'blue' is none of"), (light(("red", 0)), "no time")]
)
def test_a_bad_light_is_named(broken, cause):
    with pytest.raises(ScenarioError, match=f"a.xml: traffic light 70: .*{cause}"):
        coasted(signalled(broken))


@pytest.mark.xdist_group("controller")
@pytest.mark.parametrize(("policy", "delay"), [("tree", 0), ("tree", 0.3), ("idm", 0)])
@pytest.mark.slow
def test_our_policies_stop_and_then_go_on(policy, delay, tmp_path):
    (tmp_path / "a.xml").touch()
    turns_red = light(("green", 15), ("yellow", 15), ("red", 60), ("green", 200))
    too_late_to_stop = light(("green", 38), ("yellow", 30), ("red", 200))
    cases = RED_FOR_9_S, turns_red, STOP_SIGN, too_late_to_stop
    files = [(Path("a.xml"), signalled(case).encode()) for case in cases]
    words = "env=commonroad", f"env.path={tmp_path}", f"policy={policy}", f"env.delay={delay}"
    trace, metrics = episodes(range(4), *words, files=files)
    assert not metrics["violations"].any()
    assert metrics["goal_reached"].all()
    front = trace.states["ego"][89, :2, 0] + 4.508 / 2
    assert ((front > 55) & (front < 60)).all()
