"""A user's model means what it says, on every back end: its branches, and its derivatives."""

import re
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import rakempc
from jax import lax
from native import also_on_xla, assert_close, on_both

from rakempc.solvers import Problem, Solver, family
from rakempc.solvers.backends.passes import each, sparse
from rakempc.solvers.nonlinear.user_functions import prepared

slow = pytest.mark.slow


@pytest.mark.usefixtures("optimized")
@also_on_xla
def test_a_terminal_cost_is_on_at_the_terminal_time(backend):
    problem = Problem(
        family("chain", 5),
        1,
        dynamics=lambda x, u, p: x + u,
        node_cost=lambda x, p: jnp.where(p["t"] / p["T"] >= 1, 100 * (x[0] - 1) ** 2, 0.0),
        control_cost=lambda x, u, p: u[0] ** 2,
    )
    solver = Solver(problem, backend=backend)
    for end in np.arange(1, 101) / 10:
        found = solver.solve([0.0], {"t": np.linspace(0, end, 5), "T": np.full(5, end)})
        assert found.converged
        assert found.x[-1, 0] == pytest.approx(400 / 401, abs=1e-7)


def decisions(xp, t, T, step):
    """Each sits exactly on its edge for some of the data."""
    table = xp.arange(200.0)
    found = [
        t / T >= 1,
        t / 4.9 >= 1,
        xp.floor(t / step),
        xp.floor(t / 0.1),
        table[(t / 0.1).astype(int)],
        xp.round(t / T * 2.5),
        t * step - T * step == 0,
        xp.sign(t * 3.0 - T * 3.0),
        (t + 1e6) - 1e6 > t,
        t * 0.1 * 10 > t,
        xp.sqrt(1 - t / T) > 0,
        t % step > step / 2,
        xp.argmax(xp.stack([t / 3 * 3, t])),
    ]
    return xp.stack([xp.asarray(value, float) for value in found])


@pytest.mark.parametrize("target", ["ours", "xla"])
@pytest.mark.usefixtures("optimized")
def test_decisions_are_numpys_in_values_and_in_derivatives(target, both_targets):
    end = np.arange(1, 151) / 10
    data = np.c_[end, end, np.resize([0.1, 0.3, 0.7], 150)]
    expected = np.stack([decisions(np, *row) for row in data])

    def at_node(x, p):
        function = prepared(lambda x, p: x[0] ** 2 * decisions(jnp, *p), x.dtype, x, p)
        slope = jax.jacfwd(function)
        return function(x, p), slope(x, p)[:, 0] / 2, jax.jacfwd(slope)(x, p)[:, 0, 0] / 2

    function = sparse(lambda x, p: each(at_node, x, p))
    run = jax.jit(jax.vmap(function)) if target == "xla" else lambda *a: on_both(function, *a)
    for found in run(np.ones((1, 150, 1)), data[None]):
        np.testing.assert_array_equal(found[0], expected)


def newtons_root(target):
    def residual(y):
        return y + y**3 - target

    return lax.while_loop(
        lambda y: abs(residual(y)).max() > 1e-14,
        lambda y: y - residual(y) / (1 + 3 * y * y),
        target,
    )


def cardanos_root(target):
    return 2 / 3**0.5 * jnp.sinh(jnp.arcsinh(1.5 * 3**0.5 * target) / 3)


@jax.custom_vjp
def reversible_root(target):
    return newtons_root(target)


reversible_root.defvjp(lambda t: (reversible_root(t),) * 2, lambda y, g: (g / (1 + 3 * y * y),))


@pytest.mark.parametrize("root", [newtons_root, reversible_root])
@slow
def test_a_model_with_one_mode_of_differentiation(root, backend):
    def answers(root, backend):
        problem = Problem(
            family("chain", 6),
            1,
            dynamics=lambda x, u, p: root(x + u),
            node_cost=lambda x, p: (root(x)[0] - 0.4) ** 2,
            control_cost=lambda x, u, p: 0.1 * u[0] ** 2,
            rescale=False,
        )
        solve = Solver(problem, backend=backend).solve
        return jax.value_and_grad(lambda x0: solve(x0).u.sum())(np.array([2.0]))

    assert_close(answers(root, backend), answers(cardanos_root, "auto"), tolerance=1e-6)


def random_model(rng, size):
    """A smooth function of a vector on each side of its branches, which the params decide too."""
    matrix = rng.normal(size=(size, size)) * (rng.random((size, size)) < rng.choice([0.1, 0.2, 1]))
    operations = [
        lambda a, b, p: a * b,
        lambda a, b, p: a - 0.3 * b[::-1],
        lambda a, b, p: jnp.diff(jnp.sin(jnp.diff(jnp.pad(a, 1)))) + jnp.roll(b, 2),
        lambda a, b, p: jnp.concatenate([b[1:] * a[:-1], jnp.stack([a[0] * a[-1]])]),
        lambda a, b, p: a.at[1].set(b[0] * a[1]).at[::2].add(jnp.tanh(b[::2])),
        lambda a, b, p: a / (2 + jnp.cos(b)),
        lambda a, b, p: jnp.tanh(matrix @ a),
        lambda a, b, p: jnp.sin(a) * p[0] + b[0] ** 2,
        lambda a, b, p: a / jnp.sqrt(1 + b @ b),
        lambda a, b, p: jnp.exp(-a * a) + jnp.log1p(b * b),
        lambda a, b, p: jnp.arctan2(a, 1 + b * b) + (1 + a * a) ** 0.7,
        lambda a, b, p: jnp.where(p[0] / p[1] >= 1, a**3, b),
        lambda a, b, p: jnp.where(a > 0.1, b * b, jnp.cos(a)),
        lambda a, b, p: jnp.maximum(a, b.min() + 0.1) * abs(b),
        lambda a, b, p: a[jnp.floor(p[0] / 0.25).astype(int) % size] * b,
        lambda a, b, p: a.at[jnp.argmax(p) % size].multiply(b[0]),
        lambda a, b, p: jnp.interp(a, np.linspace(-2, 2, 9), np.cos(np.arange(9))) * b,
        lambda a, b, p: lax.cond(a[0] > b[-1] + 0.01, lambda: jnp.cumsum(a * b), lambda: b),
        lambda a, b, p: lax.fori_loop(0, 3, lambda _, c: c + 0.1 * jnp.sin(c * b), a),
        lambda a, b, p: newtons_root(jnp.tanh(a)) + b,
        lambda a, b, p: jax.nn.softmax(a) * jax.nn.softplus(b),
    ]
    recipe = [(rng.choice(operations), *rng.integers(max(k - 2, 0), k + 1, 2)) for k in range(6)]

    def model(x, p):
        pool = [x]
        for operation, i, j in recipe:
            pool.append(operation(pool[i], pool[j], p))
        return pool[-1] + pool[-2]

    return model


def assert_derivatives_agree(seed):
    rng = np.random.default_rng(seed)
    size = (2, 3, 5, 8, 13, 17, 26)[seed % 7]
    model, x = random_model(rng, size), rng.normal(size=(2, 7, size))
    p = rng.integers(1, 5, (2, 7, 2)) / 4

    def as_the_solver_does(x, p):
        function = prepared(model, x.dtype, x, p)
        slope = jax.grad(lambda x: function(x, p).sum())
        return function(x, p), jax.jacfwd(function)(x, p), jax.jacfwd(slope)(x)

    def by_xla(x, p):
        bend = jax.jacfwd(jax.jacfwd(lambda x: model(x, p).sum()))
        return model(x, p), jax.jacfwd(model)(x, p), bend(x)

    found = on_both(sparse(lambda x, p: each(as_the_solver_does, x, p)), x, p)
    expected = jax.jit(jax.vmap(jax.vmap(by_xla)))(x, p)
    assert_close(found, expected, tolerance=1e-8, floor=1e-10, signed_zeros=False)


@pytest.mark.parametrize("seed", [0, *(pytest.param(k, marks=slow) for k in range(1, 8))])
def test_first_and_second_derivatives_of_random_models(seed, both_targets):
    assert_derivatives_agree(seed)


def test_a_parameter_that_is_not_known_sends_auto_to_xla():
    def rounded(x, u, p):
        gain = jnp.eye(2, dtype=jnp.float32)
        return x + u + jnp.dot(gain, p, precision=lax.DotAlgorithmPreset.F32_F32_F32)

    problem = Problem(family("chain", 2), 2, dynamics=rounded, node_cost=lambda x, p: x @ x)
    data = [1.0, 2.0], np.ones((2, 2), np.float32)
    with pytest.raises(ValueError, match="`dot_general` with `precision="):
        Solver(problem, backend="native").solve(*data)
    with pytest.warns(UserWarning, match="Running on XLA") as said:
        jax.eval_shape((solver := Solver(problem)).solve, *data)
    assert (len(said), solver.backend) == (1, "xla")


BROKEN = {
    "llvmlite cannot be loaded": "sys.modules['llvmlite.binding'] = None",
    "trial program failed": "import llvmlite.binding as b; del b.create_pipeline_tuning_options",
    "FFI": "from rakempc.solvers.backends.cpu import module as m; t = m._template; "
    "m._template = lambda *a, **k: t(*a, **k).replace('i32 0, i32 3,', 'i32 7, i32 0,')",
}
TWO_SOLVES = """
import warnings, numpy as np
from rakempc.solvers import Tree, configure, lqr
configure()
warnings.simplefilter("always")
one, tree = np.ones((2, 1, 1)), Tree([-1, 0])
factors = lqr.factor(tree, Q=one, M=0 * one, R=one, A=one, B=one)
print("x =", lqr.solve(factors, q=0 * one[:, 0], r=0 * one[:, 0], c=one[:, 0])[0][1, 0])
"""


@slow
@pytest.mark.parametrize("cause", BROKEN)
def test_a_toolchain_that_does_not_work_sends_auto_to_xla_with_one_warning(cause):
    script = f"import sys; {BROKEN[cause]}\n{TWO_SOLVES}"
    output = rakempc("-c", script, program=[sys.executable])
    assert "x = 1.0" in output
    assert len(re.findall("Warning: .*Running on XLA, which is slower", output)) == 1
    assert cause in output
