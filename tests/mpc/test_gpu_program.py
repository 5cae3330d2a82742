"""The program that a GPU would get: run here on the CPU, and counted by XLA's GPU compiler."""

import os
import sys
from collections import Counter
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import problems
import pyarrow.parquet as pq
import pytest
from helpers import rakempc
from jax import lax
from jax.interpreters import mlir

from rakempc.bench.census import count, iteration
from rakempc.solvers import Solver, Status
from rakempc.solvers.backends import passes
from rakempc.solvers.backends.xla import lockstep
from rakempc.solvers.backends.xla.passes import run
from rakempc.solvers.backends.xla.portable import as_for_gpu
from rakempc.solvers.backends.xla.widen import Style

TREE = problems.random_tree(13, np.random.default_rng(1))
COMPILER = Path(sys.prefix) / "census"  # where `make test-all` puts it


def cars(size):
    rng = np.random.default_rng(0)
    x0 = np.c_[rng.normal(size=(size, 3)) / 9, np.full(size, 5.0)]
    return x0, 3 + rng.random((size, TREE.size, 2))


@pytest.mark.slow
def test_a_batch_takes_the_same_steps_as_on_a_cpu():
    solver = Solver(problems.obstacle_car(jnp, TREE), "rake_compress")
    x0, params = cars(12)
    x0[3] = np.nan
    expected = jax.vmap(solver.solve)(x0, params)
    found = as_for_gpu(jax.vmap(solver.solve))(x0, params)
    assert found.status[3] == Status.NON_FINITE
    assert found.converged.sum() > 6
    np.testing.assert_array_equal(found.status, expected.status)
    np.testing.assert_array_equal(found.iterations, expected.iterations)
    np.testing.assert_allclose(found.x[found.converged], expected.x[found.converged], atol=1e-6)


@pytest.fixture
def passes_of_loops(monkeypatch):
    """A callback cannot be exported, so here the CPU is given the GPU's lowering."""
    counted, numbers = Counter(), iter(range(99))

    class Counting:
        select_n = staticmethod(lax.select_n)

        @staticmethod
        def while_loop(test, body, start):
            tally = partial(counted.update, [next(numbers)])
            return lax.while_loop(test, lambda c: jax.debug.callback(tally) or body(c), start)

    def lower(for_gpu):
        rule = mlir.lower_fun(partial(run, style=Style(for_gpu)))
        mlir.register_lowering(passes._pass, rule, platform="cpu")
        jax.clear_caches()

    monkeypatch.setattr(lockstep, "lax", Counting)
    lower(True)
    yield counted
    lower(False)


@pytest.mark.slow
def test_idle_and_finished_lanes_cost_no_pass(passes_of_loops):
    solver = Solver(problems.obstacle_car(jnp, TREE), "sequential", "realtime", "xla")
    solve, (x0, params) = jax.jit(jax.vmap(solver.solve)), cars(2)

    def cost(*starts):
        passes_of_loops.clear()
        found = solve(np.array(starts), params[[0, 0]])
        jax.effects_barrier()
        return dict(passes_of_loops), found

    alone, found = cost(x0[0], x0[0])
    assert found.converged.all()
    assert len(alone) == 5
    assert cost(x0[0], np.full(4, np.nan))[0] == alone
    # This one is refused only once its cost has overflowed, after every look for its units.
    assert cost(x0[0], np.full(4, 1e200))[0] == alone | {0: 7}
    assert cost(*np.full((2, 4), np.nan))[0] == {0: 1, 1: 1, 2: 1}


HLO = """
%yes (p: f64[]) -> f64[] {
  %a = f64[] fusion(%p), calls=%f
  ROOT %b = f64[] copy(%a)
}
%no (p: f64[]) -> f64[] {
  ROOT %p = f64[] parameter(0)
}
%body (p: f64[]) -> f64[] {
  ROOT %c = f64[] conditional(%i, %p, %p), branch_computations={%no, %yes}
}
ENTRY %main (p: f64[]) -> f64[] {
  %known = f64[] while(%p), condition=%yes, body=%body, backend_config={"known_trip_count":{"n":"5"}}
  ROOT %open = f64[] while(%known), condition=%yes, body=%body
}
"""  # noqa: E501


def test_how_launches_and_waits_are_counted():
    assert count(HLO) == (5 * 2 + 2 + 2, 5 + 1 + 1)
    assert iteration(HLO) == (2 + 2, 1 + 1)


def census(folder, *words):
    if not COMPILER.is_dir():
        pytest.skip("needs the GPU compiler of `make test-all`")
    path = os.pathsep.join(filter(None, [str(COMPILER), os.environ.get("PYTHONPATH")]))
    rakempc("bench", "census", *words, "-o", folder, env={"PYTHONPATH": path})
    return pq.read_table(folder / "census.parquet").to_pylist()


@pytest.mark.slow
@pytest.mark.usefixtures("optimized")
def test_xla_compiles_an_lqr_for_a_card_with_no_wait(tmp_path):
    (row,) = census(tmp_path, "--quick")
    assert (row["launches"] > 0, row["waits"]) == (True, 0)


@pytest.mark.exhaustive
@pytest.mark.usefixtures("optimized")
def test_the_census_does_not_grow(tmp_path):
    table = census(tmp_path)
    ours = [(row["launches"], row["waits"]) for row in table if row["backend"] == "cuda"]
    assert ours == [(4, 1)] * 2
    rows = {row["case"]: row for row in table if row["backend"] == "xla"}
    chain = rows["chain"]["launches"]
    most = {"chain": 1150, "balanced": 510, "comb": chain, "star": 120, "replan": 2700}
    for name, launches in most.items():
        assert 0 < rows[name]["launches"] <= launches, rows
        assert rows[name]["waits"] <= 5 * (name == "replan"), rows
    # A batch runs this part until its slowest episode is solved, and the rest once or seldom.
    assert 0 < rows["replan"]["iteration_launches"] <= 800
    assert rows["replan"]["iteration_waits"] == 3


@pytest.mark.newest
@pytest.mark.parametrize("name", ["cumsum", "cumprod", "cummax", "cummin"])
def test_running_totals_lowered_for_a_gpu_run_on_a_cpu(name):
    values = np.random.default_rng(0).uniform(0.5, 1.5, (3, 100, 40))
    for options in ({"axis": 2}, {"axis": 1, "reverse": True}):
        function = partial(getattr(lax, name), **options)
        np.testing.assert_allclose(as_for_gpu(function)(values), function(values), rtol=1e-13)
