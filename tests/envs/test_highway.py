"""highway-env does what our settings say, or they are refused."""

import gymnasium
import numpy as np
import pytest
from helpers import config_for, episodes
from highway_env.vehicle.behavior import IDMVehicle

from rakempc.cli import main
from rakempc.driving.episodes.factory import make_envs
from rakempc.envs import Scene
from rakempc.envs.highway import make_highway_env
from rakempc.envs.motion import bicycle

SCENARIOS = [
    name
    for name, spec in gymnasium.registry.items()
    if str(spec.entry_point).startswith("highway_env.")
]


@pytest.mark.parametrize(
    "words",
    [
        *(f"env={name}" for name in ("highway", "highway_merge", "roundabout", "intersection")),
        "env=roundabout env.options.action.steering_range=[-0.4,0.4]",
        "env=roundabout env.options.action.steering_range=[-0.2,0.9]",
        "env=highway env.options.action.acceleration_range=[-8,2]",
        "env=highway env.options.policy_frequency=25 env.options.simulation_frequency=50",
    ],
)
def test_our_model_predicts_highway_envs_step(words):
    env, rng = make_envs(config_for(*words.split()), 1).envs[0], np.random.default_rng(0)
    scene = Scene.of(env.reset(seed=3)[0])
    for _ in range(4):
        action = np.array([rng.uniform(-4, 2), rng.uniform(-0.05, 0.05)])
        expected = bicycle.drive(scene.ego, action, scene.vehicle)
        scene = Scene.of(env.step(action)[0])
        np.testing.assert_allclose(scene.ego, expected, atol=1e-6, rtol=0)


def test_highway_brakes_do_not_reverse_and_left_is_left():
    env = make_highway_env(options={"vehicles_count": 0, "initial_lane_id": 2})
    road = env.reset(seed=0)[0]["road"]
    assert (road["left"][0], road["right"][0]) == (pytest.approx(10), pytest.approx(-2))
    speeds = [env.step(np.array([-5, 0]))[0]["ego"][3] for _ in range(35)]
    assert min(speeds) == pytest.approx(0, abs=1e-9)


def test_an_intersection_leaves_other_envs_alone():
    def traffic():
        env = make_highway_env()
        env.reset(seed=4)
        return [env.step(np.zeros(2)) for _ in range(5)][-1][0]["users"]["state"]

    before = traffic()
    make_highway_env("intersection-v0", destination="o1").reset(seed=0)
    assert IDMVehicle.DISTANCE_WANTED == 10
    np.testing.assert_array_equal(traffic(), before)


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("env=highway env.options.policy_frequency=25", "must divide the simulation frequency 5"),
        ("env=highway_merge env.policy_frequency=10", "must divide"),
        (
            "env=highway env.duration=2 env.options.duration=3",
            "env.duration: is 2.0, but env.options",
        ),
        ("env=highway env.options.vehicle_count=3", "did you mean vehicles_count"),
        ("env=highway env.options.action.type=DiscreteMetaAction", "must be ContinuousAction"),
        ("env=highway env.options.action.lateral=false", "accelerates and steers"),
        ("env=highway env.options.action.steering=1", "did you mean steering_range"),
        ("env=highway env.options.action.steering_range=[0.1,1]", "around zero"),
        ("env=highway env.options.observation.type=Kinematics", "a policy sees the Scene"),
        ("env=highway env.options.controlled_vehicles=2", "drives one car"),
        ("env=highway env.options.offroad_terminal=false", "ends off the road"),
        ("env=highway env.options.screen_width=5", "screen_width has no effect"),
        ("env=highway env.scenario=racetrack-oval-v0 env.options.length=0", "seed"),
        ("env=intersection env.destination=o0", "no road leads"),
        ("env=intersection env.options.destination=null", "must name an exit"),
    ],
)
def test_a_setting_that_cannot_be_obeyed_is_refused(words, cause, capsys):
    assert main(["run", "--dry-run", *words.split()]) == 2
    assert cause in capsys.readouterr().err


def test_highway_envs_own_names_for_our_settings_are_obeyed():
    trace, _ = episodes([0], "env=highway", "env.options.duration=1", "policy=idm")
    assert trace.steps.tolist() == [5]
    for exit_, side in (("o1", -1), ("o3", 1)):
        empty = "env.options.initial_vehicle_count=0", "env.options.spawn_probability=0"
        trace, scores = episodes(
            [1], "env=intersection", f"env.options.destination={exit_}", *empty, "policy=idm"
        )
        assert scores["goal_reached"].all()
        assert side * trace.states["ego"][-1, 0, 0] > 25
        assert 0 < trace.states["in_junction"].mean() < 0.5


@pytest.mark.parametrize("track", ["racetrack-v0", "racetrack-large-v0", "racetrack-oval-v0"])
def test_a_racetrack_has_no_end(track):
    words = (
        "env=highway",
        f"env.scenario={track}",
        "env.options.other_vehicles=0",
        "env.duration=160",
    )
    trace, scores = episodes([0, 1], *words, "policy=idm")
    assert trace.steps.tolist() == [800, 800]
    assert not scores["goal_reached"].any()
    driven = np.hypot(*np.diff(trace.states["ego"][..., :2], axis=0).T).sum(1)
    np.testing.assert_allclose(scores["progress"], driven, rtol=0.03)


@pytest.mark.parametrize("scenario", SCENARIOS)
def test_every_scenario_drives_or_is_refused_with_the_reason(scenario, capsys):
    words = "env=highway", f"env.scenario={scenario}", "env.duration=2", "policy=idm"
    if any(kind in scenario for kind in ("parking", "lane-keeping", "multi-agent", "random-road")):
        assert main(["run", "--dry-run", *words]) == 2
        assert f"{scenario} cannot " in capsys.readouterr().err
    else:
        scores = episodes([0], *words)[1]
        assert not scores["off_road"].any()
        assert scores["progress"] > 5


def test_its_drivers_change_lanes_ahead_of_the_ego():
    env = make_highway_env(options={"vehicles_count": 0, "initial_lane_id": 1, "lanes_count": 2})
    env.reset(seed=0)
    road, ego = env.inner.road, env.inner.vehicle
    held_up, slow = (
        IDMVehicle(road, [ego.position[0] + x, 0], speed=v) for x, v in ((70, 25), (110, 15))
    )
    road.vehicles += [held_up, slow]
    for _ in range(15):
        env.step(np.zeros(2))
    assert held_up.lane_index == ego.lane_index
    assert held_up.position[0] > ego.position[0]
