"""The way to a CommonRoad goal, and the verdict on the drive."""

import numpy as np
import pytest
import shapely
from maps import arc, driven, env_of, file_of, goal, lanelet, line
from scenario_files import point, rectangle, scenario, tag, value

from rakempc.envs import Goal, Scene
from rakempc.envs.batching import Lockstep
from rakempc.envs.geometry import boxes
from rakempc.envs.geometry.easing import eased
from rakempc.envs.geometry.polyline import Polyline
from rakempc.envs.mapped import MappedVectorEnv

RING = "".join(
    lanelet(k + 1, arc((0, 0), 30, k * np.pi / 2, (k + 1) * np.pi / 2), (k + 1) % 4 + 1)
    for k in range(4)
)
FORK = (
    lanelet(1, line((0, 0), (60, 0)), 2, 3)
    + lanelet(2, line((60, 0), (160, 0)))
    + lanelet(3, arc((60, 40), 40, -np.pi / 2, 0), 4)
    + lanelet(4, line((100, 40), (100, 140)))
)
LEFT = goal(100, 80, np.pi / 2, (0, 400))


def on_ring(angle):
    return 30 * np.cos(angle), 30 * np.sin(angle), angle + np.pi / 2


def goal_in(text):
    return Goal(*Scene.of(env_of(text).reset()[0]).road.goal)


@pytest.mark.parametrize("angle", [0.4, -0.4, 1.4, 3.0])
def test_on_a_ring_the_goal_is_ahead_wherever_it_lies(angle):
    found = goal_in(file_of(RING, (*on_ring(1.0), 8), goal(*on_ring(angle), (0, 400))))
    assert (found.near + found.far) / 2 == pytest.approx(30 * ((angle - 1) % (2 * np.pi)), abs=2)


@pytest.mark.parametrize(
    "hopeless",
    [
        goal(150, 0, 0, (0, 20)),
        goal(2, 0, 0, (0, 400)),
        goal(70, 50, 0, (0, 400)),
        goal(11, 0, 0, (300, 400)).replace("<time>", value("velocity", (0, 1)) + "<time>"),
    ],
    ids=["too far", "behind", "off the road", "too near to stop"],
)
def test_a_goal_that_cannot_be_met_does_not_change_the_way(hopeless):
    alone, both = (goal_in(file_of(FORK, (12, 0, 0, 12), g)) for g in (LEFT, hopeless + LEFT))
    assert both == alone
    assert 140 < both.near < 150


def test_it_chooses_again_once_its_goal_is_lost():
    env = env_of(file_of(FORK, (10, 0, 0, 8), goal(50, 0, 0, (0, 60)) + LEFT))
    goals = [env.reset()[0], *(env.step(np.array([-4.0, 0]))[0] for _ in range(75))]
    before, after = (Goal(*o["road"]["goal"]) for o in (goals[0], goals[-1]))
    assert (round(before.near), round(after.near, -1)) == (35, 140)


def test_the_speed_to_hold_is_for_the_whole_mission():
    def held(steps):
        text = file_of(FORK, (10, 0, 0, 8), goal(100, 80, np.pi / 2, steps))
        return Scene.of(env_of(text).reset()[0]).road.speed[2]

    late, in_time, early = held((90, 100)), held((0, 400)), held((290, 300))
    assert early < 9 < in_time == pytest.approx(13.9)
    assert late > 17


def test_links_that_a_file_lacks_or_has_backwards_are_mended():
    lanes = lanelet(1, line((0, 0), (40, 0)), 3) + lanelet(2, line((40, 0), (90, 0)))
    text = file_of(
        lanes + lanelet(3, line((-30, 0), (0, 0)), 1), (10, 0, 0, 8), goal(80, 0, 0, (0, 200))
    )
    assert goal_in(text).near == pytest.approx(65, abs=1)


def test_off_the_road_is_any_part_of_the_outline_beyond_the_lanelets():
    """Against the union of their outlines. An island between two roads may fit between corners."""
    env, rng = env_of(file_of(FORK, (10, 0, 0, 8), LEFT)), np.random.default_rng(0)
    road = shapely.union_all([shapely.Polygon(o) for o in env.scenario.outlines]).buffer(1e-3)
    found, expected = [], []
    for pose in rng.uniform((55, -1.5, -0.3), (85, 6, 0.7), (150, 3)):
        env.reset()
        env.car.state = np.append(pose, 0)
        found.append(env.step(np.zeros(2))[4]["off_road"])
        expected.append(not road.covers(shapely.Polygon(boxes.corners(pose, env.size))))
    assert found == expected
    assert 20 < sum(found) < 130


def test_a_gap_between_neighbours_is_road_and_the_maps_end_is_not():
    beside = tag("adjacentLeft", ref=2, drivingDir="same")
    second = lanelet(2, line((0, 3.6), (30, 3.6)))
    for link, is_off in ((beside, False), ("", True)):
        text = file_of(lanelet(1, line((0, 0), (30, 0)), more=link) + second, (10, 1.8, 0, 8), LEFT)
        assert env_of(text).reset()[1]["starts_off_road"] == is_off
    env = env_of(file_of(second, (20, 3.6, 0, 10), LEFT))
    env.reset()
    assert [env.step(np.zeros(2))[4]["off_road"] for _ in range(8)] == [False] * 7 + [True]


def test_a_goal_counts_only_after_a_drive_that_the_checker_would_accept():
    soon = tag("position", rectangle(30, 3.5, point(30, 0, "center"))) + value("time", (20, 20))
    for parked, counts in (((), True), ([9], False), ([32], False)):
        env = env_of(scenario(goal=soon, parked=parked))
        env.reset()
        *_, ended, _, info = [env.step(np.zeros(2)) for _ in range(20)][-1]
        assert (ended, info["goal_reached"]) == (True, counts)


def test_a_corner_is_eased_within_its_leeway():
    corner = Polyline([(-40, 0), *arc((0, 5), 5, -np.pi / 2, 0), (5, 45)])
    before = corner.at(np.arange(0, corner.length, 0.5))
    after = eased(before, np.full(len(before), 0.5))
    sharpest = [
        abs(np.diff(a.headings) / a.lengths[1:]).max() for a in map(Polyline, (before, after))
    ]
    assert sharpest[1] < 0.85 * sharpest[0]
    assert np.hypot(*(after - before).T).max() < 0.55
    np.testing.assert_allclose(after[:20], before[:20], atol=0.02)


@pytest.mark.parametrize("traffic", ["replay", "reactive"])
def test_a_batch_is_its_envs_one_by_one_to_the_bit(traffic):
    cars = [[(x + 0.9 * k, 3.5 * (x % 2), 0, 9) for k in range(30)] for x in range(2, 60, 5)]
    texts = (
        scenario(moving=cars[3:]),
        file_of(RING, (*on_ring(1.0), 8), LEFT),
        scenario(parked=[25]),
    )
    makers = [lambda text=text: env_of(text, traffic=traffic) for text in texts]
    both = MappedVectorEnv(makers), Lockstep(makers)
    np.testing.assert_equal(*(envs.reset(seed=0) for envs in both))
    for step in range(25):
        np.testing.assert_equal(*(envs.step(np.full((3, 2), (-1, 0.01))) for envs in both))
        if step == 15:
            mask = {"reset_mask": np.array([False, False, True])}
            np.testing.assert_equal(*(envs.reset(options=mask) for envs in both))


@pytest.mark.xdist_group("controller")
@pytest.mark.slow
def test_whole_missions(tmp_path):
    def lanes_beside(lane):
        sides = {"adjacentLeft": lane + 2, "adjacentRight": lane}
        return "".join(tag(s, ref=n, drivingDir="same") for s, n in sides.items() if 1 <= n <= 3)

    wide = "".join(
        lanelet(k + 1, line((0, 3.5 * k), (300, 3.5 * k)), more=lanes_beside(k)) for k in range(3)
    )
    slow_in_its_lane = [[(60 + 0.6 * k, 7, 0, 6) for k in range(250)]]
    texts = [
        file_of(RING, (*on_ring(1.0), 8), goal(*on_ring(0.4), (0, 400))),
        file_of(FORK, (10, 0, 0, 8), LEFT + goal(150, 0, 0, (0, 20))),
        file_of(FORK, (10, 0, 0, 8), goal(100, 80, np.pi / 2, (108, 110))),
        file_of(wide, (10, 0, 0, 13), goal(140, 7, 0, (0, 240)), slow_in_its_lane),
        file_of(FORK, (110, 0, 0, 13), tag("goalState", value("time", (150, 150)))),
    ]
    metrics = driven(tmp_path, texts)[1]
    assert metrics["goal_reached"].tolist() == [True] * 5
    assert metrics["solver_failures"].sum() <= 0.01 * metrics["steps"].sum()
