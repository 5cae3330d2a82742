import random
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
from scenario_files import point, rectangle, scenario, tag, value

from rakempc.envs.commonroad import reader
from rakempc.envs.commonroad.elements import ScenarioError
from rakempc.envs.commonroad.env import CommonRoadEnv
from rakempc.envs.commonroad.goals import reached

CAR = [(30 + 0.5 * k, 3.5, 0, 5) for k in range(40)]
CLEAN = scenario(parked=[50], moving=[CAR])


def observed(content, steps=5):
    env = CommonRoadEnv("a.xml", content if isinstance(content, bytes) else content.encode())
    env.reset()
    return [env.step(np.zeros(2)) for _ in range(steps)][-1]


def shuffled(text):
    root = ElementTree.fromstring(text)
    for element in root.iter():
        if not element.tag.endswith("Bound"):  # the order of its points is their meaning
            element[:] = random.Random(0).sample(list(element), len(element))
    return ElementTree.tostring(root)


@pytest.mark.parametrize(
    "variant",
    [
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        CLEAN.replace("UTF-8", "UTF-16").encode("utf-16-be"),
        CLEAN.replace("\n", "\r\n"),
        (CLEAN.replace("UTF-8", "GBK") + "<!-- \u8def -->").encode("gbk"),
        (CLEAN + "<!-- caf\u00e9 -->").encode("cp1252"),
        shuffled(CLEAN),
        scenario("2018b", parked=[50], moving=[CAR]),
        CLEAN.replace(value("velocity", 5), value("velocity", (4, 6))),
        CLEAN.replace(point(12, 0), rectangle(1, 1, point(12, 0, "center"))),
    ],
    ids=[
        "bom",
        "utf16",
        "utf16be",
        "crlf",
        "gbk",
        "cp1252",
        "reordered",
        "2018b",
        "interval",
        "region",
    ],
)
def test_the_spelling_of_a_file_changes_nothing(variant):
    np.testing.assert_equal(observed(variant), observed(CLEAN))


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (CLEAN[:2000], "truncated"),
        ("", "truncated"),
        (CLEAN.replace("planningProblem", "comment"), "no planning problem"),
        (
            '<!DOCTYPE a [<!ENTITY b "bb"><!ENTITY c "&b;&b;">]><commonRoad>&c;</commonRoad>',
            "entities",
        ),
        (CLEAN.replace("2020a", "2017a"), "format version 2017a"),
        ("<html/>", "not a CommonRoad scenario"),
        (CLEAN.replace("30.0000", "nan"), "not a finite number"),
        (CLEAN.replace('<lanelet ref="3"', '<lanelet ref="77"'), "lanelet 77"),
    ],
    ids=lambda value: value[:24],
)
def test_bad_files_are_named_with_their_cause(content, cause):
    with pytest.raises(ScenarioError, match=rf"^a\.xml: .*{cause}"):
        observed(content)


def test_an_oversized_file_is_refused_unread(tmp_path):
    with (tmp_path / "big.xml").open("wb") as file:
        file.truncate(reader.MAX_BYTES + 1)
    with pytest.raises(ScenarioError, match=r"big\.xml: is larger than the limit of 64 MiB"):
        reader.read_scenario(tmp_path / "big.xml")


def test_the_recorded_future_stays_hidden():
    swerving = scenario(parked=[50], moving=[CAR[:6] + [(33, 0, 1, 0)] * 30])
    np.testing.assert_equal(observed(swerving, 5), observed(CLEAN, 5))
    assert not np.allclose(
        observed(swerving, 6)[0]["users"]["state"], observed(CLEAN, 6)[0]["users"]["state"]
    )


def test_a_goal_needs_place_time_speed_and_heading_at_once():
    parts = value("time", (10, 20)), value("velocity", (4, 6)), value("orientation", (3.0, 3.3))
    goal = tag("position", rectangle(4, 2, point(40, 0, "center"))) + "".join(parts)
    (goal,) = reader.read_scenario(Path("a.xml"), scenario(goal=goal).encode()).goals
    ego = np.array([41, 0.5, -3.1, 5])
    assert reached(goal, 15, ego)
    assert not reached(goal, 9, ego)
    assert not any(reached(goal, 15, ego + change) for change in np.diag([2, 1, 0.5, 2]))


def with_shape(shape, heading=2.0, role="moving"):
    """The one obstacle, at (40, 20)."""
    text = scenario(moving=[[(40, 20, heading, 1)] * 9]).replace(rectangle(4.4, 1.8), shape)
    text = text.replace("dynamicObstacle", "staticObstacle") if role == "parked" else text
    return reader.read_scenario(Path("a.xml"), text.encode()).obstacles[0].at(3)


def polygon(*corners):
    return tag("polygon", *(point(*corner) for corner in corners))


@pytest.mark.parametrize("role", ["moving", "parked"])
@pytest.mark.parametrize(
    ("shape", "centre", "size"),
    [
        (tag("circle", tag("radius", 0.5)), (0, 0), (1, 1)),
        (tag("circle", tag("radius", 0.5), point(2, 1, "center")), (2, 1), (1, 1)),
        (polygon((2, 1), (2, -1), (-3, -1), (-3, 1)), (-0.5, 0), (5, 2)),
        (polygon((-2, 1), (2, 0), (-2, -1)), (0, 0), (4, 2)),
        (rectangle(4, 2, tag("orientation", np.pi / 2), point(1, 3, "center")), (1, 3), (2, 4)),
        (rectangle(4, 2, tag("originXShift", -1.5)), (1.5, 0), (4, 2)),
    ],
    ids=["circle", "offset", "polygon", "triangle", "turned", "shifted"],
)
def test_a_shape_is_in_the_frame_of_its_state(shape, centre, size, role):
    user, place = with_shape(shape, role=role), 40 + 20j + complex(*centre) * np.exp(2j)
    found = user.x, user.y, user.heading, user.length, user.width
    np.testing.assert_allclose(found, (place.real, place.imag, 2, *size), atol=1e-3)


@pytest.mark.parametrize(
    "sign", ["274", "R2-1", "r301", "B14", "R15", "C43", "B31", "\u03a1-32", "3.24"]
)
def test_every_countrys_speed_sign_is_read(sign):
    part = tag("trafficSignElement", tag("trafficSignID", sign), tag("additionalValue", 7.5))
    text = CLEAN.replace(
        '<lanelet id="1">',
        tag("trafficSign", part, id=70) + '<lanelet id="1"><trafficSignRef ref="70"/>',
    )
    assert reader.read_scenario(Path("a.xml"), text.encode()).lanes.lanes["1"].speed_limit == 7.5


def test_a_collision_is_with_the_shape_and_not_its_box():
    around = polygon((-9, 3), (9, 3), (9, -3), (-9, -3), (-9, -4), (10, -4), (10, 4), (-9, 4))
    text = scenario(parked=[15]).replace(rectangle(4.4, 1.8), around)
    assert [observed(text, steps)[4]["collided"] for steps in (5, 13)] == [False, True]
    assert not observed(text)[4]["starts_in_collision"]


def test_a_bad_start_is_marked_and_not_blamed_on_the_policy():
    touching = scenario(parked=[9, 30])
    left, hit = (observed(touching, steps)[4] for steps in (1, 18))
    assert (left["starts_in_collision"], left["collided"], hit["collided"]) == (True, False, True)
    info = observed(CLEAN.replace(point(12, 0), point(12, -1.6)))[4]
    assert (info["starts_off_road"], info["off_road"]) == (True, False)
    assert not observed(CLEAN)[4]["starts_off_road"]


def test_the_road_is_the_lanelets_outline():
    """A lay-by on the right, which the middle of the two bounds hardly shows."""
    bay = [(0, -1.75), (7, -1.75), (8, -6), (16, -6), (17, -1.75), (30, -1.75), (60, -1.75)]
    straight = tag("rightBound", *(point(x, -1.75) for x in (0, 30, 60)))
    text = CLEAN.replace(straight, tag("rightBound", *(point(*p) for p in bay)))
    assert not observed(text.replace(point(12, 0), point(12, -5)), 1)[4]["starts_off_road"]
