"""The parts of the platform that need no Ray."""

import os
import shutil
import sys

import numpy as np
import pyarrow as pa
import pytest
from helpers import rakempc, table, write_own_modules

from rakempc.experiments.analysis.intervals import student
from rakempc.platform import sources
from rakempc.platform.cluster import connect
from rakempc.platform.errors import Refusal
from rakempc.platform.folder import as_parquet
from rakempc.platform.memory import forget_peak, peak_memory_mb
from rakempc.platform.store import Store
from rakempc.platform.writer import Writer


@pytest.fixture
def own(tmp_path, monkeypatch):
    write_own_modules(tmp_path / "mine")
    monkeypatch.syspath_prepend(tmp_path / "mine")
    return tmp_path / "mine"


def test_only_what_a_target_imports_is_packed(own, monkeypatch):
    (packed,) = sources.pack(["wary.Wary", "gymnasium.make", "nowhere"])
    assert set(packed.files) == {"wary.py", "habits/pedals.py", "habits/braking"}
    monkeypatch.setattr(sources, "MAX_BYTES", 300)
    with pytest.raises(Refusal, match="habits takes your modules past"):
        sources.pack(["wary"])


@pytest.mark.parametrize("node_has", ["the same", "another version", "nothing", "no cache"])
def test_a_node_gets_the_drivers_version(node_has, own, tmp_path):
    (packed,) = sources.pack(["wary"])
    if node_has == "another version":
        (own / "habits" / "braking").write_text("-9")
    elif node_has != "the same":
        shutil.rmtree(own)
    if node_has == "no cache":
        (tmp_path / "cache").touch()
    packed.make_importable(tmp_path / "cache")
    assert (sys.path[0] == str(own)) == (node_has == "the same")
    script = "from habits.pedals import BRAKING; print(BRAKING)"
    assert rakempc("-c", script, program=[sys.executable], cwd=sys.path[0]) == "-0.75\n"


@pytest.mark.parametrize(
    ("address", "remedy"),
    [("http://127.0.0.1:1", "ray job submit --address"), ("slurm://a", "give HOST:PORT")],
)
def test_an_address_of_another_kind_is_refused_with_the_remedy(address, remedy):
    with pytest.raises(Refusal, match=remedy), connect(address):
        pass


def test_steps_that_an_actor_encoded_get_a_file_of_their_own(tmp_path):
    store = Store(tmp_path)
    store.write_manifest({"points": {}})
    writer = Writer(store)
    for seed, encode in enumerate((as_parquet, lambda steps: steps)):
        row = pa.table({"seed": [seed], "part": pa.array([None], pa.string())})
        writer.add(row, encode(pa.table({"seed": [seed] * 3})))
    writer.flush()
    store.sweep_up()
    for row in table(tmp_path, "episodes").to_pylist():
        assert table(tmp_path, f"steps/{row['part']}")["seed"].to_pylist() == [row["seed"]] * 3


@pytest.mark.skipif(not os.access("/proc/self/clear_refs", os.W_OK), reason="needs Linux")
def test_a_peak_can_be_forgotten():
    np.ones(2**25).sum()
    before = peak_memory_mb()
    forget_peak()
    assert peak_memory_mb() < before - 200


def test_the_interval_of_a_few_rounds_covers():
    found = [student(rounds) for rounds in np.random.default_rng(0).normal(size=(1000, 5))]
    assert 0.93 < np.mean([low <= 0 <= high for _, low, high in found]) < 0.97
