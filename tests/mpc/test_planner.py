"""One car, driven from a loop of the user's own."""

import subprocess
import sys

import gymnasium
import numpy as np
import pytest
from helpers import episodes

from rakempc.envs import Kind, RoadUser, Route, Scene, Vehicle, fill_slots
from rakempc.envs.motion import bicycle
from rakempc.mpc import Planner
from rakempc.mpc.planner.budget import ReplanTime
from rakempc.mpc.settings import Weights
from rakempc.solvers import Status

pytestmark = pytest.mark.xdist_group("planner")
ROUTE = Route([[0, 0], [500, 0]], left=1.75, right=-1.75, speed_limit=12)


def scene_at(ego, *users):
    road = ROUTE.ahead(ego[0], ego[3])
    return Scene(ego, Vehicle(), road, fill_slots(np.array(ego), road, users))


def with_fixed_times(planner, scene):
    """A replan counts as 1 ms and 1 more for each iteration, however long it takes."""
    planner.prepare(scene)
    planner._time = ReplanTime(lambda _, iterates: (10 * iterates, 1 + 10 * iterates), 8)
    planner._time.note = lambda *_: None
    return planner


def test_it_drives_as_the_policy_does_in_a_batch():
    trace, _ = episodes([5, 6], "env=cut_in")
    env, planner = gymnasium.make("rakempc/CutIn-v0").unwrapped, Planner()
    for episode, seed in enumerate((5, 6)):
        observation, _ = env.reset(seed=seed)
        planner.reset()
        for step in range(trace.steps[episode]):
            plan = planner.plan(observation)
            assert plan.control.tolist() == trace.decisions["control"][step, episode].tolist()
            observation, *_ = env.step(plan.control)


def test_the_plan_holds_a_trajectory_and_a_tree():
    scene = scene_at([0, 0.3, 0, 10])
    plan = Planner().plan(scene)
    assert (plan.status, plan.fallback, plan.cut_short) == (Status.CONVERGED, None, False)
    assert plan.times == pytest.approx(0.2 * np.arange(17))
    assert plan.trajectory[0] == pytest.approx(scene.ego, abs=1e-4)
    reached = bicycle.drive(np.array(scene.ego, float), plan.control, scene.vehicle)
    assert plan.trajectory[1] == pytest.approx(reached, abs=1e-3)
    tree = plan.tree
    is_leaf = ~np.isin(np.arange(73), tree.parents)
    assert tree.probability[is_leaf].sum() == pytest.approx(1)
    assert (tree.times[1:] > tree.times[tree.parents[1:]]).all()
    eager = Planner(weights=Weights(speed=10)).plan(scene)
    assert eager.trajectory[5, 3] > plan.trajectory[5, 3]


@pytest.mark.parametrize("budget", [8, 0.01], ids=["a few iterations", "no solve"])
def test_cut_short_it_says_so_and_still_stops_for_an_obstacle(budget):
    crate = RoadUser(1, 45, 0, 0, 0, 2, 3, Kind.STATIC)
    ego = np.array([0, 0.2, 0, 12.0])
    planner, plans = with_fixed_times(Planner(budget_ms=budget), scene_at(ego, crate)), []
    for step in range(40):
        plans.append(plan := planner.plan(scene_at(ego, crate), None if step else 1000))
        assert plan.trajectory[0, :2] == pytest.approx(ego[:2], abs=0.3)
        assert plan.trajectory[:, 0].max() < 42.5
        ego = bicycle.drive(ego, plan.control, Vehicle())
    assert (ego[0] < 41.75, abs(ego[1]) < 0.8, ego[3] < 1) == (True, True, True)
    assert not plans[0].cut_short
    assert (plans[1].cut_short, plans[1].fallback) == (True, "plan")
    assert max(plan.iterations for plan in plans[1:]) == (3 if budget == 8 else 0)
    assert budget == 8 or [plan.fallback for plan in plans[5:7]] == ["plan", "brake"]
    assert planner.plan(scene_at(ego, crate), 1000).status == Status.CONVERGED


def test_the_iterations_allowed_follow_the_machines_speed():
    def timed(users, iterates):
        return 20 * iterates, 0.1 + 0.02 * users + 20 * iterates * 0.05

    times = ReplanTime(timed, 8)
    for slowness in (1, 3, 1):
        for _ in range(40):
            times.note(4, 6, slowness * (0.18 + 0.3))
        takes = slowness * (0.18 + 0.05 * times.iterations_within(2, 4))
        assert 1.5 < takes < 2
    allowed = times.iterations_within(2, 4)
    times.note(4, 6, 50)  # one pause of the whole process
    assert times.iterations_within(2, 4) == allowed
    for _ in range(5):
        times.note(4, 6, 50)
    assert times.iterations_within(2, 4) > allowed / 3
    assert times.iterations_within(0.15, 4) < 0


def test_bad_input_is_named_and_the_drive_goes_on():
    planner, scene = Planner(), scene_at([0, 0, 0, 10])
    planner.plan(scene)
    short = scene.road._replace(left=scene.road.left[:5])
    for bad, cause in (
        (scene._replace(ego=np.zeros((2, 4))), "For a batch, use a TreePolicy"),
        (scene._replace(ego=[0, np.nan, 0, 1]), "scene.ego is not finite"),
        (scene._replace(road=short), r"scene.road.left has shape \(5,\), expected \(80,\)"),
    ):
        with pytest.raises(ValueError, match=cause):
            planner.plan(bad)
    with pytest.raises(ValueError, match="budget_ms must be a positive number"):
        planner.plan(scene, 0)
    lost = planner.plan(scene_at([2, 0, 0, 10], RoadUser(1, np.nan, 0, 0, 0, 4, 2)))
    assert (lost.status, lost.fallback, lost.cut_short) == (Status.NON_FINITE, "plan", False)
    assert np.isfinite([*lost.control, *lost.trajectory.ravel()]).all()


def test_it_needs_neither_ray_nor_hydra():
    code = (
        "import sys; from rakempc.mpc import Planner; import rakempc.envs; Planner(); "
        "print(sorted({'ray', 'hydra', 'omegaconf', 'pyarrow'} & set(sys.modules)))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"


def test_a_standing_car_does_not_edge_into_a_collision_that_it_cannot_escape():
    planner, ego = Planner(), np.zeros(4)
    for step in range(4):
        crossing = RoadUser(1, 2.6, 9 - 1.6 * step, -np.pi / 2, 8, 5, 2)
        ego = bicycle.drive(ego, planner.plan(scene_at(ego, crossing)).control, Vehicle())
    assert ego[3] == 0
