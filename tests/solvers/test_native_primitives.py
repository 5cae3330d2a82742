"""Every primitive that the native back end translates, against XLA."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from native import SPECIAL, assert_close, check, natively

pytestmark = pytest.mark.usefixtures("both_targets")

UNARY = (
    "neg abs sign floor ceil sqrt rsqrt square exp exp2 expm1 log log1p logistic sin cos tan tanh "
    "asin acos atan sinh cosh asinh acosh atanh cbrt erf erfc is_finite"
)
BINARY = "add sub mul div rem max min pow atan2 lt le gt ge eq ne"
WHOLE = (
    "add sub mul div rem max min lt le eq bitwise_and bitwise_or bitwise_xor shift_left "
    "shift_right_logical shift_right_arithmetic"
)
# Arrays of the first size become scalars, and those of the second loops.
SIZES = pytest.mark.parametrize("size", [3, 19])


def normal(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=shape)


def spiked(*shape, seed=0):
    """The first members of the batch are ordinary, and the others hold special values."""
    rng, values = np.random.default_rng(seed), normal(*shape, seed=seed)
    special = rng.random(shape) < 0.15
    special[: shape[0] // 2] = False
    return np.where(special, rng.choice(SPECIAL[:7], shape), values)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("size", [2, 36])
def test_elementwise_on_special_values(dtype, size):
    def function(a, b):
        results = {name: getattr(lax, name)(a) for name in UNARY.split()}
        results |= {name: getattr(lax, name)(a, b) for name in BINARY.split()}
        results |= {f"power {k}": lax.integer_pow(a, k) for k in (-3, -1, 0, 2, 5)}
        results |= {f"round {method}": lax.round(a, method) for method in lax.RoundingMethod}
        results |= {f"to {t}": a.astype(t) for t in ("i1", "u1", "i4", "u4", "i8", "u8", "?", "f4")}
        return results | {
            "clamp": lax.clamp(dtype(-1), a, b),
            "where": jnp.where(a > b, a, b),
            "relu": jnp.maximum(a, 0),
            "times zero": 0 * a,
            "by a constant": a / 3,
            "squared": a**2.0,
            "bits": lax.bitcast_convert_type(jnp.nan_to_num(a), f"i{a.itemsize}"),
            "select": lax.select_n((a > 0).astype("i4") + (b > 0), a, b, -a),
        }

    pairs = np.array(list(itertools.product(SPECIAL, SPECIAL)), dtype).T
    check(function, *pairs.reshape(2, -1, size))


@pytest.mark.parametrize("dtype", [np.int8, np.uint8, np.int32, np.uint32, np.int64, np.uint64])
def test_whole_numbers_at_their_limits(dtype):
    def function(a, b):
        results = {name: getattr(lax, name)(a, b) for name in WHOLE.split()}
        results |= {f"to {t}": a.astype(t) for t in ("i2", "u4", "i8", "?", "f4", "f8")}
        return results, -a, ~a, jnp.abs(a), lax.sign(a), a**3, (a > 0) ^ (b > 0), a // b, a % b

    limits = np.iinfo(dtype)
    values = np.array([0, 1, 2, 7, 64, limits.max, limits.min, limits.min + 1, -1, -3], object)
    pairs = np.array(list(itertools.product(values % 2**limits.bits, repeat=2)), np.uint64)
    check(function, *pairs.astype(dtype).T.reshape(2, 5, 20))


@SIZES
def test_rearrangements(size):
    def function(a):
        return {
            "transpose": a.transpose(2, 0, 1),
            "merge": a.reshape(-1),
            "regroup": a.reshape(size, 1, 2, 2) + 1,
            "permuted": lax.reshape(a, (2, 2 * size), (1, 2, 0)),
            "slice": a[1:, ::2, 0],
            "reverse": a[::-1, ::-1],
            "tile": jnp.tile(a[0], (2, 3)),
            "split": jnp.split(a, [1], axis=1),
            "unstack": jnp.unstack(a, axis=2),
            "join": [jnp.concatenate([a, 2 * a, a[:0] if k == 0 else a], k) for k in range(3)],
            "joined and read": jnp.concatenate([a, -a], 1).max(2),
            "stack": [jnp.stack([a, -a], k) for k in (0, 2, 3)],
            "pad": lax.pad(a, 7.0, [(1, 0, 0), (-1, 2, 1), (0, -1, 2)]),
            "broadcast": a[:, None, :, :1] + jnp.arange(3.0).reshape(1, 3, 1, 1),
            "table": a[0, :, 0] * np.arange(size),
            "empty": a[:0].sum(0),
        }

    check(function, spiked(5, 2, size, 2))


@SIZES
def test_reductions_and_products(size):
    def function(a, b):
        results = {
            f"{name} {axes}": getattr(jnp, name)(a, axes)
            for name in ("sum", "prod", "max", "min", "any", "all")
            for axes in (0, 1, None)
        }
        for name in ("argmax", "argmin", "cumsum", "cumprod", "sort", "argsort"):
            results |= {f"{name} {axis}": getattr(jnp, name)(a, axis) for axis in (0, 1)}
        return results | {
            "cummax": lax.cummax(a, 1, reverse=True),
            "cummin": lax.cummin(a, 0),
            "top": lax.top_k(jnp.nan_to_num(a), 2),
            "custom": lax.reduce(a, 0.0, lambda x, y: x + y, (1,)),
            "count": (a > 0).sum(1),
            "products": [a @ b, a @ b[:, 0], a[0] @ b, a[0] @ b[:, 0], a.T @ a, b @ b.T @ b],
            "batched": jnp.einsum("ij,jk,ik->ki", a, b, a[:, :3]),
            "norm": jnp.linalg.norm(a, axis=1),
        }

    arguments = spiked(6, 4, size), spiked(6, size, 3, seed=1)
    check(function, *arguments, floor=1e-12, signed_zeros=False)


@SIZES
def test_indices_in_and_far_out_of_range(size):
    def function(a, k):
        modes = ("clip", "fill", "promise_in_bounds")
        results = {mode: a.at[k].get(mode=mode) for mode in modes[:2]}
        results["promised"] = a.at[jnp.clip(k, -(2**30), 2**30)].get(mode=modes[2])
        for mode, name in itertools.product(("clip", "drop"), ("add", "multiply", "min", "max")):
            results[f"{name} {mode}"] = getattr(a.at[k], name)(a[:1], mode=mode)
        return results | {
            "set": a.at[k[0], 1].set(5.0),
            "fixed": a.at[1:, 0].set(a[:-1, 1]),
            "pairs": a[k, k % 2],
            "narrow": a[k.astype(np.uint8)],
            "along": jnp.take_along_axis(a, k.reshape(2, 2), 0),
            "slice": lax.dynamic_slice(a, (k[0], k[1]), (2, 1)),
            "update": lax.dynamic_update_slice(a, -a[:2, :1], (k[2], k[3])),
            "table": jnp.asarray(normal(500))[k],
            "transposed": jax.grad(lambda a: (a[k % size] ** 2).sum())(a),
        }

    wild = [0, 1, 2, -1, size - 1, size, -size - 1, 10**6, 2**31 - 1, -(2**31), 2**30, -77]
    indices = np.random.default_rng(0).choice(wild, (11, 4)).astype(np.int32)
    check(function, normal(11, size, 2), indices)


@pytest.mark.parametrize("size", [9, 11, 17, 23])
def test_blocks_that_fill_no_whole_vector_or_group_of_rows(size):
    def function(a, b):
        def step(state, row):
            return jnp.tanh(state.T @ b + row[None]), state[0] - row

        return (a + a.T) @ b, *(lax.scan(step, a, b[:k], reverse=k == 9) for k in (2, 9))

    check(function, normal(3, size, size), normal(3, size, size, seed=1) / size, floor=1e-13)


def test_an_index_past_32_bits_is_clamped_too():
    a, k = np.arange(40.0), np.array([2**32 + 1, -(2**40), 2**63 - 1])
    found = natively(lambda a, k: jax.vmap(lambda k: lax.dynamic_slice(a, (k,), (1,)))(k))(a, k)
    assert found.ravel().tolist() == [39, 0, 39]


@SIZES
def test_linear_algebra(size):
    def function(a, b):
        positive, solve = a @ a.T + np.eye(size), jax.scipy.linalg.solve_triangular
        factor = jnp.linalg.cholesky(positive)
        return {
            "solve": jnp.linalg.solve(a.at[0, 0].set(0), b),
            "inverse": jnp.linalg.inv(positive),
            "determinant": jnp.linalg.det(a),
            "cholesky": (factor, jnp.linalg.cholesky(-positive)),
            "triangular": [solve(factor, b, k, lower=True) for k in (0, 1)],
            "from the right": lax.linalg.triangular_solve(factor.T, b.T, unit_diagonal=True),
            "gradient": jax.grad(lambda a: jnp.linalg.solve(a, b).sum())(positive),
        }

    options = {"tolerance": 1e-9, "floor": 1e-11, "signed_zeros": False}
    check(function, normal(3, size, size), normal(3, size, 2, seed=1), **options)


@SIZES
def test_control_flow_that_differs_between_lanes(size):
    def halved(x, limit):
        def step(state):
            x, y, count = state
            return lax.cond(count % 2 == 0, lambda: (y / 2, x), lambda: (x / 2, y)) + (count + 1,)  # noqa: RUF005

        return lax.while_loop(lambda s: abs(s[0]).max() > limit, step, (x, x[::-1], 0))

    def function(x, limit):
        def outer(state):
            return halved(3 * state[0], limit)[1], state[1] + 1

        def step(total, row):
            return jnp.tanh(total + row), total[::-1]

        branches = [jnp.cumsum, jnp.negative, lambda x: halved(x, limit)[0]]
        return {
            "while": halved(x, limit),
            "nested": lax.while_loop(lambda s: s[1] < 2 + x[0], outer, (x, 0)),
            "batched": jax.vmap(lambda limit: halved(x, limit))(limit * np.array([1, 9])),
            "switch": lax.switch(x[1].astype(int) + 1, branches, x),
            "cheap": lax.cond(x[0] > 0, jnp.sin, jnp.cos, x[1]),
            "scans": [lax.scan(step, x, jnp.outer(x, x), reverse=back) for back in (False, True)],
            "map": lax.map(lambda v: halved(v * x, limit)[2], x),
            "counted": lax.fori_loop(0, 30, lambda k, x: x.at[k % size].add(x[0] / 9), x),
            "never": lax.scan(step, x, jnp.zeros((0, size))),
            "checkpoint": jax.grad(lambda x: jax.checkpoint(jnp.sin)(x).prod())(x),
        }

    check(function, 2 * normal(21, size), np.geomspace(1e-3, 9, 21), floor=1e-13)


def random_function(rng):
    """Operations on a growing pool of square arrays. Only some stay finite or differentiable."""
    operations = [
        lambda a, b: a + b,
        lambda a, b: a * b,
        lambda a, b: a - 0.5 * b.T,
        lambda a, b: a / (1 + b * b),
        lambda a, b: jnp.tanh(a @ b),
        lambda a, b: jnp.where(a > 0.1, b, jnp.sin(a)),
        lambda a, b: jnp.clip(a, -1, 1) * jnp.cos(b[::-1]),
        lambda a, b: jnp.exp(-a * a) + b.max(0, keepdims=True),
        lambda a, b: jnp.log(1 + abs(a)) * b.mean(),
        lambda a, b: jnp.arctan2(a, 1 + b * b),
        lambda a, b: jnp.roll(a, 1, 0).at[0].add(b[-1]),
        lambda a, b: a[jnp.argmax(b[0])][None] + b,
        lambda a, b: jnp.concatenate([a, b]).reshape(len(a), -1)[:, ::2],
        lambda a, b: lax.cond(a[0, 0] > 0, lambda: jnp.cumsum(a, 1), lambda: b),
        lambda a, b: lax.scan(lambda c, row: (jnp.tanh(c + row),) * 2, a[0], b)[1],
        lambda a, b: lax.fori_loop(0, 3, lambda _, c: c.T / 2 + b, a),
        lambda a, b: jnp.interp(a, np.linspace(-2, 2, 30), np.cos(np.arange(30))) + b,
    ]
    recipe = [(rng.choice(operations), *rng.integers(0, 2 + k, 2)) for k in range(9)]

    def function(a, b):
        pool = [a, b]
        for operation, i, j in recipe:
            pool.append(operation(pool[i], pool[j]))
        return pool[-3:]

    return function


@pytest.mark.parametrize(
    "seed", [pytest.param(k, marks=[pytest.mark.slow] * (k >= 4)) for k in range(40)]
)
def test_random_compositions_and_their_gradients(seed):
    rng = np.random.default_rng(seed)
    function, size = random_function(rng), (2, 4, 5, 9, 13)[seed % 5]
    options = {"tolerance": 1e-9, "floor": 1e-11, "signed_zeros": False}
    check(function, *(spiked(10, size, size, seed=seed + k) for k in (0, 99)), **options)
    gradient = jax.grad(lambda a, b: sum(map(jnp.sum, function(a, b))), (0, 1))
    arguments = normal(2, size, size, seed=seed)
    assert_close(natively(gradient)(*arguments), jax.jit(gradient)(*arguments), **options)


def whole_range(rng, count=60_000):
    magnitudes = 10.0 ** np.r_[rng.uniform(-307, 308, count), rng.uniform(-3, 10, count)]
    return np.r_[
        magnitudes * rng.choice([-1, 1], 2 * count), rng.uniform(-750, 750, count), SPECIAL
    ]


@pytest.mark.parametrize(
    ("name", "ulps"),
    [
        *((name, 2) for name in ("sin", "cos", "exp", "log", "log1p", "expm1", "arctan")),
        *((name, 4) for name in ("tan", "tanh")),
    ],
)
def test_elementary_functions_over_their_whole_range(name, ulps):
    rng = np.random.default_rng(0)
    # The doubles nearest to the functions' zeros are where a reduction loses digits.
    turns = np.r_[1:20_000, rng.integers(0, 7e8, 20_000)] * (np.arctan(np.longdouble(1)) * 2)
    x = np.r_[whole_range(rng), turns.astype(float), 1 + rng.normal(size=20_000) * 0.2]
    with np.errstate(all="ignore"):
        expected = getattr(np, name)(x)
    found = np.asarray(natively(getattr(jnp, name))(x))
    tiny = np.finfo(float).tiny  # XLA's threads flush what is smaller to zero
    usual = np.isfinite(expected) & (abs(expected) >= tiny)
    error = abs(found[usual] - expected[usual]) / np.spacing(abs(expected[usual]))
    assert error.max() <= ulps, x[usual][error.argmax()]
    assert_close(found[~usual], expected[~usual], floor=tiny)
