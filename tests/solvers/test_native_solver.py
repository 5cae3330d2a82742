"""The solver on the native back end: users' models, batches, threads, and the way back to XLA."""

import warnings
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import problems
import pytest
from jax import lax
from native import assert_close, assert_same_bits, natively
from problems import fork, kkt_checker, probabilities, random_tree

from rakempc.solvers import Problem, Solver, Status, family, lqr
from rakempc.solvers.backends.cpu import kernel, target

TREE = fork(2, 2, 4)
DATA = np.array([0.8, -0.4]), np.linspace(0, 1, TREE.size), probabilities(TREE)
WEIGHTS = [np.random.default_rng(0).normal(size=s) / 4 for s in ((24, 3), (24, 24), (2, 24))]
GRID = np.linspace(-3, 3, 41)


@jax.custom_jvp
def softened(x):
    return jnp.log1p(jnp.exp(x))


softened.defjvps(lambda tangent, _, x: tangent * jax.nn.sigmoid(x))


def pendulum(x, u):
    return jnp.array([x[1], u[0] - jnp.sin(x[0])])


def runge_kutta(x, u, h=0.05):
    first = pendulum(x, u)
    second = pendulum(x + h / 2 * first, u)
    third = pendulum(x + h / 2 * second, u)
    return x + h / 6 * (first + 2 * second + 2 * third + pendulum(x + h * third, u))


def network(x, u, p):
    hidden = jnp.append(x, u)
    for layer in WEIGHTS[:-1]:
        hidden = jnp.tanh(layer @ hidden)
    return x + 0.2 * pendulum(x, u) + WEIGHTS[-1] @ hidden


def tables(x, u, p):
    drag = jnp.interp(p, GRID, np.cos(GRID)) + jnp.asarray(GRID)[(p * 30).astype(int)] / 9
    push = lax.cond(p > 0.5, softened, lambda u: jnp.clip(u, -9, 9), u)
    return x + 0.2 * pendulum(x, push) - 0.1 * jnp.where(p > 0.2, drag, 0) * x


def linkage(x, u, p):
    mass = jnp.array([[2 + jnp.cos(x[1]), 0.3], [0.3, 1 + jnp.linalg.norm(x + 3)]])
    return x + 0.3 * jnp.linalg.solve(mass, pendulum(x, u))


MODELS = {
    "scan": lambda x, u, p: lax.scan(lambda x, _: (runge_kutta(x, u), None), x, length=2)[0],
    "fori_loop": lambda x, u, p: lax.fori_loop(0, 10, lambda _, x: runge_kutta(x, u), x),
    "network": network,
    "tables": tables,
    "linkage": linkage,
}


def swing(dynamics):
    return Problem(
        TREE,
        1,
        dynamics=dynamics,
        node_cost=lambda x, p: x @ x,
        control_cost=lambda x, u, p: 0.1 * u @ u,
        control_bounds=(-1.0, 1.0),
    )


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_what_people_put_in_models(name):
    solver = Solver(swing(MODELS[name]))
    assert solver.backend == "auto"
    solution = solver.solve(*DATA)
    assert solver.backend == "native"
    assert solution.converged
    assert kkt_checker(solver.problem)(solution, *DATA) <= 2e-8


@pytest.mark.slow
def test_anything_else_runs_on_xla_and_says_so_once():
    problem = swing(lambda x, u, p: runge_kutta(x, u) + 0.01 * lax.lgamma(3 + x))
    solver = Solver(problem)
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        solution = solver.solve(*DATA)
        jax.eval_shape(solver.solve, *DATA, solution)
    (words,) = (str(warning.message).partition(". ")[0] for warning in said)
    assert "`lgamma`" in words
    assert solver.backend == "xla"
    assert kkt_checker(problem)(solution, *DATA) <= 2e-8
    with pytest.raises(ValueError, match=words):
        Solver(problem, backend="native").solve(*DATA)
    with pytest.raises(ValueError, match="backend must be"):
        Solver(problem, backend="llvm")


def test_a_known_zero_does_not_hide_nan_in_a_model():
    problem = swing(lambda x, u, p: runge_kutta(x, u) + 0 * jnp.log(p - 5))
    assert Solver(problem, backend="native").solve(*DATA).status == Status.NON_FINITE


def test_a_model_may_close_over_traced_values():
    def objective(weight):
        problem = replace(swing(MODELS["tables"]), node_cost=lambda x, p: weight * x @ x)
        return Solver(problem, backend="native").solve(*DATA).objective

    found = jax.vmap(objective)(np.array([1.0, 2, 1]))
    assert found[0] == found[2] < found[1]


@pytest.fixture(scope="module")
def hard_batch():
    """Problems that take from none to many iterations, and end in several ways."""
    tree = random_tree(11, np.random.default_rng(7))
    members = [problems.random_instance(tree, "node", seed) for seed in range(21)]
    x0, params, probability = map(np.stack, zip(*members, strict=True))
    x0[3], x0[8], probability[12] = np.nan, 50.0, -1
    return problems.random_family(jnp, tree, "node"), (x0, params, probability)


@pytest.mark.parametrize(
    "method", ["sequential", pytest.param("rake_compress", marks=pytest.mark.slow)]
)
@pytest.mark.slow
def test_no_bit_depends_on_the_batch_the_lane_or_the_vector_width(hard_batch, method, monkeypatch):
    problem, batch = hard_batch
    solver = Solver(problem, method, backend="native")
    alone = [solver.solve(*member) for member in zip(*batch, strict=True)]
    expected = jax.tree.map(lambda *parts: np.stack(parts), *alone)
    assert len(set(expected.status.tolist())) >= 3
    assert len(set(expected.iterations.tolist())) >= 8

    def assert_any_order_agrees(solver):
        for order in (np.arange(21), np.arange(21)[::-2], np.array([5, 8, 3, 5, 5, 20, 1, 0])):
            found = jax.vmap(solver.solve)(*(part[order] for part in batch))
            assert_same_bits(found, jax.tree.map(lambda part: part[order], expected))  # noqa: B023

    monkeypatch.setattr(kernel, "_CACHE_BYTES", 2**40)  # so that problems share the lanes
    assert_any_order_agrees(solver)
    if target.host().has("avx2"):
        monkeypatch.setenv("RAKEMPC_NATIVE_TARGET", "avx2")
        assert target.host().width == 4
        narrow = Solver(problem, method, backend="native")
        assert_any_order_agrees(narrow)
        assert_same_bits(narrow.solve(*(part[1] for part in batch)), alone[1])


@pytest.fixture(scope="module")
def solver():
    return Solver(swing(MODELS["tables"]), backend="native")


@pytest.mark.slow
def test_nested_batches_threads_and_empty_batches(solver):
    starts, params = np.random.default_rng(0).normal(size=(6, 2)), np.outer([1, 0.5], DATA[1])
    solve = jax.vmap(jax.vmap(solver.solve, (1, None)), (None, 0))
    grid = solve(starts.T, params)
    cases = [(i, j) for i in range(2) for j in range(6)] * 20
    with ThreadPoolExecutor(6) as threads:
        found = threads.map(lambda at: solver.solve(starts[at[1]], params[at[0]]).x, cases)
        for at, x in zip(cases, found, strict=True):
            np.testing.assert_array_equal(x, grid.x[at])
    assert solve(starts.T, params[:0]).x.shape == (0, 6, TREE.size, 2)


@pytest.mark.slow
def test_an_exported_program_holds_no_machine_code(solver):
    def export(solver):
        return jax.export.export(jax.jit(lambda x0: solver.solve(x0, *DATA[1:]).u))(DATA[0])

    with pytest.raises(ValueError, match="cannot be exported"):
        export(solver)
    exported = export(Solver(solver.problem))
    assert "custom_call" not in exported.mlir_module()
    assert_close(exported.call(DATA[0]), solver.solve(*DATA).u, floor=1e-7, signed_zeros=False)


@pytest.mark.slow
def test_a_batch_of_solves_inside_a_native_function(solver):
    def function(starts):
        return jax.vmap(lambda x0: solver.solve(x0, *DATA[1:]).x)(starts)

    starts = np.random.default_rng(0).normal(size=(5, 2))
    assert_close(natively(function)(starts), function(starts), floor=1e-10, signed_zeros=False)


def test_half_precision_goes_to_xla():
    blocks = {name: np.ones((3, 1, 1), np.float16) for name in "QRAB"}
    with pytest.warns(UserWarning, match="float16"):
        assert lqr.factor(family("chain", 3), **blocks).convex
