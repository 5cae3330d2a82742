"""The real simulator, in processes of its own. It needs no network."""

import subprocess
import sys
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest
import sumo
from helpers import assert_same_run, episodes, rakempc, table

from rakempc.envs import Conflict, Kind, Priority, Signal
from rakempc.envs.sumo import SumoError
from rakempc.envs.sumo.env import SumoEnv

NODES = """<nodes>
  <node id="c" x="0" y="0" type="priority"/> <node id="w" x="-60" y="0"/>
  <node id="e" x="90" y="0"/>
  <node id="s" x="0" y="-200"/> <node id="n" x="0" y="200"/>
</nodes>"""
EDGES = """<edges>
  <edge id="wc" from="w" to="c" priority="1"/> <edge id="ce" from="c" to="e" priority="1"/>
  <edge id="sc" from="s" to="c" priority="2" numLanes="2" sidewalkWidth="2"/>
  <edge id="cn" from="c" to="n" priority="2" numLanes="2" sidewalkWidth="2"/>
</edges>"""
DEMAND = """<routes>
  <vType id="lorry" vClass="truck" length="9" width="2.4"/>
  <flow id="f" type="lorry" from="sc" to="cn" begin="0" end="999" period="6" departSpeed="max"/>
  <personFlow id="p" begin="0" end="999" period="20"><walk from="sc" to="cn"/></personFlow>
</routes>"""


@pytest.fixture(scope="module")
def own(tmp_path_factory):
    """A user's files, far from the origin as a real network is."""
    folder = tmp_path_factory.mktemp("sumo")
    for name, text in {"a.nod.xml": NODES, "a.edg.xml": EDGES, "a.rou.xml": DEMAND}.items():
        (folder / name).write_text(text)
    words = (
        "-n a.nod.xml -e a.edg.xml -o a.net.xml.gz -X never --offset.x 690000 --offset.y 5300000"
    )
    netconvert = Path(sumo.SUMO_HOME, "bin", "netconvert")
    subprocess.run([netconvert, *words.split()], cwd=folder, check=True, capture_output=True)
    return {"network": folder / "a.net.xml.gz", "demand": [folder / "a.rou.xml"]}


def test_a_seed_repeats_whatever_else_runs():
    with closing(SumoEnv(warm_up=20)) as one, closing(SumoEnv(warm_up=20)) as other:
        first = [one.reset(seed=3), *(one.step(np.array([1.0, 0])) for _ in range(15))]
        elsewhere = other.reset(seed=4)
        again = [one.reset(seed=3)]
        for _ in range(15):
            other.step(np.zeros(2))
            again.append(one.step(np.array([1.0, 0])))
    np.testing.assert_equal(again, first)
    assert first[-1][0]["users"]["kind"].any()
    assert not np.array_equal(elsewhere[0]["users"]["state"], first[0][0]["users"]["state"])


def test_a_users_network_and_demand_are_in_our_frame_with_its_right_of_way(own):
    with closing(SumoEnv(**own, origin="wc", destination="ce", warm_up=150)) as env:
        observation, info = env.reset(seed=0)
        conflicts, worlds = [], []
        for _ in range(30):
            conflicts += list(env.step(np.zeros(2))[0]["road"]["conflicts"])
            worlds.append(env.everyone())
    assert (info["starts_off_road"], info["starts_in_collision"]) == (False, False)
    assert observation["ego"][2:].tolist() == pytest.approx([0, 0])
    assert {Conflict(*row).priority for row in conflicts if row.any()} == {Priority.OTHER}
    everyone = np.concatenate(worlds)
    lorries = everyone[everyone[:, 1] == Kind.VEHICLE]
    np.testing.assert_allclose(lorries[:, [4, 6, 7]] - [np.pi / 2, 9, 2.4], 0, atol=0.15)
    assert Kind.PEDESTRIAN in everyone[:, 1]


@pytest.mark.parametrize("aside", [0.0, 1.7])
def test_sumos_drivers_stop_for_the_ego_even_astride_a_line(own, aside):
    with closing(SumoEnv(**own, origin="sc", destination="cn", warm_up=1)) as env:
        env.reset(seed=0)
        start = env.ego.copy()
        towards = -aside if env.road().left[2] > 3 else aside
        for step in range(200):
            env.car.state = start + np.array([towards * min(step / 30, 1), 2 * min(step, 40), 0, 0])
            assert not env.step(np.zeros(2))[4]["collided"]
        lorries = env.everyone()[env.everyone()[:, 1] == Kind.VEHICLE]
        gaps = env.ego[1] - lorries[:, 3]
        is_behind = (gaps > 0) & (gaps < 20) & (abs(lorries[:, 2] - env.ego[0]) < 2)
        assert is_behind.any() or (gaps < 0).sum() > 2  # or they have passed in the other lane
        assert aside == 0 or (lorries[is_behind, 5] < 0.1).all()


def test_the_towns_lights_and_stop_signs_are_shown_and_judged():
    def run(origin, destination):
        with closing(SumoEnv(flow=0, origin=origin, destination=destination, warm_up=0)) as env:
            env.reset(seed=0)
            shown = {env.step(np.zeros(2))[0]["road"]["stop_lines"][0, 1] for _ in range(450)}
            for _ in range(80):
                info = env.step(np.array([2.0 * (env.ego[3] < 10), 0]))[4]
        return shown, info["violations"]

    assert run("mill-market", "market-station")[0] == {Signal.GO, Signal.YELLOW, Signal.RED}
    assert run("park-station", "station-depot") == ({Signal.STOP}, 1)


def test_what_sumo_cannot_use_is_named(own, tmp_path):
    (bad := tmp_path / "bad.xml").write_text(DEMAND.replace('to="cn" begin', 'to="nowhere" begin'))
    cases = {
        "nowhere": own | {"demand": [bad]},
        "cannot be read as a SUMO network": {"network": bad},
        "the origin 'x' is no edge": own | {"origin": "x"},
        "no road for a car leads from ce to wc": own | {"origin": "ce", "destination": "wc"},
    }
    for cause, options in cases.items():
        with pytest.raises(SumoError, match=cause):
            SumoEnv(**options).reset(seed=0)
    with closing(SumoEnv(**own, warm_up=0)) as env:
        env.reset(seed=0)
        env.client.process.kill()
        with pytest.raises(SumoError, match="its process ended"):
            env.step(np.zeros(2))
        assert env.reset(seed=0)[0]["road"]["speed"].any()


def test_without_the_extra_the_message_says_what_to_install(tmp_path):
    hide = "import sys; sys.modules['libsumo'] = None; from rakempc.cli import main"
    code = f"{hide}; sys.exit(main(['run', 'env=sumo', 'policy=idm', 'output={tmp_path}/a']))"
    assert 'pip install ".[sumo]"' in rakempc("-c", code, program=[sys.executable], code=2)


@pytest.mark.slow
def test_the_tree_gets_through_the_town():
    metrics = episodes(range(6), "env=sumo")[1]
    assert metrics["goal_reached"].all()
    assert not metrics["violations"].any()


@pytest.mark.slow
def test_a_run_resumes_reports_replays_and_notices_a_changed_file(own, tmp_path):
    (demand := tmp_path / "a.rou.xml").write_text(DEMAND)
    words = "env=sumo", f"env.network={own['network']}", f"env.demand=[{demand}]", "env.warm_up=10"
    command = "run", *words, "policy=idm", "env.duration=12", "cluster.actors=1"
    whole, parts = tmp_path / "whole", tmp_path / "parts"
    rakempc(*command, "episodes=4", f"output={whole}", "report=true")
    rakempc(*command, "episodes=1", f"output={parts}")
    rakempc(*command, "episodes=4", f"output={parts}", "cluster.batch=2")
    assert_same_run(parts, whole)
    assert table(whole, "episodes")["error"].null_count == 4
    assert "differently" not in rakempc("replay", whole, "sumo-idm", 1, "-o", tmp_path / "a.html")
    demand.write_text(DEMAND.replace('period="6"', 'period="9"'))
    assert "a.rou.xml changed" in rakempc(*command, "episodes=5", f"output={whole}", code=2)
