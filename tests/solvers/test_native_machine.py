"""The machine code itself: where it may read and write, other processors, and its cache."""

import ctypes
import mmap
import os
import shutil
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import problems
import pytest
from helpers import ROOT, rakempc
from native import FILLINGS, assert_same_bits, natively

from rakempc.solvers import Solver, lqr
from rakempc.solvers.backends.compiler.codegen import prefetch
from rakempc.solvers.backends.compiler.optimize import optimize
from rakempc.solvers.backends.compiler.translate import translate
from rakempc.solvers.backends.cpu import kernel, module, target, workspace
from rakempc.solvers.backends.tracing import trace

TREE = problems.random_tree(13, np.random.default_rng(1))


def solver_with_wild_indices(method):
    solver = Solver(problems.obstacle_car(jnp, TREE), method, "realtime", "native")

    def function(x0, params, index):
        looked_up = params.at[index].get(mode="promise_in_bounds")
        written = params.at[index].add(1.0, mode="promise_in_bounds")
        return solver.solve(x0, params).x, looked_up, written, jnp.sin(params).ravel()[1:]

    return function


def batch(size):
    rng = np.random.default_rng(0)
    x0 = np.c_[rng.normal(size=(size, 3)) / 9, np.full(size, 5.0)]
    index = rng.choice([0, 12, 13, -14, 10**9, -(10**9)], (size, 19))
    return x0, 3 + rng.random((size, TREE.size, 2)), index


def compiled(function, arguments, processor, filling):
    body, constants, _ = trace(function, *(a[0] for a in arguments))
    program = optimize(translate(body, dict(enumerate(constants))))
    return *kernel.machine_code(program, processor, [True] * len(arguments), filling), body.results


def fenced(array, at_end):
    """A copy that touches a page which may be neither read nor written."""
    page, inner = mmap.PAGESIZE, -(-array.nbytes // mmap.PAGESIZE) * mmap.PAGESIZE
    memory = np.frombuffer(mmap.mmap(-1, inner + 2 * page), np.uint8)
    for offset in (0, page + inner):
        assert (
            ctypes.CDLL(None).mprotect(ctypes.c_void_p(memory.ctypes.data + offset), page, 0) == 0
        )
    start = page + (inner - array.nbytes) * at_end
    copy = memory[start : start + array.nbytes].view(array.dtype).reshape(array.shape)
    copy[...] = array
    return copy


def call(handler, arguments, results):
    """As XLA would, with structures laid out by its c_api.h."""
    held = []

    def words(*values):
        held.append(np.array(values, np.uint64))
        return held[-1].ctypes.data

    def buffers(arrays):
        pointers = [words(48, 0, 0, a.ctypes.data, a.ndim, words(*a.shape)) for a in arrays]
        return 40, 0, len(arrays), 0, words(*pointers)

    frame = words(0, 0, 0, 0, 0, *buffers(arguments), *buffers(results))
    assert not ctypes.CFUNCTYPE(ctypes.c_void_p, ctypes.c_void_p)(handler)(frame)


@pytest.mark.parametrize(
    ("filling", "method", "fetches_ahead"),
    [
        ("nodes", "rake_compress", False),
        ("problems", "sequential", False),
        pytest.param("nodes", "rake_compress", True, marks=pytest.mark.slow),
    ],
)
@pytest.mark.slow
def test_it_touches_nothing_outside_its_buffers(filling, method, fetches_ahead, monkeypatch):
    function, arguments = solver_with_wild_indices(method), batch(11)
    if fetches_ahead:  # as on a tree that no cache holds
        monkeypatch.setattr(module, "_CACHE_BYTES", 0)
        monkeypatch.setattr(prefetch, "_SMALL", 0)
    assert_stays_within_fences(function, arguments, filling, monkeypatch)


@pytest.mark.parametrize("states", [13, 22])
def test_tiles_and_their_prefetches_stay_inside_too(states, monkeypatch):
    def function(A, q):
        B = A[:, :, :3]
        factors = lqr.factor(TREE, Q=A @ A.mT, R=B.mT @ B, A=A, B=B, controls="node")
        return (*lqr.solve(factors, q=q, r=q[:, :3], c=q), factors.gains.P)

    rng = np.random.default_rng(0)
    arguments = rng.normal(size=(11, 13, states, states)) / 5, rng.normal(size=(11, 13, states))
    monkeypatch.setattr(module, "_CACHE_BYTES", 0)
    assert_stays_within_fences(function, arguments, "nodes", monkeypatch)


def assert_stays_within_fences(function, arguments, filling, monkeypatch):
    code, size, avals = compiled(function, arguments, target.host(), filling)
    monkeypatch.undo()
    handler, answers = target.load(code), []
    for at_end, rubbish in ((False, 0xFF), (True, 0x7B)):
        results = [np.zeros((11, *aval.shape), aval.dtype) for aval in avals]
        results = [fenced(a, at_end) for a in results]
        block = fenced(np.full(size, rubbish, np.uint8), at_end)
        block[:8].view(np.int64)[0] = size
        workspace.release()
        workspace.spare.value = block.ctypes.data
        too_many = np.array(1000, np.int32)
        call(handler, [fenced(a, at_end) for a in (too_many, *arguments)], results)
        returned, workspace.spare.value = workspace.spare.value, None
        assert returned == block.ctypes.data
        assert (block[8:] != rubbish).any()
        answers.append(results)
    assert_same_bits(*answers)  # whatever the workspace held before
    assert_same_bits(answers[0], list(jax.vmap(natively(function, filling))(*arguments)))


def running_sums(count):
    """It needs a workspace of `count` numbers."""
    return natively(lambda x, k: jnp.cumsum(x + jnp.arange(count, dtype=float))[k])


def test_the_largest_workspace_is_kept_for_the_next_call():
    small, large = running_sums(1000), running_sums(10**6)
    workspace.release()
    blocks = []
    for function in (small, large, small, large):
        assert function(1.0, 99) == 5050
        blocks.append(workspace.spare.value)
    assert blocks[1] == blocks[2] == blocks[3]
    assert workspace.release() >= 8 * 10**6


OUT_OF_MEMORY = """
import resource, pytest
from rakempc.solvers import configure
from test_native_machine import running_sums

configure()
huge, small = (running_sums(count).lower(1.0, 99).compile() for count in (2 * 10**9, 1000))
used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + 2**32, used + 2**32))
with pytest.raises(Exception, match=r"RESOURCE_EXHAUSTED.* could not get \\d+ bytes"):
    huge(1.0, 99).block_until_ready()
print("then", small(1.0, 99))
"""


def test_a_workspace_that_does_not_fit_is_an_error():
    beside = {"PYTHONPATH": str(Path(__file__).parent)}
    output = rakempc("-c", OUT_OF_MEMORY, program=[sys.executable], env=beside)
    assert "then 5050.0" in output


@pytest.mark.slow
@pytest.mark.parametrize("filling", FILLINGS)
def test_it_compiles_for_aarch64(filling, monkeypatch):
    monkeypatch.setattr(module, "_CACHE_BYTES", 0)  # so that it prefetches too
    monkeypatch.setattr(prefetch, "_SMALL", 0)
    code, *_ = compiled(solver_with_wild_indices("sequential"), batch(1), target.AARCH64, filling)
    assert code[:4] == b"\x7fELF"
    assert int.from_bytes(code[18:20], "little") == 183  # EM_AARCH64
    instructions = np.frombuffer(code[: len(code) // 4 * 4], "<u4")
    assert (instructions & 0xFF60FC00 == 0x4E60CC00).sum() > 100  # FMLA and FMLS on two doubles


SCRIPT = """
import sys, jax, numpy as np
from rakempc.solvers.backends.cpu import target
from rakempc.solvers.backends.call import Traced

jax.config.update("jax_compilation_cache_dir", sys.argv[1])
compile, table = target.machine_code, np.arange(99.0, dtype="f4")
target.machine_code = lambda *arguments: print("compiled") or compile(*arguments)
table[50] = float(sys.argv[2])
print("result", Traced(lambda x: (x * table).sum(), np.float32(2)).natively())
"""


@pytest.mark.slow
def test_the_cache_goes_by_content_and_processor_and_survives_damage(tmp_path):
    def compiles(number=50, cwd=tmp_path, **env):
        output = rakempc(
            "-c", SCRIPT, tmp_path / "cache", number, program=[sys.executable], cwd=cwd, env=env
        )
        assert f"result {2.0 * (4801 + number)}" in output
        return "compiled" in output

    assert compiles()
    (entry,) = (tmp_path / "cache").glob("native-*-cache")
    whole = entry.read_bytes()
    shutil.copytree(ROOT / "rakempc", tmp_path / "elsewhere" / "rakempc")
    assert not compiles(cwd=tmp_path / "elsewhere")
    assert compiles(number=7)
    other = next(e for e in entry.parent.glob("native-*-cache") if e != entry).read_bytes()
    flipped = whole[:-99] + bytes([whole[-99] ^ 1]) + whole[-98:]
    for damaged in (b"", flipped, other):
        entry.write_bytes(damaged)
        assert compiles()
        assert entry.read_bytes() == whole
    if target.host().has("avx2") and "RAKEMPC_NATIVE_TARGET" not in os.environ:
        assert compiles(RAKEMPC_NATIVE_TARGET="avx2")
