"""The `cuda` back end with no card: on emulated threads, through `ptxas`, on a stand-in driver.

The emulator fills all memory with NaN first, and checks every index.
"""

import re
import sys
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import problems
import pytest
from helpers import can, rakempc
from jax.experimental import buffer_callback
from native import ORDERS, assert_close, assert_same_bits, emulated, in_order, natively

from rakempc.solvers import Solver, family, lqr
from rakempc.solvers.backends import card_trial, choice
from rakempc.solvers.backends.batches import surveyed
from rakempc.solvers.backends.compiler import cache
from rakempc.solvers.backends.compiler.translate import indexing
from rakempc.solvers.backends.cuda import emulator, kernel, ptx
from rakempc.solvers.backends.cuda.function import Control

slow = pytest.mark.slow
METHODS = ["sequential", "rake_compress"]
TREE = problems.random_tree(11, np.random.default_rng(7))
WHEELS = Path(sys.prefix) / "census"  # where `make test-all` puts NVIDIA's


@pytest.fixture
def nvidias_tools(monkeypatch):
    monkeypatch.syspath_prepend(WHEELS)
    if not ptx.toolkit_file(ptx.PTXAS):
        pytest.skip("needs the ptxas of `make test-all`")


@pytest.fixture
def nothing_cached(monkeypatch):
    """For tests that spoil the compiler, whose kernels no other test may find."""
    monkeypatch.setattr(cache, "remembered", lambda key, make: make())
    monkeypatch.setattr(kernel, "_launchers", {})


def lqr_data(size, n=3, m=2):
    normal = np.random.default_rng(size).normal
    eye = [np.tile(np.eye(k), (size, 1, 1)) for k in (n, m)]
    matrices = dict(zip("QR", eye, strict=True)) | {"delta": eye[0] / 50}
    matrices |= {"A": normal(size=(size, n, n)) / 3, "B": normal(size=(size, n, m))}
    return matrices, {
        name: normal(size=(size, k)) for name, k in zip("qrc", (n, m, n), strict=True)
    }


def solved(tree, controls, method, backend, matrices, vectors):
    factors = lqr.factor(tree, **matrices, controls=controls, method=method, backend=backend)
    return lqr.solve(factors, **vectors)


@pytest.mark.parametrize(
    ("name", "size", "controls", "method"),
    [
        ("balanced", 37, "node", "rake_compress"),
        pytest.param("comb", 150, "edge", "sequential", marks=slow),
        pytest.param("chain", 1, "node", "rake_compress", marks=slow),
        pytest.param("star", 700, "node", "rake_compress", marks=slow),  # a team of blocks
        pytest.param("chain", 1100, "edge", "rake_compress", marks=slow),
    ],
)
def test_an_lqr_gives_the_cpus_bits(name, size, controls, method):
    problem, data = (family(name, size), controls, method), lqr_data(size)
    expected = solved(*problem, "native", *data)
    for order in ORDERS:
        found = in_order(order, partial(solved, *problem, "cuda-emulated"), *data, resident=5)
        assert_same_bits(found, expected)


@slow
@pytest.mark.parametrize(
    "method",
    [
        pytest.param("sequential", marks=[pytest.mark.exhaustive, pytest.mark.newest]),
        "rake_compress",
    ],
)
def test_a_batch_of_solves_gives_the_cpus_bits_whichever_block_takes_each(method):
    members = [problems.random_instance(TREE, "node", seed) for seed in range(9)]
    x0, params, probability = data = list(map(np.stack, zip(*members, strict=True)))
    x0[3], x0[5], probability[7] = np.nan, 50.0, -1
    problem = problems.random_family(jnp, TREE, "node")
    ours, theirs = (Solver(problem, method, backend=name) for name in ("cuda-emulated", "native"))
    cold = jax.vmap(theirs.solve)(*data)
    assert len(set(cold.status.tolist())) > 1
    assert len(set(cold.iterations.tolist())) > 3
    again = x0 + 0.01, params, probability, cold
    for given in (data, again):
        solve, expected = jax.jit(jax.vmap(ours.solve)), jax.vmap(theirs.solve)(*given)
        for order, resident, lead in zip(ORDERS, (1, 4, 20), (50, 1, 7), strict=True):
            assert_same_bits(in_order(order, solve, *given, resident=resident, lead=lead), expected)
    assert ours.backend == "cuda-emulated"
    assert jax.vmap(ours.solve)(*(a[:0] for a in data)).x.shape[0] == 0


@slow
def test_a_solution_has_its_derivative():
    x0, *rest = problems.random_instance(TREE, "edge", 0)

    def slope(backend):
        solver = Solver(problems.random_family(jnp, TREE, "edge"), "sequential", backend=backend)
        return jax.grad(lambda x0: solver.solve(x0, *rest).u.sum())(x0)

    assert_close(slope("cuda-emulated"), slope("native"), 1e-10)


def smoothing(nodes):
    starts = np.random.default_rng(0).uniform(-9, 9, (4, nodes))
    return partial(card_trial.smoothed, family("balanced", nodes)), starts


def test_a_missing_barrier_shows(nothing_cached, monkeypatch):
    function, starts = smoothing(70)
    expected, whole, places = jax.vmap(natively(function))(starts), Control._barrier, []

    def is_right_without(missing):
        def barrier(self):
            places.append(len(places))
            return None if places[-1] == missing else whole(self)

        places.clear()
        kernel._launchers.clear()
        monkeypatch.setattr(Control, "_barrier", barrier)
        run = jax.jit(jax.vmap(emulated(lambda start: function(start))))
        try:
            return all((in_order(order, run, starts) == expected).all() for order in ORDERS)
        except Exception as error:
            if "KernelFault" not in f"{error!r}":
                raise
            return False

    assert is_right_without(None)
    count = len(places)
    # Some guard nothing in this program, such as the one between two phases of the same thread.
    assert sum(not is_right_without(place) for place in range(count)) >= count / 2 > 2


def test_an_index_out_of_range_shows(nothing_cached, monkeypatch):
    def looked_up(values, index):
        return values.at[index].get(mode="promise_in_bounds")

    given = np.arange(50.0), np.arange(25, 65)
    assert emulated(looked_up)(*given)[-1] == 49
    kernel._launchers.clear()
    monkeypatch.setattr(indexing, "clamped", lambda index, highest: index)
    with pytest.raises(Exception, match="out of range for an axis of 50"):
        jax.block_until_ready(emulated(looked_up)(*given))


def test_a_large_tree_leaves_one_thread_little_to_do():
    def serial_passes(nodes):
        function, starts = smoothing(nodes)
        with emulator.emulating(resident=8) as counts:
            assert_same_bits(emulated(function)(starts[0]), natively(function)(starts[0]))
        return counts["serial_passes"] / counts["phases"]

    assert serial_passes(8000) < 10


def test_cuda_is_refused_without_a_card():
    with pytest.raises(ValueError, match=r"cuda.*(NVIDIA card|missing)"):
        solved(family("chain", 3), "node", "auto", "cuda", *lqr_data(3))


@pytest.fixture
def as_on_a_card(monkeypatch):
    monkeypatch.setattr(choice, "default_platform", lambda: "gpu")
    monkeypatch.setattr(choice, "ON_A_CARD", "cuda-emulated")
    monkeypatch.setattr(card_trial, "_SIZES", ((40, 30), (600, 2)))
    card_trial.disagreement.cache_clear()
    yield
    card_trial.disagreement.cache_clear()


@pytest.mark.parametrize(
    ("fault", "said"),
    [(None, None), ("error", "differs from the CPU"), ("crash", "driver too old")],
)
@slow
def test_auto_tries_a_kernel_before_it_trusts_a_card(fault, said, as_on_a_card, monkeypatch):
    sound = emulator.Emulator.__call__

    def launch(self, execution, count, workspace, buffers):
        if fault == "crash":
            raise RuntimeError("driver too old")
        sound(self, execution, count, workspace, buffers)
        np.asarray(buffers[-1])[-1, -1] += 1e-9 * (fault == "error")

    monkeypatch.setattr(emulator.Emulator, "__call__", launch)
    chosen = choice.Choice("auto")
    if said:
        with pytest.warns(UserWarning, match=f"(?s){said}.*Running on XLA"):
            found = chosen.run(jnp.square, np.arange(3.0)[None])
    else:
        found = chosen.run(jnp.square, np.arange(3.0)[None])
    assert found.tolist() == [[0, 1, 4]]
    assert chosen.used == ("xla" if fault else "cuda-emulated")


def rare_functions(x):
    return [jnp.sinh(x) + jnp.abs(x) ** 1.7 + x % 0.3 + jnp.sin(x).astype(np.float32) / 3]


def programs():
    x0, params, probability = problems.random_instance(TREE, "node", 0)
    problem = problems.random_family(jnp, TREE, "node")
    yield "library", rare_functions, [np.ones(40)]
    for method in METHODS:
        solver = Solver(problem, method, backend="native")
        yield (
            f"solve, {method}",
            partial(solver.solve, params=params, probability=probability),
            [x0],
        )
        both = partial(solved, family("comb", 2000), "edge", method, "native")
        yield f"lqr, {method}", both, lqr_data(2000)


@slow
@pytest.mark.parametrize("name", [name for name, *_ in programs()])
def test_ptxas_takes_every_kind_of_kernel(name, nvidias_tools):
    function, like = next(rest for own, *rest in programs() if own == name)
    batched = [True] * len(jax.tree.leaves(like))
    text = kernel.kernel_for(*surveyed(function, like, None, None)[:2], batched, False).code
    ours = re.sub(rb"(?ms)^\.func .*?^\}", b"", text)
    # It may fuse what has no rounding mode, and a card would then not give the CPU's bits.
    assert not re.search(rb"\b(add|sub|mul)\.f(32|64)\b", ours)
    for card in ("sm_80", "sm_90"):
        assert ptx.assembled(text, card).startswith(b"\x7fELF")


@slow
@pytest.mark.newest
@pytest.mark.skipif(sys.platform != "linux" or not can("gcc", "--version"), reason="needs gcc")
def test_loading_and_launching_through_nvidias_bindings(tmp_path, nvidias_tools):
    assert hasattr(buffer_callback.Buffer, "__cuda_array_interface__")
    assert hasattr(buffer_callback.ExecutionContext, "stream")
    tools = {"CUDA_HOME": str(ptx.toolkit_file(ptx.PTXAS).parents[1])}
    said = rakempc("stand_in_driver.py", tmp_path, program=[sys.executable], env=tools)
    assert "cuLinkAddData failed with CUDA_ERROR_INVALID_PTX: line 7; error\n" in said
    assert "cuLaunchKernel failed with CUDA_ERROR_LAUNCH_OUT_OF_RESOURCES" in said
