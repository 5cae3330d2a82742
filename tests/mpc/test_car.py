"""CommonRoad's car, and the actuation delay of every env."""

from pathlib import Path

import numpy as np
import pytest
from helpers import config_for
from scenario_files import scenario
from scipy.integrate import solve_ivp

from rakempc.driving.episodes.factory import make_envs
from rakempc.envs import Scene
from rakempc.envs.commonroad.car import Car

WHEELBASE, REAR_AXLE = 2.5789128, 1.4227170936


def at_rear_axle(car):
    x, y, heading, speed = car.state
    x, y = x - REAR_AXLE * np.cos(heading), y - REAR_AXLE * np.sin(heading)
    return np.array([x, y, car.steering, speed, heading])


def kinematic_single_track(_, state, steering_rate, acceleration):
    _, _, steering, speed, heading = state
    turning = speed * np.tan(steering) / WHEELBASE
    return speed * np.cos(heading), speed * np.sin(heading), steering_rate, acceleration, turning


@pytest.mark.parametrize("seed", range(6))
def test_whatever_is_asked_each_step_is_one_that_model_ks_can_take(seed):
    rng = np.random.default_rng(seed)
    dt = rng.choice([0.04, 0.1, 0.2])
    car = Car(np.array([3, 4, rng.uniform(-3, 3), rng.uniform(0, 40)]), rng.normal(), dt, 0.0)
    for action in np.repeat(rng.normal(size=(12, 2)) * [15, 1], 8, axis=0):
        before = at_rear_axle(car)
        car.drive(action)
        after = at_rear_axle(car)
        rate, acceleration = (after - before)[2:4] / dt
        inputs = {"args": (rate, acceleration), "rtol": 1e-10, "atol": 1e-10}
        exact = solve_ivp(kinematic_single_track, (0, dt), before, **inputs).y[:, -1]
        np.testing.assert_allclose(after, exact, atol=2e-3)
        assert abs(rate) <= 0.4 + 1e-9
        assert abs(after[2]) <= 1.066
        assert after[3] >= 0
        assert acceleration <= 11.5 * 7.319 / max(after[3], 7.319) + 1e-9
        assert np.hypot(acceleration, before[3] ** 2 * np.tan(before[2]) / WHEELBASE) <= 11.5


def test_a_gentle_action_is_obeyed():
    car = Car(np.array([0, 0, 0, 10.0]), 0.0, 0.1, 0.0)
    car.drive(np.array([-3, 0.03]))
    np.testing.assert_allclose([car.state[3], car.steering], [9.7, 0.03])


@pytest.mark.parametrize("env", ["merge", "highway", "commonroad"])
def test_a_delayed_action_acts_as_if_it_were_sent_later(env, tmp_path):
    (tmp_path / "a.xml").touch()
    files = [(Path("a.xml"), scenario(dt=0.2).encode())]
    where = [f"env.path={tmp_path}"] * (env == "commonroad")
    actions = np.random.default_rng(0).normal(size=(5, 1, 2)) * [1, 0.01]

    def egos(delay, actions):
        envs = make_envs(config_for(f"env={env}", f"env.delay={delay}", *where), 1, files)
        assert Scene.of(envs.reset(seed=[0])[0]).vehicle.delay == delay
        return [envs.step(action)[0]["ego"].copy() for action in actions]

    later = np.concatenate([0 * actions[:2], actions[:3]])
    np.testing.assert_array_equal(egos(0.4, actions), egos(0, later))
    assert not np.array_equal(egos(0, actions), egos(0, later))
