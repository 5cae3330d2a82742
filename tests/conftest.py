import os
import sys
from unittest import mock

import jax
import pytest
from helpers import RUN, rakempc

from rakempc.solvers import configure

configure()
jax.config.update("jax_numpy_rank_promotion", "raise")
# XLA's rewrites stay on, but LLVM's are three quarters of its compile time. See `optimized`.
HASTY = "jax_disable_most_optimizations"
jax.config.update(HASTY, True)
os.environ[HASTY.upper()] = "1"


@pytest.fixture(scope="session", autouse=True)
def compile_cache(tmp_path_factory):
    """One cache for the whole test run, shared by its workers and kept out of the user's."""
    base = tmp_path_factory.getbasetemp()
    folder = (base.parent if "PYTEST_XDIST_WORKER" in os.environ else base) / "compile-cache"
    os.environ["RAKEMPC_CACHE_DIR"] = str(folder)
    return folder


@pytest.fixture(autouse=True)
def own_environment():
    """A command that runs in this process may hide the GPUs from all that it starts later."""
    with mock.patch.dict(os.environ):
        yield


@pytest.fixture
def optimized(own_environment):
    """XLA as users have it, for a test of rounding or of the compiler itself."""
    del os.environ[HASTY.upper()]
    jax.config.update(HASTY, False)
    yield
    jax.config.update(HASTY, True)


@pytest.fixture(scope="session")
def undisturbed(tmp_path_factory):
    folder = tmp_path_factory.mktemp("undisturbed")
    rakempc(*RUN, f"output={folder}")
    return folder


@pytest.fixture(scope="session")
def recorded(tmp_path_factory, compile_cache):
    folder = tmp_path_factory.mktemp("recorded")
    code = "import sys, pathlib, recorded; recorded.write_run(pathlib.Path(sys.argv[1]))"
    rakempc("-c", code, folder, program=[sys.executable])
    return folder / "run"


@pytest.fixture(params=["native", pytest.param("xla", marks=pytest.mark.exhaustive)])
def backend(request):
    """XLA takes 20 s to compile a solver. With `also_on_xla`, a test meets it in every CI run."""
    return request.param


@pytest.fixture(params=["problems", pytest.param("kernel", marks=pytest.mark.slow)])
def both_targets(request, monkeypatch):
    monkeypatch.setattr("native.other_target", request.param)
