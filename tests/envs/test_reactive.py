"""Recorded road users who react to the ego."""

import numpy as np
import pytest
from maps import SOUTH, crossroads, env_of, from_the_west, straight_across
from scenario_files import scenario

from rakempc.envs.geometry.polyline import Polyline


def behind(x, y=0.0, speed=8.0):
    return [(x + 0.1 * speed * k, y, 0, speed) for k in range(75)]


def played(text, traffic, acceleration, steps=70):
    env = env_of(text, traffic=traffic)
    env.reset()
    infos, world = [], []
    for step in range(steps):
        infos.append(env.step(np.array([acceleration(step), 0.0]))[4])
        world.append(env.everyone().copy())
    return any(info["collided"] for info in infos), world


def test_who_is_not_disturbed_is_replayed_exactly():
    text = scenario(moving=[behind(-8), behind(5, 3.5, 12), behind(25, 0, 9)], parked=[58])
    replayed, reactive = (played(text, t, lambda _: 0, 30) for t in ("replay", "reactive"))
    np.testing.assert_equal(reactive, replayed)


def test_a_queue_forms_behind_an_ego_that_stops():
    text = scenario(moving=[behind(-3), behind(-18), behind(0, 3.5)])
    assert played(text, "replay", lambda _: -4)[0]
    collided, world = played(text, "reactive", lambda _: -4)
    first, second, beside = world[-1]
    assert not collided
    assert 4.5 < 20 - first[2] < 8.5
    assert 4.5 < first[2] - second[2] < 12
    assert first[5] < 0.5
    assert beside[2] == pytest.approx(0.8 * 70)
    speeds = np.array(world)[..., 5]
    assert abs(np.diff(speeds, axis=0)).max() <= 0.7 + 1e-9


def test_it_keeps_its_path_and_never_gets_ahead_of_its_recording():
    angle = 0.008 * np.arange(75)
    bend = np.c_[-3 + 100 * np.sin(angle), 100 * (1 - np.cos(angle)), angle, np.full(75, 8.0)]
    text = scenario(moving=[bend.tolist()])
    world = played(text, "reactive", lambda step: -5 if step < 8 else 6 if step < 28 else 0)[1]
    s, offset = np.array([Polyline(bend[:, :2]).project(rows[0, 2:4]) for rows in world]).T
    lag = 0.8 * np.arange(1, 71) - s
    assert abs(offset).max() < 0.01
    assert lag.min() > -0.01
    assert lag.max() > 0.5
    assert lag[-1] < lag.max() - 0.3


def test_crossing_traffic_stops_for_an_ego_in_its_way():
    text = from_the_west(crossroads(), [straight_across(SOUTH, 50, 10)], distance=6.5)
    assert played(text, "replay", lambda _: -4)[0]
    assert not played(text, "reactive", lambda _: -4)[0]


def test_another_kind_of_traffic_is_refused():
    with pytest.raises(ValueError, match="replay or reactive, not 'live'"):
        env_of(scenario(), traffic="live")
