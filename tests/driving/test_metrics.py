import numpy as np
import pytest
from roads import Coast

from rakempc.driving.episodes import nuplan
from rakempc.driving.episodes.closed_loop import Trace, drive
from rakempc.driving.episodes.metrics import episode_metrics
from rakempc.envs import Vehicle
from rakempc.envs.scene import blank_scene
from rakempc.envs.stories.simulator import TrafficVectorEnv
from rakempc.experiments.analysis import intervals


def scored(speeds, other_x, other_speed=0.0, collided=False, status=0, solve_ms=1.0):
    """The ego drives along x from 0, and another 4.5 m car from `other_x`."""
    count = len(speeds)
    ego, other = np.zeros((count, 1, 4)), np.zeros((count, 1, 1, 4))
    ego[:, 0, 3], ego[1:, 0, 0] = speeds, 0.2 * np.cumsum(speeds[:-1])
    other[..., 3], other[:, 0, 0, 0] = other_speed, other_x + 0.2 * other_speed * np.arange(count)
    road = np.tile([0, 0, 0, 10, 3.5], (count, 1, 1))
    states = {
        "ego": ego,
        "users": other,
        "sizes": np.tile([4.5, 1.8], (count, 1, 1, 1)),
        "kinds": np.ones((count, 1, 1)),
        "road": road,
    }
    decisions = {
        k: np.full((count - 1, 1), v)
        for k, v in (("status", status), ("fallback", status), ("solve_ms", solve_ms))
    }
    final = {
        "collided": np.array([collided]),
        "off_road": np.array([False]),
        "progress": ego[-1, :, 0],
    }
    scene = blank_scene()._replace(vehicle=Vehicle(*np.array(Vehicle())[:, None]))
    trace = Trace(states, decisions, np.array([count - 1]), final, scene, 0, 0, 0)
    return {name: values[0] for name, values in episode_metrics(trace, None).items()}


def test_gap_time_to_collision_and_cost():
    far, near = scored([8.0] * 6, 40), scored([8.0] * 6, 20)
    assert (far["min_gap"], far["min_ttc"], far["low_ttc"]) == (pytest.approx(27.5), 3, False)
    assert (near["min_ttc"], near["low_ttc"]) == (pytest.approx(7.5 / 8), True)
    assert far["cost"] == pytest.approx(0.5 * 2**2)


@pytest.mark.parametrize(
    ("speed", "other_x", "other_speed", "at_fault"),
    [(5, 5, 0, True), (5, -5, 10, False), (0, 5, -5, False)],
)
def test_fault(speed, other_x, other_speed, at_fault):
    found = scored([speed] * 2, other_x, other_speed, collided=True)
    assert found["at_fault"] == found["nuplan_at_fault"] == at_fault


@pytest.mark.parametrize(
    ("accelerations", "comfortable"),
    [
        ([-4.0] * 3, True),
        ([-4.1] * 3, False),
        ([2.4] * 3, True),
        ([2.5] * 3, False),
        ([0, 0.8, 0], True),
        ([0, 0.9, 0], False),
    ],
)
def test_comfort(accelerations, comfortable):
    assert scored(10 + 0.2 * np.cumsum([0, *accelerations]), 100)["comfortable"] == comfortable


def test_solver_trouble_is_counted():
    found = scored([8.0] * 4, 100, status=1, solve_ms=250)
    assert (found["solver_failures"], found["fallbacks"], found["deadline_misses"]) == (3, 3, 3)


def test_no_event_is_not_no_risk():
    assert intervals.wilson(np.zeros(200)) == (0, 0, pytest.approx(0.018845, abs=1e-6))
    assert intervals.paired_rates(np.zeros(200), np.zeros(200)).high > 0.01


def paired_draw(rng):
    difficulty = rng.random(200)
    return intervals.paired_rates(
        1.0 * (difficulty < 0.1), 1.0 * (difficulty < 0.08) * (rng.random(200) < 0.5)
    )


@pytest.mark.parametrize(
    ("draw", "truth"),
    [
        (lambda rng: intervals.wilson(rng.random(200) < 0.03), 0.03),
        (lambda rng: intervals.bootstrap(rng.exponential(size=150)), 1.0),
        (lambda rng: intervals.quantile(rng.exponential(size=200), 0.9), np.log(10)),
        (paired_draw, 0.06),
    ],
    ids=["rate", "mean", "tail", "paired"],
)
def test_intervals_cover_the_truth_95_times_in_100(draw, truth):
    rng = np.random.default_rng(0)
    covered = [found.low <= truth <= found.high for found in (draw(rng) for _ in range(400))]
    assert 0.915 <= np.mean(covered) <= 0.985  # three standard errors


@pytest.mark.parametrize(
    ("accelerations", "smoothed"),
    [([0, 1.5, 0], True), ([0, 3, 0], True), ([-4.1] * 20, False), ([2] * 10 + [-3.5] * 10, False)],
)
def test_nuplan_smooths_before_it_judges_comfort(accelerations, smoothed):
    found = scored(20 + 0.2 * np.cumsum([0] * 9 + accelerations + [0] * 9), 1000)
    assert (found["comfortable"], found["nuplan_comfortable"]) == (False, smoothed)


def test_nuplan_also_bounds_yaw_acceleration():
    def weaving(speed, yaw_rate, frequency):
        t = 0.1 * np.arange(80)
        heading = np.pi + yaw_rate / frequency * np.sin(frequency * t)
        return nuplan.comfortable(
            np.c_[t, t, (heading + np.pi) % (2 * np.pi), speed + 0 * t][:, None], 0.1
        )[0]

    assert weaving(1, 0.5, 3)
    assert not weaving(1, 0.5, 5)
    assert not weaving(1, 1.0, 1)


def test_nuplans_time_to_collision_looks_ahead_and_only_while_moving():
    ahead, behind, standing = (
        scored([8.0] * 6, 20),
        scored([8.0] * 6, -15, 14),
        scored([0.0] * 6, 15, -6),
    )
    assert (ahead["nuplan_min_ttc"], ahead["nuplan_low_ttc"]) == (pytest.approx(1.0), False)
    for found in (behind, standing):
        assert (found["low_ttc"], found["nuplan_min_ttc"]) == (True, 3)
    ego, beside = np.array([[0, 0, 0, 5.0]] * 2), np.array([[0, 4, 0, 5.0]] * 2)
    assert nuplan.is_watched(ego, beside, 1.4, np.array([False, True])).tolist() == [False, True]
    ego[1, 1] = 1.2
    assert nuplan.straddles(
        ego, np.array([4.5, 1.8]), np.array([[0, 0, 0, 9, 3.5]] * 2)
    ).tolist() == [False, True]


@pytest.mark.parametrize(
    ("other", "straddling", "blamed"),
    [
        ((4.4, 0, 0, 3), False, True),
        ((0.5, 1.7, 0, 9), False, True),
        ((-0.5, 1.7, 0, 9), False, False),
        ((-0.5, 1.7, 0, 9), True, True),
        ((-0.5, 1.7, 0, 0), False, True),
        ((-4.4, 0, 0, 12), True, False),
    ],
    ids=["ahead", "front corner", "side", "side, across lanes", "standing", "behind"],
)
def test_nuplan_excuses_a_side_impact_within_the_lane(other, straddling, blamed):
    ego, size = np.array([[0, 0, 0, 9.0]]), np.array([[4.5, 1.8]])
    found = nuplan.is_at_fault(
        ego, size, np.array([other], float), size, 1.4, np.array([straddling])
    )
    assert found.tolist() == [blamed]


def test_a_crash_lowers_the_cost_and_not_the_loss():
    """The car coasts at half the limit, and the wall may lie beyond its reach."""
    envs = TrafficVectorEnv(
        8,
        {
            "road": {"speed_limit": 20},
            "ego": {"speed": 10},
            "users": {"wall": {"kind": "static", "x": [30, 130]}},
        },
    )
    trace = drive(envs, Coast(), range(8))
    found, free = episode_metrics(trace, None), episode_metrics(trace, None, failure_price=0)
    hit = found["collided"]
    assert 0 < hit.sum() < 8
    np.testing.assert_allclose(found["cost"], 0.5 * 10**2 * 0.2 * trace.steps)
    standing = 0.5 * 20**2 * 0.2 * (40 - trace.steps)
    np.testing.assert_allclose(found["loss"], found["cost"] + hit * (2000 + standing))
    assert free["loss"][hit].min() >= free["loss"][~hit].max() > free["cost"][hit].min()
