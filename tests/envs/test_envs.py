import gymnasium
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from helpers import config_for
from PIL import ImageColor
from scipy.spatial import ConvexHull

from rakempc.driving.episodes.factory import make_envs
from rakempc.envs import Road, RoadUser, Route, Scene, fill_slots
from rakempc.envs.batching import member
from rakempc.envs.geometry import boxes
from rakempc.envs.scene import EGO_POINT, USER_SLOTS
from rakempc.envs.view.canvas import COLOURS
from rakempc.envs.view.render import render

STORIES = ["rakempc/CutIn-v0", "rakempc/Merge-v0", "rakempc/Crossing-v0"]


@pytest.mark.filterwarnings("ignore:.*symmetric and normalized")
@pytest.mark.parametrize("name", [*STORIES, "rakempc/Highway-v0"])
def test_passes_gymnasiums_checks_and_renders(name):
    env = gymnasium.make(name, render_mode="rgb_array").unwrapped
    check_env(env)
    env.reset(seed=0)
    assert len(np.unique(env.render().reshape(-1, 3), axis=0)) >= 3


def test_the_picture_has_the_whole_map_and_not_only_the_route():
    env = gymnasium.make("rakempc/Highway-v0", scenario="intersection-v0", render_mode="rgb_array")
    env.reset(seed=0)
    whole, route = (
        (picture == ImageColor.getrgb(COLOURS["lane"])).all(-1).sum()
        for picture in (env.render(), render(env.unwrapped.scene))
    )
    assert whole > 1.3 * route


@pytest.mark.parametrize("name", STORIES)
def test_the_vector_form_equals_single_episodes(name):
    batch = gymnasium.make_vec(name, 3)
    single = gymnasium.make(name)
    action = np.array([-0.5, 0.001])
    batch.reset(seed=[5, 6, 7])
    single.reset(seed=6)
    for _ in range(8):
        together, alone = batch.step(np.tile(action, (3, 1)))[0], single.step(action)[0]
    np.testing.assert_equal(member(together, 1), alone)
    assert together in batch.observation_space


def test_drivers_react_to_the_ego_and_rain_weakens_the_brakes():
    def after(story, truth, acceleration):
        env = gymnasium.make(story)
        env.reset(seed=1, options={"truth": truth})
        return [env.step(np.array([acceleration, 0])) for _ in range(12)][-1]

    speeds = [after(STORIES[1], {"gives_way": True}, a)[4]["true_states"][0, 3] for a in (2, -6)]
    assert abs(speeds[0] - speeds[1]) > 0.1
    dry, wet = (after(STORIES[0], {"wet": wet}, -4)[0]["ego"][3] for wet in (False, True))
    assert wet > dry + 0.5
    with pytest.raises(ValueError, match="no truth"):
        after(STORIES[0], {"wett": True}, 0)


def test_noise_touches_only_what_is_observed():
    (clean, truth), (noisy, same) = (
        gymnasium.make(STORIES[0], noise=n).reset(seed=2) for n in (0, 5)
    )
    np.testing.assert_array_equal(clean["users"]["state"], truth["true_states"])
    np.testing.assert_array_equal(truth["true_states"], same["true_states"])
    assert not np.allclose(noisy["users"]["state"], clean["users"]["state"])


def test_box_geometry_against_the_minkowski_difference():
    rng = np.random.default_rng(0)
    for _ in range(200):
        a, b = rng.normal(size=(2, 4)) * [3, 3, 2, 4]
        pair = a, rng.uniform(0.5, 5, 2), b, rng.uniform(0.5, 5, 2)
        points = (boxes.corners(*pair[:2])[:, None] - boxes.corners(*pair[2:])).reshape(-1, 2)
        hull = ConvexHull(points)
        start, end = points[hull.simplices].swapaxes(0, 1)
        share = np.clip(-(start * (end - start)).sum(1) / ((end - start) ** 2).sum(1), 0, 1)
        inside = (hull.equations[:, 2] < 0).all()
        assert boxes.overlap(*pair) == inside
        distance = np.linalg.norm(start + share[:, None] * (end - start), axis=1).min()
        assert boxes.gap(*pair) == pytest.approx(0 if inside else distance)
        times = np.linspace(0, 3, 3001)[:, None]
        a_t, b_t = (s + times * s[3] * [np.cos(s[2]), np.sin(s[2]), 0, 0] for s in (a, b))
        touching = times[boxes.overlap(a_t, pair[1], b_t, pair[3])]
        assert min(boxes.time_to_collision(*pair), 3) == pytest.approx(
            touching.min(initial=3), abs=2e-3
        )


def test_a_route_slows_for_curves_but_not_for_survey_noise():
    angle, x = np.linspace(0, 3, 100), np.arange(0, 300.0, 2)
    bend = Route(10 * np.c_[np.sin(angle), 1 - np.cos(angle)], left=2, right=-2, speed_limit=30)
    assert bend.ahead(15, 5).speed[EGO_POINT] == pytest.approx(np.sqrt(3.5 * 10), rel=0.05)
    wobbly = np.c_[x, 0.05 * np.random.default_rng(0).normal(size=len(x))]
    assert Route(wobbly, left=2, right=-2, speed_limit=25).ahead(100, 25).speed.min() > 24


def test_the_users_that_matter_get_the_slots():
    road = Route([[0, 0], [500, 0]], left=2, right=-2, speed_limit=20).ahead(0, 20)
    parked_aside = [RoadUser(k, k - 10, 15, 0, 0, 4, 2) for k in range(1, 30)]
    in_lane, crossing = RoadUser(98, 70, 0, 0, 0, 4, 2), RoadUser(99, 40, -30, np.pi / 2, 15, 4, 2)
    users = fill_slots(np.array([0, 0, 0, 20.0]), Road(*road), [*parked_aside, in_lane, crossing])
    assert {98, 99} <= set(users.id)
    assert len(users.id) == USER_SLOTS


def test_an_env_without_an_adapter_is_told_so():
    with pytest.raises(TypeError, match="wrap the environment in SceneEnv"):
        Scene.of(gymnasium.make("CartPole-v1").reset(seed=0)[0])


@pytest.mark.parametrize("name", ["cut_in", "merge", "crossing", "highway"])
def test_a_reset_mask_restarts_some_episodes_and_leaves_the_rest(name):
    def after(envs, steps):
        return [envs.step(np.tile([-0.5, 0], (envs.num_envs, 1))) for _ in range(steps)][-1]

    config = config_for(f"env={name}", "env.duration=2")
    batch, alone = make_envs(config, 3), make_envs(config, 1)
    with pytest.raises(ValueError, match="never been reset"):
        batch.reset(options={"reset_mask": np.array([True, False, True])})
    batch.reset(seed=0)
    before, options = after(batch, 4), {"reset_mask": np.array([False, True, False])}
    observation, _ = batch.reset(seed=[None, 9, None], options=options)
    np.testing.assert_equal(member(observation, 2), member(before[0], 2))
    observation, _, _, truncated, _ = after(batch, 6)
    assert truncated.tolist() == [True, False, True]
    for k, seed, steps in ((1, 9, 6), (2, 2, 10)):
        alone.reset(seed=seed)
        np.testing.assert_equal(member(observation, k), member(after(alone, steps)[0], 0))
    with pytest.raises(ValueError, match="must be 3 booleans"):
        batch.reset(options={"reset_mask": np.array([1, 0])})
