"""Running any function on the native back end, beside XLA."""

import jax
import numpy as np

from rakempc.solvers.backends.call import Traced

FILLINGS = ["nodes", "problems"]
SPECIAL = np.array([0.0, -0.0, 1.0, -1.0, np.inf, -np.inf, np.nan, 0.5, -2.5, 3.0, 1e30, -1e-30])


def natively(function, filling="nodes"):
    def call(*arguments):
        traced = Traced(function, *arguments, filling=filling)
        assert traced.obstacle is None, traced.obstacle
        return traced.natively()

    return jax.jit(call)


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


def check(function, *batches, **options):
    """Each argument is a batch. Both ways of filling the lanes agree with XLA, and in every bit
    with each other."""
    compiled = jax.jit(function)
    members = [compiled(*member) for member in zip(*batches, strict=True)]
    found = [jax.vmap(natively(function, filling))(*batches) for filling in FILLINGS]
    assert_close(found[0], jax.tree.map(lambda *a: np.stack(a), *members), **options)
    assert_same_bits(*found)
