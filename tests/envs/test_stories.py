"""Story files: those that are a fixed benchmark, what a file can say, and its mistakes."""

import json

import gymnasium
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from helpers import TESTS, config_for, episodes
from roads import end_of, worlds

from rakempc.cli import main
from rakempc.envs import Kind, Scene
from rakempc.envs.stories import STORIES, StoryError, draw
from rakempc.envs.stories.simulator import TrafficVectorEnv
from rakempc.experiments.config.points import load_points
from rakempc.experiments.data.manifest import config_of, extended
from rakempc.platform.errors import Refusal

STORY = """
truths: {brakes: 0.5}
road: {speed_limit: 12}
ego: {speed: [8, 10]}
users:
  lead:
    x: [30, 40]
    speed: ego.speed
    if brakes: {cue_time: 1, speed_change: -5}
"""


def played(story, steps, truth=None, control=(0, 0), count=4):
    env = TrafficVectorEnv(count, story, noise=0)
    first = env.reset(seed=0, options={"truth": truth or {}})
    rest = [env.step(np.tile(control, (count, 1))) for _ in range(steps)]
    return [(Scene.of(moment[0]), moment[-1]) for moment in (first, *rest)]


@pytest.mark.parametrize("story", ["cut_in", "merge", "crossing"])
def test_the_three_stories_play_out_as_in_the_first_release(story):
    """The record is that release's own. Another machine's sine may differ in its last bit."""
    recorded = json.loads((TESTS / "data" / "stories.json").read_text())[story]
    env = TrafficVectorEnv(len(recorded), story)
    env.reset(seed=0)
    for step in range(30):
        observation, *_ = env.step(np.tile([np.cos(step), 0.0], (len(recorded), 1)))
    found = np.c_[observation["ego"], observation["users"]["state"].sum(1)]
    np.testing.assert_allclose(found, recorded, rtol=1e-13, atol=1e-13)


@pytest.mark.parametrize("story", sorted(STORIES.keys() - {"cut_in", "merge", "crossing"}))
def test_the_later_stories_play_out_as_when_they_were_added(story):
    recorded = json.loads((TESTS / "data" / "later_stories.json").read_text())[story]
    np.testing.assert_allclose(end_of(story), recorded, rtol=0, atol=1e-9)


def test_a_straight_road_keeps_the_sign_of_a_zero_as_the_first_release_did():
    x, y = played("cut_in", 0)[0][0].road.centre.T
    assert (x < 0).any()
    np.testing.assert_array_equal(np.signbit(y), x < 0)


@pytest.mark.parametrize(
    ("old", "new", "expected"),
    [
        ("road:", "raod:", "raod: unknown key; did you mean road?"),
        ("speed_limit: 12", "lanes: 2", "road.speed_limit: is needed"),
        ("speed_limit: 12", "speed_limit: 12, lanes: 1.5", "road.lanes: must be a whole number"),
        ("12}", "12, bends: [{at: 5, radius: 1, degrees: 9}]}", "bends[0].radius: must be"),
        (
            "cue_time",
            "cue_tim",
            "users.lead.if brakes.cue_tim: unknown key here; did you mean cue_",
        ),
        ("cue_time: 1, ", "", "users.lead.speed_change: needs a cue_time or a cue_gap"),
        ("if brakes", "if brake", "unknown truth; did you mean brakes?"),
        ("if brakes", "if brakes is hard", "brakes is one of false, true"),
        ("brakes: 0.5", "brakes: 1.5", "truths.brakes: must be a plain number from 0 to 1"),
        ("0.5}", "0.5, mood: {calm: 0.5, wild: 0.4}}", "truths.mood: its probabilities must sum"),
        ("[30, 40]", "[40, 30]", "users.lead.x: a range must go from low to high"),
        ("[30, 40]", "[1, 2, 3]", "users.lead.x: expected a number, a range"),
        ("[30, 40]", "1 / 0", "users.lead.x: must be from"),
        ("[30, 40]", "len('a')", "users.lead.x: expected a number"),
        ("ego.speed", "ego.sped", "ego.sped is not defined above; did you mean ego.speed?"),
        ("ego.speed", "ego.speed - 8.001", "users.lead.speed: must be from 0 to 100, but can be"),
        ("    x:", "    kind: static\n    x:", "would do nothing, as its kind is static"),
        ("    x:", "    kind: lorry\n    x:", "users.lead.kind: must be one of"),
        ("    x:", "    x: 1\n    x:", "x is given twice"),
        ("    x:", "\tx:", "has a tab"),
        (
            "users:",
            "users:\n  many: {x: 99, count: 128}",
            "there are 129, but a story may have 128",
        ),
        (STORY, "- a", "must hold one mapping"),
    ],
    ids=lambda value: value[:16],
)
def test_a_mistake_in_a_story_gets_one_line(old, new, expected, capsys, tmp_path):
    (tmp_path / "a.yaml").write_text(STORY.replace(old, new))
    assert main(["run", f"env={tmp_path}/a.yaml", f"output={tmp_path}/run"]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert "a.yaml: " in line
    assert expected in line
    assert not (tmp_path / "run").exists()


def test_a_story_lives_in_its_run_and_may_move_but_not_change(tmp_path):
    def manifest(before, folder, text, encoding):
        (tmp_path / folder).mkdir()
        (tmp_path / folder / "tail.yaml").write_text(text, encoding)
        (tmp_path / folder / "go.yaml").write_text("env: tail.yaml")
        return extended(before, load_points([str(tmp_path / folder / "go.yaml")]))

    first = manifest(None, "a", STORY, "utf-8")
    assert manifest(first, "b", f"# moved{STORY}", "utf-16") == first
    assert config_of(first["points"]["tail-tree"]) == config_for(f"env={tmp_path}/a/tail.yaml")
    with pytest.raises(Refusal, match="its story has changed"):
        manifest(first, "c", STORY.replace("12", "13"), "utf-8")


def test_a_storys_numbers_are_keys():
    words = "env=crossing", "policy=idm", "env.duration=0.2"
    trace, _ = episodes(range(8), *words, "env.options.truths.steps_out=1")
    assert trace.final["truth"]["steps_out"].all()
    with pytest.raises(Refusal, match="did you mean steps_out"):
        config_for(*words, "env.options.truths.step_out=1")


@pytest.mark.parametrize("story", list(STORIES))
def test_truths_have_their_odds_and_leave_the_start_alone(story):
    rng = np.random.default_rng(0)
    drawn = [draw(story, rng, {}).truth for _ in range(1500)]
    for name, odds in STORIES[story].odds.items():
        for value, chance in odds.items():
            assert np.mean([t[name] == value for t in drawn]) == pytest.approx(chance, abs=0.045)
        starts = [played(story, 0, {name: value})[0][0] for value in odds]
        assert all((start.users.state == starts[0].users.state).all() for start in starts)


@pytest.mark.parametrize("name", ["LeftTurn", "ParkedVan", "Jam", "Overtake"])
def test_the_new_stories_pass_gymnasiums_checks(name):
    env = gymnasium.make(f"rakempc/{name}-v0").unwrapped
    check_env(env, skip_render_check=True)
    assert env.reset(seed=0)[0] in env.observation_space


def test_the_van_hides_the_pedestrian_until_it_is_past_the_corner():
    moments = played("parked_van", 30, {"walks_out": False})
    seen = np.array([scene.users.kind[:, 1] == Kind.PEDESTRIAN for scene, _ in moments])
    past = np.array([scene.ego[:, 0] - scene.users.state[:, 0, 0] for scene, _ in moments])
    assert not seen[past < -6].any()
    assert seen[past > 3].all()
    assert not any(field[:, 1].any() for field in moments[0][0].users)


def test_traffic_follows_a_bend_or_its_own_heading():
    users = {
        "round": {"x": 20, "speed": 5},
        "across": {"x": 0, "y": -50, "heading": 90, "speed": 2, "attention": 0},
    }
    bends = [{"at": 20, "radius": 40, "degrees": -90}]
    story = {"road": {"speed_limit": 20, "bends": bends}, "ego": {"speed": 0}, "users": users}
    scene, _ = played(story, 30)[-1]
    angle = 30 / 40
    on_arc = [20 + 40 * np.sin(angle), 40 * np.cos(angle) - 40, -angle, 5]
    np.testing.assert_allclose(scene.users.state[0, 0], on_arc, atol=0.15)
    np.testing.assert_allclose(scene.users.state[0, 1], [0, -38, np.pi / 2, 2], atol=0.02)
    assert scene.road.speed.min() == pytest.approx((3.5 * 40) ** 0.5, rel=0.05)


def test_going_straight_leaves_the_left_turn_and_an_empty_road_is_a_story():
    assert played("left_turn", 30, {"oncoming": "gives_way"})[-1][1]["off_road"].all()
    empty = {"road": {"speed_limit": 9}, "ego": {"x": 5, "speed": 5}}
    np.testing.assert_allclose(played(empty, 5)[-1][1]["progress"], 5)
    with pytest.raises(StoryError, match="unknown story 'cutin'"):
        TrafficVectorEnv(1, "cutin")


@pytest.mark.parametrize("story", list(STORIES))
def test_foresight_is_what_then_happens_and_changes_nothing(story):
    moments, env = played(story, 15), TrafficVectorEnv(4, story, noise=0)
    ids = env.unhidden(Scene.of(env.reset(seed=0)[0])).users.id.astype(int)
    plan = np.stack([scene.ego for scene, _ in moments], 1)
    foreseen = env.foresee(0.2 * np.arange(1, 16), plan)
    happened = worlds(story, 3, 4)[1:, ..., 2:6]
    theirs = np.moveaxis(happened[:, np.arange(4)[:, None], ids - 1], 0, 2)
    np.testing.assert_allclose(foreseen[ids > 0], theirs[ids > 0], atol=1e-9)
    env.step(np.zeros((4, 2)))
    np.testing.assert_array_equal(env.everyone()[..., 2:6], happened[0])


@pytest.mark.xdist_group("controller")
@pytest.mark.parametrize("story", ["left_turn", "parked_van"])
@pytest.mark.slow
def test_the_tree_policy_drives_the_new_stories_whatever_its_batch(story):
    trace, metrics = episodes(range(16), f"env={story}")
    assert not metrics["off_road"].any()
    assert metrics["collided"].mean() < 0.3
    assert np.median(metrics["progress"]) > 45
    alone = episodes([5], f"env={story}")[0].states["ego"][:, 0]
    np.testing.assert_array_equal(alone, trace.states["ego"][: len(alone), 5])
