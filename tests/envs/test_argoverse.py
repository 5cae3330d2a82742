import shutil
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pytest
from argoverse_files import ORIGIN, OTHERS, STRAIGHT, TURNING, along, static_map, tracks, write
from helpers import episodes, rakempc, table
from maps import arc

from rakempc.driving.scenario_files import read_bytes
from rakempc.envs import Kind
from rakempc.envs.argoverse.env import ArgoverseEnv
from rakempc.envs.recorded import ScenarioError
from rakempc.experiments.config.points import load_points
from rakempc.experiments.data.manifest import extended
from rakempc.platform.errors import Refusal

U_TURN = [(-10, 0), *arc((10, -10), 10, np.pi / 2, -np.pi / 2), (-39, -20)]


def coasted(folder, steps=5):
    env = ArgoverseEnv(folder)
    env.reset()
    return [env.step(np.zeros(2)) for _ in range(steps)][-1]


def driven(folders, *words):
    files = [(folder, read_bytes(folder)) for folder in folders]
    return episodes(
        range(len(files)), "env=argoverse", f"env.path={folders[0]}", *words, files=files
    )


def test_the_ego_takes_the_recorded_cars_place_among_the_others(tmp_path):
    env = ArgoverseEnv(write(tmp_path / "a"))
    observation, _ = env.reset()
    np.testing.assert_allclose(observation["ego"], [*(ORIGIN + STRAIGHT[0]), 0, 8])
    assert env.everyone()[:, 1].tolist() == [Kind.VEHICLE, Kind.STATIC, Kind.VEHICLE]
    assert env.everyone()[2, 6] > 10  # the bus
    assert observation["road"]["oncoming"][2] == pytest.approx(1.75, abs=0.1)
    steps = [
        (*env.step(np.zeros(2))[2:], Kind.PEDESTRIAN in env.everyone()[:, 1]) for _ in range(109)
    ]
    ended, cut, infos, walks = zip(*steps, strict=True)
    assert (any(ended), np.flatnonzero(cut).tolist()) == (False, [108])
    assert np.flatnonzero(walks).tolist() == list(range(19, 59))
    assert infos[-1]["progress_share"] == pytest.approx(1)
    assert infos[54]["progress_share"] == pytest.approx(55 / 109)


@pytest.mark.parametrize(("corners", "speed"), [(TURNING, 8), (U_TURN, 5), (STRAIGHT, 0)])
def test_the_route_is_the_recorded_one_on_the_lanes_or_off_them(corners, speed, tmp_path):
    env = ArgoverseEnv(write(tmp_path / "a", tracks(along(corners, speed), {})))
    route = env.itinerary.route.line
    assert max(abs(route.project(pose)[1]) for pose in env.recorded.rows) < 0.7
    assert env.recorded_progress == pytest.approx(10.9 * speed, rel=0.03)
    assert np.isnan(env.reset()[1]["progress_share"]) == (speed == 0)


def test_the_others_future_stays_hidden_and_the_order_of_rows_is_free(tmp_path):
    whole = tracks()
    is_kept = pc.or_(pc.less_equal(whole["timestep"], 5), pc.equal(whole["track_id"], "AV"))
    short = whole.filter(is_kept)
    short = short.take(np.random.default_rng(0).permutation(len(short)))
    found, expected = (coasted(write(tmp_path / n, t)) for n, t in (("a", short), ("b", whole)))
    for observation in (found[0], expected[0]):
        del observation["users"]["id"]
    np.testing.assert_equal(found, expected)


def with_column(name, values):
    whole = tracks()
    return whole.set_column(whole.column_names.index(name), name, pa.array(values * len(whole)))


def file_of(folder, suffix):
    return next(folder.glob(f"*.{suffix}"))


def cut_short(suffix):
    return lambda folder: (path := file_of(folder, suffix)).write_bytes(path.read_bytes()[:900])


@pytest.mark.parametrize(
    ("given", "damage", "cause"),
    [
        ({}, lambda folder: file_of(folder, "json").unlink(), "holds no log_map_archive"),
        ({}, lambda folder: file_of(folder, "parquet").unlink(), "holds no scenario_"),
        ({}, cut_short("parquet"), "cut short or not Parquet"),
        ({}, cut_short("json"), "cut short or not JSON"),
        ({"table": tracks().drop_columns("heading")}, None, "no column heading"),
        ({"table": tracks().slice(110)}, None, "no track AV"),
        ({"table": tracks().slice(0, 0)}, None, "no track AV"),
        ({"table": pa.concat_tables([tracks()] * 2)}, None, "two rows for one step"),
        ({"table": with_column("position_x", [np.nan])}, None, "not finite value .* position_x"),
        ({"table": with_column("heading", ["north"])}, None, "column heading of string"),
        ({"static": {"drivable_areas": {}}}, None, "lacks 'lane_segments'"),
        ({"static": static_map() | {"drivable_areas": {}}}, None, "no drivable area"),
        ({"static": [1]}, None, "not a map"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_damaged_scenario_is_named_with_its_cause(given, damage, cause, tmp_path):
    folder = write(tmp_path / "abc", **given)
    if damage:
        damage(folder)
    with pytest.raises(ScenarioError, match=f"^abc: .*{cause}"):
        ArgoverseEnv(folder)


def test_a_path_names_one_scenario_or_many_and_none_is_opened_for_that(tmp_path, monkeypatch):
    one = write(tmp_path / "val" / "a")
    shutil.copytree(one, tmp_path / "val" / "b")

    def points(path):
        return load_points(["env=argoverse", f"env.path={path}"])

    assert points(one)[0].files == points(file_of(one, "parquet"))[0].files == [one]
    many = points(tmp_path / "val")
    monkeypatch.setattr(Path, "read_bytes", None)
    assert list(extended(None, many)["points"]["argoverse-tree"]["files"]) == ["a", "b"]
    with pytest.raises(Refusal, match=r"holds no scenario_.* such as val"):
        points(tmp_path)


def test_reactive_traffic_does_not_run_into_a_slow_ego(tmp_path):
    folders, words = [write(tmp_path / "a")], ("policy=idm", "env.speed_limit=2")
    replayed, reactive = (
        driven(folders, *words, f"env.traffic={t}")[1] for t in ("replay", "reactive")
    )
    assert (replayed["collided"][0], replayed["at_fault"][0]) == (True, False)
    assert not reactive["collided"][0]
    assert 0.2 < reactive["progress_share"][0] < 0.4


@pytest.mark.slow
def test_a_folder_runs_resumes_replays_and_trains_a_predictor(tmp_path):
    in_the_way = {("20", "vehicle"): along([(15, -1.4), (16, -1.4)], 0)}
    cases = (
        tracks(),
        tracks(along(TURNING, 8)),
        tracks(along(U_TURN, 5), {}),
        tracks(None, in_the_way),
    )
    for name, case in zip("abcd", cases, strict=True):
        write(tmp_path / "val" / name, case)
    file_of(write(tmp_path / "val" / "broken"), "json").unlink()
    run, source = tmp_path / "run", f"env.path={tmp_path / 'val'}"
    command = "run", "env=argoverse", source, "env.traffic=reactive", "record=all", f"output={run}"
    assert "broken: holds no log_map_archive" in rakempc(*command, "cluster.actors=1", code=1)
    for k in range(8):
        write(tmp_path / "val" / f"e{k}", tracks(along(STRAIGHT, 8 + k / 4), OTHERS))
    rakempc(*command, "cluster.actors=1", code=1)
    rows = table(run, "episodes").to_pandas().set_index("scenario")
    assert rows.error.dropna().index.tolist() == ["broken"]
    rows = rows.drop("broken")
    assert (len(rows), rows.collided.any(), rows.off_road.any()) == (12, False, False)
    assert rows.progress_share.min() > 0.8
    assert np.isfinite(rows.displacement_error["a"])
    rakempc("replay", run, "argoverse-tree", 0, "-o", tmp_path / "a.html")
    rakempc("report", run)
    assert "share of the recorded progress" in (run / "report.html").read_text()
    rakempc("train", run, "-o", tmp_path / "predictor.npz", "--steps", 20)
    assert "no CommonRoad episode" in rakempc("export", run, "-o", tmp_path / "out", code=2)
