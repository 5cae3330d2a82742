"""The benchmark command and the scaling experiment, at their smallest."""

import pyarrow.parquet as pq
import pytest
from helpers import rakempc

pytestmark = pytest.mark.slow


def test_the_quick_benchmark(tmp_path):
    rakempc("bench", "--quick", "-o", tmp_path)
    rows = {
        name: pq.read_table(tmp_path / f"{name}.parquet").to_pylist()
        for name in ("lqr", "driving", "batch", "fatrop", "backends", "loop")
    }
    assert {row["solver"] for row in rows["lqr"]} >= {"sequential", "rake_compress"}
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
    assert rows["loop"][-1]["control_gap_p50"] < 1e-2
    assert (tmp_path / "lqr.png").stat().st_size > 0


def test_a_scaling_run_reports_its_efficiency(tmp_path):
    sweep = "tree=default", "solver.method=sequential", "cluster.batch=2", "episodes=8"
    rakempc("run", "experiment=scaling", *sweep, f"output={tmp_path}")
    assert "<h2>Scaling</h2>" in (tmp_path / "report.html").read_text()
    episodes = pq.read_table(tmp_path / "episodes").to_pandas()
    assert episodes.groupby("cluster.actors").actor.nunique().to_dict() == {1: 1, 2: 2}
