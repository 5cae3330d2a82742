"""Right of way, from a map's signs, lights and layout to the Scene and our policies."""

import numpy as np
import pytest
from maps import (
    BOX,
    EAST,
    NORTH,
    SOUTH,
    WEST,
    arc,
    crossroads,
    driven,
    env_of,
    file_of,
    from_the_west,
    goal,
    lanelet,
    line,
    straight_across,
)
from scenario_files import light, tag

from rakempc.envs import Conflict, Junction, Priority, Scene
from rakempc.envs.scene import UNLIMITED
from rakempc.envs.signals import room_to_stop

MINOR = {WEST: "give way", EAST: "give way", SOUTH: "priority", NORTH: "priority"}
MAJOR = {SOUTH: "give way", NORTH: "stop"}
LIGHTS = light(("green", 999)) + light(("red", 999), name=71)
GREEN, RED = (tag("trafficLightRef", ref=name) for name in (70, 71))
FRONT = 4.508 / 2


def first_scene(text):
    return Scene.of(env_of(text).reset()[0])


@pytest.mark.parametrize(
    ("lanes", "other", "to", "first"),
    [
        (crossroads(), SOUTH, EAST, Priority.OTHER),
        (crossroads(), NORTH, EAST, Priority.EGO),
        (crossroads(), EAST, NORTH, Priority.OTHER),
        (crossroads(), EAST, EAST, Priority.EGO),
        (crossroads(MINOR), NORTH, EAST, Priority.OTHER),
        (crossroads(MAJOR), SOUTH, EAST, Priority.EGO),
        (crossroads(arms=(WEST, SOUTH, EAST)), SOUTH, EAST, Priority.EGO),
        (crossroads(arms=(WEST, SOUTH, NORTH)), NORTH, SOUTH, Priority.OTHER),
        (crossroads({WEST: GREEN, SOUTH: RED}, controls=LIGHTS), SOUTH, EAST, Priority.EGO),
        (crossroads({WEST: GREEN, EAST: GREEN}, controls=LIGHTS), EAST, NORTH, Priority.OTHER),
    ],
    ids=[
        "from the right",
        "from the left",
        "turning left",
        "its left turn",
        "give way sign",
        "their sign",
        "their road ends",
        "our road ends",
        "their red light",
        "left on green",
    ],
)
def test_who_goes_first(lanes, other, to, first):
    scene = first_scene(from_the_west(lanes, [straight_across(other, 40, 8)], to))
    conflict = Conflict(*scene.road.conflicts[0])
    assert (conflict.id, conflict.priority) == (scene.users.id[0], first)
    assert not scene.road.conflicts[1:].any()


def test_a_roundabout_goes_before_who_enters_from_the_right():
    quarters = [arc((0, 0), 20, k * np.pi / 2, (k + 1) * np.pi / 2) for k in range(4)]
    ring = "".join(lanelet(k + 1, points, (k + 1) % 4 + 1) for k, points in enumerate(quarters))
    entry = lanelet(5, line((70, -10), (30, -10)), 6) + lanelet(
        6, arc((30, 0), 10, -np.pi / 2, -np.pi), 1
    )
    circling, entering, target = (
        (0, -20, 0, 6),
        (45, -10, np.pi, 6),
        goal(-20, 0, np.pi / 2, (0, 300)),
    )
    for ego, other, first in (
        (entering, circling, Priority.OTHER),
        (circling, entering, Priority.EGO),
    ):
        scene = first_scene(file_of(ring + entry, ego, target, [[other] * 2]))
        assert Conflict(*scene.road.conflicts[0]).priority == first


def test_the_scene_measures_the_junction_and_the_zone():
    scene = first_scene(from_the_west(crossroads(), [straight_across(SOUTH, 3, 8)]))
    junction, conflict = Junction(*scene.road.junction), Conflict(*scene.road.conflicts[0])
    assert junction.line == pytest.approx(45 - BOX, abs=0.3)
    assert conflict.their_line == pytest.approx(3 - BOX, abs=0.3)
    # The two lanes cross at (1.75, -1.75).
    assert conflict.begin < 45 + 1.75 - 1.5 < 45 + 1.75 + 1.5 < conflict.end <= junction.exit
    assert conflict.their_begin < 3 - 1.75 - 1.5 < 3 - 1.75 + 1.5 < conflict.their_end


@pytest.mark.parametrize(
    ("distance", "signs", "waits"),
    [(45, MINOR, True), (5, MINOR, False), (105, MINOR, False), (45, MAJOR, False)],
)
def test_only_one_who_goes_first_and_would_meet_the_ego_holds_it(distance, signs, waits):
    scene = first_scene(from_the_west(crossroads(signs), [straight_across(SOUTH, distance, 11)]))
    assert (room_to_stop(scene) < UNLIMITED) == waits


def test_one_who_goes_first_is_seen_however_many_stand_nearer():
    queue = [[(-50 + 6.0 * k, 1.75, np.pi, 0)] * 9 for k in range(7)] + [[(-60, -1.75, 0, 0)] * 9]
    scene = first_scene(from_the_west(crossroads(MINOR), [*queue, straight_across(SOUTH, 50, 13)]))
    assert Conflict(*scene.road.conflicts[0]).id == 9
    assert 9 in scene.users.id


@pytest.mark.xdist_group("controller")
@pytest.mark.parametrize("policy", [pytest.param("tree", marks=pytest.mark.slow), "idm"])
def test_the_ego_waits_before_the_junction_and_not_for_ever(policy, tmp_path):
    def stream(headway, count):
        return [straight_across(SOUTH, 40 + 10 * headway * k, 10) for k in range(count)]

    blocked_exit = [
        (BOX + 4 + 0.6 * max(k - 120, 0), -1.75, 0, 6.0 * (k > 120)) for k in range(400)
    ]
    cases = stream(2.2, 5), [blocked_exit], [[(1.75, -12, np.pi / 2, 0)] * 400], stream(4.2, 14)
    texts = [from_the_west(crossroads(MINOR), moving) for moving in cases]
    trace, metrics = driven(tmp_path, texts, f"policy={policy}", "env.traffic=reactive")
    assert metrics["goal_reached"].all()
    x, speed = trace.states["ego"][..., 0], trace.states["ego"][..., 3]
    stands = (speed < 0.3) & (np.arange(len(x))[:, None] < trace.steps)
    assert stands[:, :2].any(0).all()
    assert (x[stands] + FRONT < -BOX + 1).all()
    assert not stands[:, 2].any()  # for one who does not come


@pytest.mark.xdist_group("controller")
@pytest.mark.slow
def test_with_priority_the_ego_goes_on_but_not_into_one_who_ignores_it(tmp_path):
    speed = np.maximum(9 - 0.15 * np.arange(400), 0)
    gives_way = [
        (1.75, y, np.pi / 2, v) for y, v in zip(0.1 * speed.cumsum() - 39, speed, strict=True)
    ]
    cases = [(MAJOR, gives_way), (MINOR, gives_way), (MAJOR, straight_across(SOUTH, 38, 9))]
    texts = [from_the_west(crossroads(signs), [other]) for signs, other in cases]
    metrics = driven(tmp_path, texts)[1]
    assert metrics["goal_reached"].all()
    assert metrics["steps"][0] < metrics["steps"][1]


@pytest.mark.parametrize(("y", "is_blocked"), [(-2.5, True), (-5.5, False)])
def test_the_ego_waits_before_a_junction_in_which_somebody_stands_across_its_way(y, is_blocked):
    wreck = [(1.75, y, np.pi / 2, 0)] * 9
    scene = first_scene(from_the_west(crossroads(MAJOR), [wreck], distance=25))
    assert (Junction(*scene.road.junction).queue < 27) == is_blocked
    waited = scene.road.junction + 8 * np.array(Junction(0, 0, 0, 1, 0))
    later = scene._replace(road=scene.road._replace(junction=waited))
    assert (room_to_stop(later) < 25 - BOX) == is_blocked


def test_without_a_junction_nothing_limits_the_room():
    assert room_to_stop(first_scene(from_the_west(crossroads(), [], distance=300))) == UNLIMITED
