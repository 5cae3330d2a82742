"""Commands that start a Ray but need no earlier run."""

import pytest
from helpers import ROOT, rakempc, table


@pytest.mark.slow
def test_the_example_policy_runs_beside_ours(tmp_path):
    arguments = (
        "-m",
        "policy=cruise_policy.Cruise,idm",
        "env=crossing",
        "episodes=2",
        f"output={tmp_path}",
    )
    rakempc("run", *arguments, cwd=ROOT / "examples")
    assert set(table(tmp_path, "episodes")["policy"].to_pylist()) == {"Cruise", "idm"}


@pytest.mark.slow
def test_missing_resources_are_refused(tmp_path):
    output = rakempc(
        "run", "cluster.device=gpu", "cluster.actors=4000", f"output={tmp_path}", code=2
    )
    assert "need 4000 actor(s) with 1 CPU and 1 GPU each, but the cluster has" in output
    assert not (tmp_path / "_manifest.json").exists()


@pytest.mark.slow
def test_doctor_says_what_to_fix(tmp_path):
    (tmp_path / "file").touch()
    broken = {"RAKEMPC_CACHE_DIR": f"{tmp_path}/file/cache", "JAX_PLATFORMS": "abacus"}
    output = rakempc("doctor", "--address", "local", env=broken, code=1)
    for problem in ("JAX does not start", "cannot write the compile cache", "cluster.address"):
        assert f"to fix: {problem}" in output


@pytest.mark.slow
def test_doctor():
    output = rakempc("doctor")
    assert all(word in output for word in ("jax ", "JAX devices: ", "compile cache: ", "1 node(s)"))
