"""The benchmark command and the scaling experiment, at their smallest."""

import pyarrow.parquet as pq
import pytest
from helpers import rakempc

from rakempc.experiments.analysis.performance import performance

pytestmark = pytest.mark.slow


def test_the_quick_benchmark(tmp_path):
    rakempc("bench", "--quick", "-o", tmp_path)
    rows = {
        name: pq.read_table(tmp_path / f"{name}.parquet").to_pylist()
        for name in ("lqr", "driving", "batch", "fatrop", "larger", "reactor", "backends", "loop")
    }
    assert {row["solver"] for row in rows["lqr"]} >= {"sequential", "rake_compress"}
    assert {row["solver"] for row in rows["larger"]} == {"sequential", "hpipm"}
    ours, ipopt = (row["objective"] for row in rows["driving"] if row["objective"])
    assert ipopt == pytest.approx(8.33353507, abs=1e-6)
    assert ours <= 1.04 * ipopt
    for name in ("batch", "fatrop", "backends"):
        native, other = rows[name]
        assert (native["backend"], other["backend"]) == (
            "native",
            "" if name == "fatrop" else "xla",
        )
        assert native["objective"] == pytest.approx(other["objective"], abs=1e-5)
        assert native["peer_ms"] == other["ms"]
    ours, *peers = rows["reactor"]
    assert [row["converged"] for row in rows["reactor"]] == [1] * 4
    assert ours["peer_ms"] == peers[0]["ms"]
    assert peers[-1]["control_gap_p99"] < 1e-5
    assert rows["loop"][-1]["control_gap_p50"] < 1e-2
    traffic = pq.read_table(tmp_path / "traffic.parquet").to_pylist()
    assert [row["ms"] > 0 < row["peer_ms"] for row in traffic] == [True] * 7
    assert (tmp_path / "lqr.png").stat().st_size > 0


def test_a_scaling_run_is_timed_in_rounds_on_actors_of_its_own(tmp_path):
    fixed = "solver.method=sequential", "solver.backend=native", "cluster.batch=2", "episodes=4"
    command = ["run", "-m", "experiment=scaling", "tree=n8192,chain", *fixed, f"output={tmp_path}"]
    command += ["env.duration=0.4", "cluster.round_seconds=0.3"]
    rakempc(*command, "cluster.rounds=2")
    rakempc(*command, "cluster.rounds=3")
    page = (tmp_path / "report.html").read_text()
    assert "<h2>Scaling: " in page
    assert "Worst episodes" not in page
    episodes = pq.read_table(tmp_path / "episodes").to_pandas()
    assert len(episodes) == 4 * 4
    assert episodes.groupby("cluster.actors").actor.nunique().to_dict() == {1: 2, 2: 4}
    assert episodes.groupby("tree").actor.nunique().sum() == episodes.actor.nunique()
    timings = pq.read_table(tmp_path / "timings").to_pandas()
    assert timings.groupby("point")["round"].apply(sorted).tolist() == [[0, 1, 2]] * 4
    rows = performance(tmp_path).to_pylist()
    assert [row["actors"] for row in rows] == [1, 2, 1, 2]
    for row in rows:
        own = timings[timings.point == row["point"]]
        assert row["replans_per_s"] == pytest.approx((own.replans / own.seconds).mean())
        assert row["replans_per_s_low"] < row["replans_per_s"] < row["replans_per_s_high"]
        assert row["efficiency_low"] <= row["efficiency"] <= row["efficiency_high"]
    assert sum(row["compiles"] + row["cache_hits"] for row in rows) == 4


def test_the_driver_benchmark(tmp_path):
    rakempc("bench", "driver", "--quick", "-o", tmp_path)
    cpu, wall = pq.read_table(tmp_path / "driver.parquet").to_pylist()
    assert cpu["ms"] > 0
    assert cpu["peer_ms"] == wall["peer_ms"] == 500  # a chunk of 10 s from each of 20 actors
