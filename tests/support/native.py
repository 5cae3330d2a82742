"""Running any function on the native back end, beside XLA."""

from dataclasses import astuple
from unittest import mock

import jax
import numpy as np
import pytest

from rakempc.solvers.backends.call import Traced
from rakempc.solvers.backends.cpu import target
from rakempc.solvers.backends.cuda.emulator import emulating

ORDERS = ["forward", "backward", 1]  # of an emulated kernel's threads
FILLINGS = ["nodes", "problems"]
other_target = "problems"  # or "kernel": see the fixture `both_targets`
also_on_xla = pytest.mark.parametrize(
    "backend", ["native", pytest.param("xla", marks=pytest.mark.slow)]
)
SPECIAL = np.array([0.0, -0.0, 1.0, -1.0, np.inf, -np.inf, np.nan, 0.5, -2.5, 3.0, 1e30, -1e-30])


def natively(function, filling="nodes"):
    def call(*arguments):
        traced = Traced(function, *arguments, filling=filling)
        assert traced.obstacle is None, traced.obstacle
        return traced.natively()

    return jax.jit(call)


def emulated(function):
    return jax.jit(lambda *given: Traced(function, *given).compiled("cuda-emulated", required=True))


def in_order(order, function, *arguments, **more):
    with emulating(order=order, **more):
        return jax.block_until_ready(function(*arguments))


class EightLanes(target.Target):
    """This processor, given AVX-512's program. LLVM makes each of its vectors from smaller ones."""

    width = 8

    def has(self, feature):
        return feature == "avx512f" or super().has(feature)


def in_eight_lanes(function, *arguments):
    with mock.patch.object(target, "host", return_value=EightLanes(*astuple(target.host()))):
        return natively(function)(*arguments)


def assert_close(found, expected, tolerance=1e-13, floor=0.0, signed_zeros=True):
    """With NaN, infinities and zeros of the same sign in the same places."""
    for (path, a), b in zip(
        jax.tree.leaves_with_path(found), jax.tree.leaves(expected), strict=True
    ):
        a, b, name = np.asarray(a), np.asarray(b), jax.tree_util.keystr(path)
        assert (a.shape, a.dtype) == (b.shape, b.dtype), name
        if a.dtype.kind != "f":
            np.testing.assert_array_equal(a, b, name)
            continue
        relative = max(tolerance, 20 * np.finfo(a.dtype).eps)
        np.testing.assert_allclose(a, b, rtol=relative, atol=floor, err_msg=name)
        if signed_zeros:
            zeros = (a == 0) & (b == 0)
            np.testing.assert_array_equal(np.signbit(a[zeros]), np.signbit(b[zeros]), name)


def assert_same_bits(found, expected):
    for a, b in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        assert_close(a, b)
        np.testing.assert_array_equal(a, b)


def on_both(function, *batches):
    """Nodes in a core's lanes, and then the `other_target`. Not one bit may differ."""
    found = jax.vmap(natively(function))(*batches)
    if other_target == "problems":
        assert_same_bits(jax.vmap(natively(function, "problems"))(*batches), found)
    else:
        kernel = jax.jit(jax.vmap(emulated(function)))
        for order in ORDERS[:2]:
            assert_same_bits(in_order(order, kernel, *batches), found)
    return found


def check(function, *batches, **options):
    """Each argument is a batch. Our compiler's targets agree with XLA."""
    compiled = jax.jit(function)
    members = [compiled(*member) for member in zip(*batches, strict=True)]
    expected = jax.tree.map(lambda *a: np.stack(a), *members)
    assert_close(on_both(function, *batches), expected, **options)
