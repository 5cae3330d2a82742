"""The traffic model: how its drivers follow, change lanes and give way, and that none collide."""

import numpy as np
import pytest
from roads import overlapping, story, worlds
from scipy import stats

from rakempc.envs import Kind
from rakempc.envs.stories.simulator import TrafficVectorEnv
from rakempc.envs.traffic import streams
from rakempc.envs.traffic.occupancy import NOBODY, Occupancy

X, Y, HEADING, SPEED = range(2, 6)
ATTENTIVE = {"driver": "reactive", "lapses": 0}
BENDS = [{"at": 100, "radius": 25, "degrees": 90}, {"at": 200, "radius": 40, "degrees": -120}]
STOPS = [{"hazard": 0.03, "speed": 0, "speed_rate": 6}, {"when": "since > 5", "speed": 18}]
DENSE = {
    "motorway": story(
        {"lanes": 3, "speed_limit": 28},
        traffic={"density": 35, "length": "normal(4.5, 3, 3.8, 14)", "width": [1.7, 2.5]},
    ),
    "ramp": story({"lanes": 2, "ramp_end": 300}, traffic={"lanes": ["ramp", 0, 1], "density": 60}),
    "roadworks": story(
        {"lanes": 3, "speed_limit": 12},
        users={
            "right": {"kind": "static", "x": 310},
            "middle": {"kind": "static", "x": 310, "y": 3.5},
            "stalled": {"x": 380, "y": 7},
        },
        traffic={"density": 100, "from": 200, "to": 290},
    ),
    "bends": story({"lanes": 2, "oncoming_lanes": 2, "bends": BENDS}, traffic={"density": 45}),
    "waves": story({"lanes": 2, "speed_limit": 20}, traffic={"density": 70, "phases": STOPS}),
}


def assert_all_get_through(name, episodes):
    document = DENSE[name] | {
        "traffic": {"from": 0, "to": 300, "lapses": 0} | DENSE[name]["traffic"]
    }
    env = TrafficVectorEnv(episodes, document, 400)
    env.reset(seed=0)
    drives = env.traffic.reacts
    assert drives.sum(1).min() >= 24
    for step in range(env.steps):
        env.step(np.zeros((episodes, 2)))
        assert not overlapping(env.everyone())
        past = np.where(env.traffic.direction > 0, env.traffic.x > 400, env.traffic.x < 0)
        if step > 300 and past[drives].all():
            return
    pytest.fail(f"{(~past & drives).sum()} have not got through")


@pytest.mark.parametrize(
    "name", ["bends", *(pytest.param(n, marks=pytest.mark.slow) for n in DENSE if n != "bends")]
)
def test_attentive_drivers_neither_collide_nor_wait_for_ever(name):
    assert_all_get_through(name, 2 if name == "bends" else 8)


@pytest.mark.parametrize("name", DENSE)
@pytest.mark.exhaustive
def test_nor_do_they_in_a_thousand_episodes(name):
    assert_all_get_through(name, 1000)


def test_the_next_in_a_lane_is_as_a_search_finds_it():
    rng = np.random.default_rng(0)
    episode, lane, x = rng.integers(3, size=90), rng.integers(-2, 2, 90), rng.permutation(90) - 40.0
    occupancy = Occupancy(np.arange(90), episode, lane, x)
    for direction in (1, -1):
        found = occupancy.around(episode, lane, x + 0.5, np.full(90, direction), (0, 1, -1))
        for k in range(90):
            there = np.flatnonzero((episode == episode[k]) & (lane == lane[k]))
            ahead = direction * (x[there] - x[k] - 0.5)
            order = np.argsort(abs(ahead))
            there, is_ahead = there[order], ahead[order] > 0
            leaders, followers = ([*there[side], NOBODY, NOBODY] for side in (is_ahead, ~is_ahead))
            assert found[:, k].tolist() == [*leaders[:2], followers[0]]


def test_the_streams_are_uniform_and_unrelated():
    keys = streams.keys_of(7, [f"car[{k}]" for k in range(200)])
    numbers = streams.uniform(keys[:, None], np.arange(200), streams.LAPSE)
    assert stats.kstest(numbers.ravel(), "uniform").pvalue > 0.01
    for rows in (numbers, numbers.T):
        assert abs(np.corrcoef(rows) - np.eye(200)).max() < 0.35
    assert stats.kstest(streams.noise(keys, np.arange(200)).ravel(), "norm").pvalue > 0.01


def test_a_driver_settles_at_its_headway():
    users = {
        "lead": {"x": 80, "speed": 10},
        "car": ATTENTIVE | {"x": 0, "speed": 14, "desired_speed": 15, "headway": 1.6},
    }
    lead, car = worlds(story(users=users), 60)[-1, 0]
    assert car[SPEED] == pytest.approx(10, abs=0.01)
    assert lead[X] - car[X] - 4.5 == pytest.approx(2 + 1.6 * 10, abs=0.1)


@pytest.mark.parametrize(("eagerness", "passes"), [(1, True), (0, False)])
def test_an_eager_driver_passes_a_slow_one(eagerness, passes):
    users = {
        "slow": {"x": 50, "speed": 5},
        "car": ATTENTIVE | {"x": 0, "speed": 12, "eagerness": eagerness},
    }
    slow, car = worlds(story({"lanes": 2}, users=users), 20, 4)[-1].swapaxes(0, 1)
    assert ((car[:, X] > slow[:, X]) == passes).all()


def test_a_slower_reaction_brakes_later_and_a_lapse_may_crash():
    def played(**traits):
        lead = {"x": 30, "speed": 15, "cue_time": 2, "speed_change": -15, "speed_rate": 6}
        car = ATTENTIVE | {"x": 0, "speed": 15, "desired_speed": 15, "headway": 1.4} | traits
        return worlds(story(users={"lead": lead, "car": car}), 8, 64)

    quick, slow = (played(reaction=own) for own in (0.2, 1.2))
    began = [0.2 * (found[:, :, 1, SPEED] < 14.9).argmax(0).max() for found in (quick, slow)]
    assert 0.6 < began[1] - began[0] <= 1.2
    assert not any(map(overlapping, slow))
    assert len(set().union(*map(overlapping, played(lapses=10, lapse_time=3)))) > 10


@pytest.mark.parametrize(
    ("edged", "courtesy", "let_in"), [(0, 0.7, False), (0.8, 0.7, True), (0.8, 0.2, False)]
)
def test_a_driver_gives_way_to_an_ego_that_asks_enough(edged, courtesy, let_in):
    car = ATTENTIVE | {"x": -30, "y": 3.5, "speed": 8, "courtesy": courtesy, "eagerness": 0}
    found = worlds(story({"lanes": 2}, {"y": edged, "speed": 0}, users={"car": car}), 10, 4)
    assert ((found[-1, :, 0, X] < -4.5) == let_in).all()


def test_oncoming_drivers_and_those_behind_stop_for_the_ego_and_for_a_walker():
    road = {"oncoming_lanes": 1}
    users = {
        "oncoming": ATTENTIVE | {"x": 90, "y": 3.5, "speed": 12},
        "behind": ATTENTIVE | {"x": -60, "speed": 12},
    }
    oncoming, behind = worlds(story(road, {"y": 1.75, "speed": 0}, users=users), 25)[-1, 0]
    assert (oncoming[X] > 5.5, behind[X] < -5.5) == (True, True)
    assert oncoming[HEADING] == pytest.approx(np.pi)
    walker = {"kind": "pedestrian", "x": 0, "y": -6, "heading": 90, "speed": 1.2, "braking": 0}
    found = worlds(story(road, users=users | {"walker": walker}), 25, 16)
    assert not any(map(overlapping, found))
    assert (found[-1, :, 1, X] > 10).all()


def test_a_flow_has_its_density_and_keeps_clear_of_the_ego():
    document = story({"lanes": 2}, {"speed": 14}, traffic={"density": [20, 60], "to": 400})
    env = TrafficVectorEnv(200, document)
    assert not env.reset(seed=0)[1]["starts_in_collision"].any()
    world = env.everyone()
    beside = ((world[..., 1] != Kind.EMPTY) & (world[..., Y] > 3)).sum(1)
    assert (beside.min(), beside.max()) == (10, 30)
    assert not overlapping(world)


def test_two_policies_meet_the_same_people_with_the_same_lapses():
    def hidden(control):
        env = TrafficVectorEnv(8, "jam", 10)
        env.reset(seed=3)
        start, lapses = env.everyone(), []
        for _ in range(env.steps):
            env.step(np.tile(control, (8, 1)))
            lapses.append(env.traffic.drivers.lapse_left > 0)
        return start, env.traffic.script.courtesy, np.array(lapses), env.everyone()

    *one, end = hidden((-3, 0))
    *other, other_end = hidden((0, 0.02))
    assert one[2].any()
    assert all(map(np.array_equal, one, other))
    assert not np.array_equal(end, other_end)


def test_a_flow_does_not_change_with_the_rest_of_the_story():
    flow = {"lanes": 1, "density": 30, "from": 0, "to": 300}
    alone = worlds(story({"lanes": 2}, traffic=flow), 0.2)[0, 0]
    both = story({"lanes": 2}, users={"parked": {"x": [0, 9], "y": -9}}, traffic=flow)
    np.testing.assert_array_equal(worlds(both, 3)[0, 0, 1:, 1:], alone[:, 1:])
