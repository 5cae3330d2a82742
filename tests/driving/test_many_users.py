"""A world with more road users than a Scene holds: who is seen, and what is scored."""

import json
from itertools import pairwise

import gymnasium
import numpy as np
import pytest
from helpers import ROOT, config_for, episodes, rakempc, table
from roads import story, worlds

from rakempc.driving.episodes import closed_loop
from rakempc.envs import Kind, RoadUser, Scene, fill_slots
from rakempc.envs.geometry import boxes
from rakempc.envs.stories import STORIES, course, sight
from rakempc.envs.stories.script import Bend
from rakempc.envs.stories.simulator import TrafficVectorEnv
from rakempc.experiments.config.points import load_points
from rakempc.platform.errors import Refusal

PARKED = {"kind": "static", "count": 127, "x": "8 * index - 400", "y": -4}
LAST_IN_THE_FILE = story(ego={"speed": 12}, users={"parked": PARKED, "stalled": {"x": 55}})


def words(document):
    return f"env.story={json.dumps(document)}"


def test_the_last_of_128_is_seen_if_it_matters_and_keeps_its_slot():
    env = TrafficVectorEnv(1, LAST_IN_THE_FILE)
    ids = [env.reset(seed=0)[0]["users"]["id"][0].tolist()]
    ids += [env.step(np.zeros((1, 2)))[0]["users"]["id"][0].tolist() for _ in range(15)]
    assert len({own.index(128) for own in ids}) == 1
    assert ids[0] != ids[-1]
    for before, after in pairwise(ids):
        assert all(before.index(user) == after.index(user) for user in {*before} & {*after})


def test_a_queue_ahead_does_not_hide_those_beside():
    queue = {"count": 20, "x": "7 + 6.5 * index"}
    users = {"queue": queue, "left": {"x": -3, "y": 3.5, "speed": 2}, "behind": {"x": -7}}
    seen = TrafficVectorEnv(1, story({"lanes": 2}, {"speed": 1}, users=users)).reset(seed=0)[0]
    assert {1, 21, 22} <= set(seen["users"]["id"][0])


def test_many_scripted_users_follow_as_a_few_do():
    few = {
        "lead": {"x": 60, "speed": 3},
        "cars": {"count": 3, "x": "15 * index", "y": [-1, 1], "speed": [8, 12]},
        "across": {"count": 3, "x": [89, 91], "y": "-20 * index", "heading": 90, "speed": [1, 5]},
    }
    far = {"far": {"kind": "static", "count": 20, "x": "index", "y": 500}}
    alone, among = (worlds(story(users=own), 15, 4)[:, :, :7] for own in (few, few | far))
    np.testing.assert_allclose(among, alone, atol=1e-9)


def test_who_is_hidden_is_as_sampled_lines_of_sight_say():
    rng = np.random.default_rng(0)
    states, sizes = rng.uniform(-20, 20, (30, 12, 4)), rng.uniform(1, 7, (30, 12, 2))
    blocks, ego = rng.random((30, 12)) < 0.5, np.zeros((30, 4))
    rays = boxes.corners(states, sizes)[..., None, :] * np.linspace(0, 1, 2000)[:, None]
    covered = np.zeros((30, 12, 4), bool)
    for k in range(12):
        along, across = boxes.in_frame(states[:, k, None, None, None], rays[..., 0], rays[..., 1])
        half = sizes[:, k, :, None, None, None] / 2
        inside = ((abs(along) < half[:, 0]) & (abs(across) < half[:, 1])).any(-1)
        covered |= inside & (blocks[:, k, None] & (np.arange(12) != k))[..., None]
    assert 0.1 < covered.all(-1).mean() < 0.9
    np.testing.assert_array_equal(sight.hidden(ego, states, sizes, blocks), covered.all(-1))


def test_a_place_on_a_long_road_is_found_again():
    road = course.Course((Bend(20, 2000, 150), Bend(6000, 30, -90)))
    s, offset = np.random.default_rng(0).uniform((0, -8), (6100, 8), (500, 2)).T
    np.testing.assert_allclose(road.local(*road.world(s, offset)[:2])[:2], (s, offset), atol=0.1)


@pytest.mark.parametrize("name", ["jam", "reveal", "overtake", "crowd"])
def test_no_bit_depends_on_the_batch_or_on_a_reset_of_others(name):
    def played(seeds, restart=None):
        env = TrafficVectorEnv(len(seeds), name)
        env.reset(seed=seeds)
        for step in range(30):
            if step == restart:
                env.reset(seed=[8, 9, None], options={"reset_mask": np.array([True, True, False])})
            observation = env.step(np.tile([-0.5, 0.004], (len(seeds), 1)))[0]
        there = env.everyone()[-1]
        return [there[there[:, 1] > 0], *(field[-1] for field in observation["users"].values())]

    for other in (played([0, 1, 5]), played([0, 1, 5], restart=12)):
        assert all(map(np.array_equal, played([5]), other))


@pytest.mark.parametrize("env", ["env=jam", "env=parked_van", "env=highway"])
def test_the_metrics_are_of_the_whole_world_however_few_are_seen(env, monkeypatch):
    own = env, "env.duration=4", "policy._target_=roads.Coast"
    found = episodes(range(3), *own, "policy.seen_users=1")[1]
    monkeypatch.setattr(closed_loop, "near_enough", lambda everyone, scene: everyone)
    expected = episodes(range(3), *own, "policy.seen_users=64")[1]
    for name in ("collided", "at_fault", "min_gap", "min_ttc", "nuplan_min_ttc"):
        np.testing.assert_array_equal(found[name], expected[name])


def test_the_gap_to_one_who_is_never_seen_counts():
    wall = {"kind": "static", "x": 20, "y": -9, "length": 60, "width": 0.2, "blocks_view": True}
    behind_it = {"x": 30, "y": -30, "heading": 90, "speed": 10}
    document = story(ego={"speed": 10}, users={"wall": wall, "car": behind_it})
    trace, metrics = episodes([0], words(document), "env.duration=1", "policy._target_=roads.Coast")
    assert trace.last_scene.users.kind[0, 1] == Kind.EMPTY
    assert metrics["min_ttc"][0] == pytest.approx((30 - 0.9 - 2.25) / 10 - 1)


def test_an_adapter_for_eight_obeys_and_is_scored_against_all_that_it_offers(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "examples")
    import own_env

    def crowded(ego, road, users):
        far = [RoadUser(k, 3.0 * k, -50, 0, 0, 1, 1, Kind.STATIC) for k in range(2, 20)]
        return fill_slots(ego, road, [*far, *users])

    monkeypatch.setattr(own_env, "fill_slots", crowded)
    monkeypatch.setattr(closed_loop, "near_enough", lambda everyone, scene: everyone)
    for seen in (3, 8, 24):
        trace, _ = episodes(
            [0], "env._target_=own_env.make", "policy=idm", f"policy.seen_users={seen}"
        )
        assert trace.last_scene.users.id.shape == (1, seen)
        assert trace.states["users"].shape[2] == 19


def test_the_number_that_is_seen_is_obeyed_or_refused():
    assert Scene.of(gymnasium.make("rakempc/Jam-v0", seen_users=20).reset()[0]).users.id.all()
    with pytest.raises(Refusal, match=r"policy.seen_users"):
        config_for("policy.seen_users=129")
    with pytest.raises(Refusal, match="branches on 2 road users"):
        config_for("policy.seen_users=1", "tree=fan")


def test_the_suite_is_every_story_for_as_long_as_gymnasium_plays_it():
    envs = {
        p.config.env.name: p.config.env for p in load_points(["experiment=suite", "policy=idm"])
    }
    assert envs.keys() == STORIES.keys()
    for name, env in envs.items():
        spec = gymnasium.spec(f"rakempc/{name.title().replace('_', '')}-v0")
        assert spec.kwargs["duration"] == env.duration


@pytest.mark.xdist_group("controller")
@pytest.mark.slow
def test_more_slots_change_nothing_while_they_are_empty_and_hold_a_crowd():
    eight, more = (
        episodes(range(4), "policy=guarded", f"policy.seen_users={n}")[0] for n in (8, 20)
    )
    np.testing.assert_allclose(more.states["ego"], eight.states["ego"], atol=1e-6)
    trace, metrics = episodes(range(4), "env=crowd", "policy=guarded", "policy.seen_users=20")
    assert (trace.last_scene.users.kind > 0).sum(1).tolist() == [14] * 4
    assert not metrics["collided"].any()


@pytest.mark.xdist_group("runs")
@pytest.mark.slow
def test_a_run_with_128_is_driven_recorded_and_shown(tmp_path):
    (tmp_path / "many.yaml").write_text(json.dumps(LAST_IN_THE_FILE))
    rakempc("run", "env=many.yaml", "episodes=2", "record=all", "output=run", cwd=tmp_path)
    assert table(tmp_path / "run", "episodes")["collided"].to_pylist() == [False] * 2
    frame = table(tmp_path / "run", "recordings").slice(5, 1).to_pylist()[0]
    assert len(frame["users"]) == 128
    assert sum(user["seen"] for user in frame["users"]) == 8
    assert {belief["user"] for belief in frame["beliefs"]} == {128}
    rakempc("replay", "run", "many-tree", 0, "-o", "many.html", cwd=tmp_path)
    assert (tmp_path / "many.html").stat().st_size < 500_000
