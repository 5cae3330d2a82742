"""What the log keeps of an episode, and showing it again from that or without it."""

import json
import shutil
from itertools import pairwise

import numpy as np
import pyarrow.compute as pc
import pytest
from helpers import TESTS, config_for, episodes, rakempc, table
from matplotlib.path import Path as Outline
from PIL import Image

from rakempc.cli import main
from rakempc.driving.episodes import tape as tapes
from rakempc.driving.episodes.closed_loop import drive
from rakempc.driving.episodes.factory import make_envs, make_policy
from rakempc.driving.episodes.recording import recording_of
from rakempc.driving.replay import rerun
from rakempc.driving.report.notable import notable
from rakempc.envs.geometry import boxes
from rakempc.envs.stories import STORIES
from rakempc.experiments.data.results import Run
from rakempc.platform.store import Store

# They share the run `recorded` with the pages' tests.
pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("pages")]
STATE = ("x", "y", "heading", "speed")


def frames_of(folder, point, seed=0):
    chosen = (pc.field("point") == point) & (pc.field("seed") == seed)
    return table(folder, "recordings").filter(chosen).sort_by("step").to_pylist()


def crash_in(folder):
    return table(folder, "episodes").filter(pc.field("collided")).to_pylist()[0]


def taped(seeds, *words, is_bounded=False, tape=None):
    config, tape = config_for(*words), tape or tapes.Tape()
    envs, policy = make_envs(config, len(seeds)), make_policy(config)
    tape.begin(envs, policy, is_bounded)
    trace = drive(envs, policy, seeds, tape=tape)
    return recording_of(tape, trace, "a", seeds, np.ones(len(seeds), bool))


def is_paved(shapes, x, y):
    areas = [s for s in shapes if s["kind"] in ("lane", "shoulder", "pavement")]
    return any(Outline(np.c_[s["x"], s["y"]]).contains_point((x, y)) for s in areas)


def test_every_episode_has_its_final_state_and_failures_a_recording(recorded):
    rows = table(recorded, "episodes").filter(pc.field("point") == "cut_in-idm").sort_by("seed")
    trace, _ = episodes(range(8), "policy=idm")
    final = np.column_stack([rows[f"final_{name}"] for name in STATE])
    np.testing.assert_array_equal(final, trace.states["ego"][trace.steps, np.arange(8)])
    assert rows["recording"].is_valid().equals(rows["collided"])
    assert 0 < rows["recording"].null_count < 8


def test_a_recorded_collision_ends_with_two_boxes_that_overlap(recorded):
    crash = crash_in(recorded)
    *_, before, last = frames = frames_of(recorded, crash["point"], crash["seed"])
    assert len(frames) == crash["steps"] + 1

    def touches(frame):
        ego, *users = (
            np.array([thing[k] for k in (*STATE, "length", "width")])
            for thing in (frame, *frame["users"])
        )
        return any(boxes.overlap(ego, ego[4:], user, user[4:]) for user in users)

    assert touches(last)
    assert not touches(before)


def test_the_tree_the_beliefs_and_the_futures_are_those_of_their_step(recorded):
    frames = frames_of(recorded, "parked_van-tree")
    for now, then in pairwise(frames):
        root, first = now["tree"][:2]
        assert [root[k] for k in STATE] == pytest.approx([now[k] for k in STATE], abs=0.01)
        assert (first["x"], first["t"]) == pytest.approx((then["x"], 0.2), abs=0.02)
        inner = {node["parent"] for node in now["tree"]}
        leaves = [node for k, node in enumerate(now["tree"]) if k not in inner]
        assert sum(leaf["probability"] for leaf in leaves) == pytest.approx(1)
        moving = {u["id"]: u for u in now["users"] if u["seen"] and u["kind"] != "static"}
        assert sum(belief["probability"] for belief in now["beliefs"]) == pytest.approx(len(moving))
        hidden = [future["probability"] for future in now["futures"] if future["user"] == -1]
        teeth = [now["tree"][b["node"]]["probability"] for b in now["branches"] if b["user"] == -1]
        assert sum(hidden) == pytest.approx(sum(teeth), abs=2e-3)
        seen = [future for future in now["futures"] if future["user"] != -1]
        assert sum(f["probability"] for f in seen) == pytest.approx(len(moving), abs=0.01)
        for future in seen:
            user = moving[future["user"]]
            assert np.hypot(future["x"][0] - user["x"], future["y"][0] - user["y"]) < 1
    assert "crosses" in {future["intent"] for frame in frames for future in frame["futures"]}
    assert not all(user["seen"] for user in frames[0]["users"])
    assert not frames[-1]["tree"]


def test_a_road_user_is_said_to_constrain_only_nodes_that_are_near_its_future(recorded):
    found = 0
    for frame in frames_of(recorded, "parked_van-tree")[:-1]:
        futures = {(f["user"], f["intent"]): f for f in frame["futures"]}
        for constraint in frame["constraints"]:
            if future := futures.get((constraint["user"], constraint["intent"])):
                node, found = frame["tree"][constraint["node"]], found + 1
                braking = node["speed"] ** 2 / 8 + 0.2 * node["speed"]
                apart = np.hypot(
                    np.array(future["x"]) - node["x"], np.array(future["y"]) - node["y"]
                )
                assert apart.min() < frame["length"] + braking
    assert found > 20


def test_commonroad_has_everyone_the_lights_and_the_goal(recorded):
    frames = frames_of(recorded, "commonroad-idm")
    assert (len(frames[0]["users"]), sum(u["seen"] for u in frames[0]["users"])) == (12, 8)
    assert [frame["lights"][0]["signal"] for frame in frames[9:11]] == ["go", "red"]
    assert {"lane", "goal", "route"} <= {shape["kind"] for shape in frames[0]["map"]}
    (row,) = table(recorded, "episodes").filter(pc.field("env") == "commonroad").to_pylist()
    assert (row["goal_missed"], row["violations"]) == (True, 0)


@pytest.mark.parametrize("point", ["roundabout-idm", "custom-idm", *STORIES])
def test_nobody_drives_on_grass(recorded, point):
    frames = (
        taped([0], f"env={point}", "policy=idm").to_pylist()
        if point in STORIES
        else frames_of(recorded, point)
    )
    for frame in frames[::4]:
        for thing in (frame, *(user for user in frame["users"] if user["kind"] != "pedestrian")):
            assert is_paved(frames[0]["map"], thing["x"], thing["y"]), (frame["step"], thing)
    assert not is_paved(frames[0]["map"], frames[0]["x"] + 40, frames[0]["y"] - 40)


def test_a_recording_does_not_depend_on_its_batch_and_a_full_tape_keeps_the_last_plans(monkeypatch):
    # One that sees no danger, so that some episodes end early.
    words = ["policy=nominal", "env=cut_in", "policy.weights.collision=0"]
    tape = tapes.Tape()
    whole = taped([5, 6, 7], *words, tape=tape)
    assert len(set(whole.group_by("seed").aggregate([([], "count_all")])["count_all"])) > 1
    assert taped([6], *words, tape=tape).equals(whole.filter(pc.field("seed") == 6))
    monkeypatch.setattr(tapes, "_MOST_BYTES", 5 * tape.plans[0].nbytes)
    cut = taped([5, 6, 7], *words, is_bounded=True)
    kept = pc.greater(pc.list_value_length(cut["tree"]), 0)
    assert pc.sum(kept).as_py() == 3 * 4
    assert cut.filter(kept).equals(whole.filter(kept))
    assert cut["users"].equals(whole["users"])


def test_a_recorded_episode_replays_without_its_policy_or_its_env(recorded, tmp_path, monkeypatch):
    monkeypatch.setattr(rerun, "drive", None)
    for point in ("parked_van-tree", "custom-idm"):
        assert main(["replay", str(recorded), point, "0", "-o", f"{tmp_path}/{point}.HTML"]) == 0
        assert (tmp_path / f"{point}.HTML").read_text().startswith("<!doctype html>")
    both = ["roundabout-idm", "0", "--against", "parked_van-tree", "-o", str(tmp_path)]
    assert main(["replay", str(recorded), *both]) == 0
    with Image.open(tmp_path / "replay-roundabout-idm-against-parked_van-tree-0.gif") as gif:
        assert gif.n_frames == len(frames_of(recorded, "parked_van-tree"))
        assert gif.height > gif.width / 2


def test_an_episode_that_is_driven_again_says_if_it_came_out_differently(tmp_path, capsys):
    def said():
        assert main(["replay", str(folder), point, "1", "-o", str(tmp_path / "a.html")]) == 0
        return capsys.readouterr().err, (tmp_path / "a.html").read_text()

    folder = shutil.copytree(TESTS / "data" / "format1", tmp_path / "run")
    point = next(iter(Run(folder).points))
    warning, page = said()
    assert not warning
    assert "came out the same" in page
    manifest = json.loads((folder / "_manifest.json").read_text())
    manifest["points"][point]["config"]["env"]["duration"] = 2
    (folder / "_manifest.json").write_text(json.dumps(manifest))
    assert all("after 10 steps where the log has no failure after 5" in text for text in said())
    Store(folder).rewrite(
        "steps", lambda t: t.set_column(t.schema.get_field_index("x"), "x", pc.add(t["x"], 2))
    )
    assert all("strays 2 m" in text and "Version 0.1.0 drove it" in text for text in said())


def test_a_damaged_recording_is_named_and_one_that_no_row_names_is_deleted(
    recorded, tmp_path, capsys
):
    folder, crash = shutil.copytree(recorded, tmp_path / "run"), crash_in(recorded)
    (folder / "recordings" / "part-0-0.parquet").touch()
    Store(folder).sweep_up()
    assert table(folder, "recordings").equals(table(recorded, "recordings"))
    (folder / "recordings" / crash["recording"]).write_bytes(b"PAR1")
    assert (
        main(
            ["replay", str(folder), crash["point"], str(crash["seed"]), "-o", f"{tmp_path}/a.html"]
        )
        == 0
    )
    assert f"driven again: cannot read recordings/{crash['recording']}" in capsys.readouterr().err


def test_record_is_obeyed_or_refused(recorded, capsys):
    assert main(["run", "record=some"]) == main(["run", "-m", "record=all,none"]) == 2
    assert main(["run", "policy=tree", "episodes=8", "record=all", f"output={recorded}"]) == 0
    assert "8 finished episode(s) have no recording" in capsys.readouterr().err


def test_the_report_leads_to_every_failure_and_to_where_only_one_policy_fails(recorded):
    found = notable(Run(recorded), [("cut_in-tree", "cut_in-idm")])
    crashes = table(recorded, "episodes").filter(pc.field("collided"))["seed"].to_pylist()
    assert sorted(row["seed"] for row in found.worst if row["collided"]) == sorted(crashes)
    assert [row["seed"] in crashes for row, _ in found.apart] == [True] * 3


def test_a_report_runs_no_code_that_the_folder_names(recorded, tmp_path):
    folder = shutil.copytree(recorded, tmp_path / "run")
    shutil.rmtree(folder / "recordings")
    (tmp_path / "own_env.py").write_text("open('imported', 'w')")
    rakempc("report", folder, cwd=tmp_path)
    assert not (tmp_path / "imported").exists()
    assert (folder / "report.html").read_text().count('<a href="#episode-') > 5
