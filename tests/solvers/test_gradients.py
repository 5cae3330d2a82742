"""Derivatives through the nonlinear solver, against central differences."""

from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import problems
import pytest
from families import TALL
from jax.flatten_util import ravel_pytree

from rakempc.solvers import Constraint, Problem, Settings, Solver, family

slow = pytest.mark.slow
FORK = problems.fork(2, 2, 4)


def differences(function, at, step=1e-6):
    """The Jacobian, with both sides flattened."""
    flat, unflatten = ravel_pytree(at)
    columns = [
        ravel_pytree(function(unflatten(flat + d)))[0]
        - ravel_pytree(function(unflatten(flat - d)))[0]
        for d in step * np.eye(len(flat))
    ]
    return np.transpose(columns) / (2 * step)


def assert_right(function, at, *modes):
    flat, unflatten = ravel_pytree(at)
    expected = differences(function, at)
    for mode in modes:
        found = jax.jit(mode(lambda v: ravel_pytree(function(unflatten(v)))[0]))(flat)
        np.testing.assert_allclose(found, expected, rtol=1e-4, atol=1e-4)


def outputs(solution):
    return solution.x, solution.u, solution.objective


def cart(tree=FORK, **changes):
    problem = Problem(
        tree,
        1,
        dynamics=lambda x, u, p: x + 0.4 * jnp.stack([x[1], u[0] - p["pull"] * jnp.sin(x[0])]),
        node_cost=lambda x, p: x[0] ** 2 + 0.1 * x[1] ** 2,
        control_cost=lambda x, u, p: 0.1 * u[0] ** 2,
        control_bounds=(-1.0, 1.0),
        node_constraints=[Constraint(lambda x, p: -0.5 - x[1], penalty=lambda p: p["fine"])],
    )
    params = {"pull": np.linspace(0.3, 0.8, tree.size), "fine": np.full(tree.size, 0.4)}
    return replace(problem, **changes), (np.array([2.0, 0.0]), params, problems.probabilities(tree))


def test_with_active_bounds_and_violated_soft_constraints(backend):
    problem, data = cart()
    solver = Solver(problem, backend=backend)
    solution = solver.solve(*data)
    assert solution.u.min() == pytest.approx(-1, abs=1e-7)
    assert solution.x[:, 1].min() < -0.6
    assert_right(lambda data: outputs(solver.solve(*data)), data, jax.jacrev, jax.jacfwd)


@slow
@pytest.mark.parametrize(
    ("controls", "method"),
    [
        ("node", "rake_compress"),
        ("edge", "sequential"),
        pytest.param("edge", "rake_compress", marks=pytest.mark.exhaustive),
    ],
)
def test_every_kind_of_constraint(controls, method):
    solver = Solver(problems.random_family(jnp, TALL, controls), method, Settings(tolerance=1e-11))

    def along(data, direction, guess, t):
        moved = (a + t * d for a, d in zip(data, direction, strict=True))
        return outputs(solver.solve(*moved, guess))

    slope, checked = jax.jit(jax.jacfwd(along, 3)), 0
    for seed in range(24):
        data = problems.random_instance(TALL, controls, seed)
        direction = [a * np.random.default_rng(seed).normal(size=a.shape) for a in data]
        direction[1][:, 28] = 1  # siblings share this limit, and the least of several has a kink
        guess = solver.solve(*data)
        fine, coarse = (
            differences(partial(along, data, direction, guess), 0.0, h) for h in (1e-6, 1e-5)
        )
        if guess.converged and abs(fine - coarse).max() <= 1e-5 * abs(fine).max():
            found = ravel_pytree(slope(data, direction, None, 0.0))[0]
            assert abs(found - coarse[:, 0]).max() <= 1e-4 * abs(coarse).max(), seed
            checked += 1
    assert checked >= 12


@pytest.mark.slow
def test_a_batch_by_bounds_and_an_unconverged_member():
    problem, (x0, params, probability) = cart()
    solver = Solver(problem)

    def loss(limit, x0):
        whole = params | {"count": np.arange(FORK.size)}
        return solver.solve(x0, whole, probability, control_bounds=(-limit, limit)).x.sum()

    limits = np.array([1.0, 0.7, -1.0])
    found = jax.jit(jax.vmap(jax.grad(loss, (0, 1)), (0, None)))(limits, x0)
    for k in range(2):
        expected = differences(lambda both: loss(*both), (limits[k], x0))[0]
        np.testing.assert_allclose(np.append(found[0][k], found[1][k]), expected, rtol=1e-4)
    assert np.isnan(found[1][2]).all()


@pytest.mark.slow
def test_odd_units_an_empty_tank_and_rows_that_are_not_used():
    """The root's row of `area` and the leaf's control are unused, and make NaN where they are."""
    chain, unit = family("chain", 6), 1e-6
    problem = Problem(
        chain,
        1,
        dynamics=lambda h, u, p: h + unit * (u - p[0] * jnp.sqrt(h / unit)) / p[1],
        node_cost=lambda h, p: (h[0] / unit - 1) ** 2,
        control_cost=lambda h, u, p: p[0] * u[0] * jnp.log(u[0]),
        state_bounds=(0, 5 * unit),
        control_bounds=(0, 1),
    )
    solver = Solver(problem)

    def solved(params):
        solution = solver.solve([0.0], params * np.c_[np.ones(6), chain.has_parent])
        return solution.x / unit, solution.u, solution.objective

    params = np.tile([0.4, 2.0], (6, 1))
    expected = differences(solved, params)
    found = jax.jacrev(lambda p: ravel_pytree(jax.tree.leaves(solved(p)))[0])(params)
    np.testing.assert_allclose(found.reshape(expected.shape), expected, rtol=1e-4, atol=1e-4)


def test_second_derivatives_are_refused():
    problem, (x0, *data) = cart()
    solver = Solver(problem, settings=Settings(refinement=0))
    with pytest.raises(NotImplementedError, match="first derivatives only"):
        jax.eval_shape(jax.hessian(lambda x0: solver.solve(x0, *data).objective), x0)


@slow
def test_through_a_closed_loop_that_starts_each_solve_from_the_last():
    problem, (x0, params, probability) = cart()
    solver = Solver(problem)

    def distance(pull):
        def step(last, _):
            new = solver.solve(last.x[1], params | {"pull": pull}, probability, last)
            return new, new.x[1, 0]

        return jax.lax.scan(step, solver.solve(x0, params, probability), length=5)[1].sum()

    assert_right(jax.jit(distance), params["pull"], jax.jacrev)
