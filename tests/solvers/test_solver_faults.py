"""Kinds of problem on which solvers are known to trip. The right values are IPOPT's."""

import pickle
import sys
from functools import partial

import cloudpickle
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import rakempc
from problems import least_time, least_time_data

from rakempc import solvers
from rakempc.solvers import Constraint, Problem, Status, family

CHAIN = family("chain", 21)


@pytest.fixture
def solver_for(backend):
    return partial(solvers.Solver, backend=backend)


def assert_solved(solution, objective):
    assert solution.converged, solution.message
    assert solution.objective == pytest.approx(objective, abs=2e-6)


@pytest.mark.parametrize("controls", ["node", pytest.param("edge", marks=pytest.mark.slow)])
def test_an_empty_tank_needs_no_derivative_at_the_root(solver_for, controls):
    problem = Problem(
        CHAIN,
        1,
        controls=controls,
        dynamics=lambda h, u, p: h + 0.5 * (u - 0.4 * jnp.sqrt(h)),
        node_cost=lambda h, p: (h[0] - 1) ** 2,
        control_cost=lambda h, u, p: 0.01 * u[0] ** 2,
        state_bounds=(0, 5),
        control_bounds=(0, 1),
    )
    assert_solved(solver_for(problem).solve([0.0]), 1.321366)


@pytest.mark.slow
def test_a_squared_norm_at_zero_anywhere_is_a_sum_of_squares(solver_for):
    """At the root; at every node of the start; and at a node that no control can move."""

    def tracker(squared):
        return Problem(
            CHAIN,
            2,
            dynamics=lambda x, u, r: x + 0.2 * jnp.concatenate([x[2:], u - 0.1 * squared(x[2:])]),
            node_cost=lambda x, r: squared(x[:2] - r),
            control_cost=lambda x, u, r: 0.1 * squared(u),
            control_bounds=(-1, 1),
        )

    naive, smooth = (
        solver_for(tracker(lambda v: jnp.linalg.norm(v) ** 2)),
        solvers.Solver(tracker(lambda v: v @ v)),
    )
    ramp = np.outer(np.arange(21), [0.1, 0])
    for reference in (ramp, np.maximum(ramp - 0.5, 0), 0 * ramp):
        assert_solved(
            naive.solve(np.zeros(4), reference),
            float(smooth.solve(np.zeros(4), reference).objective),
        )


def test_a_derivative_that_is_nowhere_finite_is_still_reported(solver_for):
    problem = Problem(
        CHAIN, 1, dynamics=lambda x, u, p: x + u, node_cost=lambda x, p: jnp.sqrt(p * x[0] ** 2)
    )
    assert solver_for(problem).solve([1.0], np.zeros(21)).status == Status.NON_FINITE


def test_units_and_huge_limits_change_nothing(solver_for):
    problem = Problem(
        CHAIN,
        1,
        dynamics=lambda x, u, p: (
            x + 0.2 * p[:2] * jnp.stack([x[1] / p[1], u[0] - 0.5 * jnp.sin(x[0] / p[0])])
        ),
        node_cost=lambda x, p: (x[0] / p[0]) ** 2 + 0.1 * (x[1] / p[1]) ** 2,
        control_cost=lambda x, u, p: 0.1 * u[0] ** 2,
        control_bounds=(-1, 1),
        node_constraints=[
            Constraint(lambda x, p: jnp.sum((x / p[:2]) ** 2) - 100),
            Constraint(lambda x, p: x[0] ** 2 - p[2]),
            Constraint(lambda x, p: x[1] - p[2], penalty=1.0),
        ],
    )
    solver = solver_for(problem)
    for a, b in [(1, 1), (1e6, 1e-6), (1e-6, 1e6), (1e-9, 1e-9), (50, 0.02)]:
        for none in (np.inf, 1e15, 1e20, 1e300, *[1e6, 1e9, 1e12] * (a == 1)):
            solve = partial(
                solver.solve,
                [2.0 * a, 0],
                np.tile([a, b, none], (21, 1)),
                state_bounds=([-none, -0.8 * b], none),
            )
            cold = solve()
            assert_solved(cold, 27.620626)
            assert cold.iterations <= 20
            assert cold.x[:, 1].min() == pytest.approx(-0.8 * b, rel=1e-7)
    assert solve(guess=cold).iterations < cold.iterations


def test_a_tiny_cost_is_minimized_and_a_huge_bound_still_binds(solver_for):
    problem = Problem(
        family("chain", 2),
        1,
        dynamics=lambda x, u, p: x + u,
        node_cost=lambda x, p: p[0] * (x[0] / p[1] - 3) ** 2,
    )
    solver = solver_for(problem)
    for weight, unit, most in [(1e-14, 1, 5), (1e14, 1, 5), (1, 1e13, 2)]:
        solution = solver.solve(
            [0.0], np.tile([weight, unit], (2, 1)), state_bounds=(-np.inf, most * unit)
        )
        assert solution.converged
        assert solution.x[1, 0] / unit == pytest.approx(min(most, 3), abs=1e-6)


def test_one_huge_weight_does_not_hide_the_rest_of_the_cost(solver_for):
    problem = Problem(
        CHAIN,
        1,
        dynamics=lambda x, u, p: x + 0.2 * jnp.stack([x[1], u[0] - 0.5 * jnp.sin(x[0])]),
        node_cost=lambda x, p: (1 + p) * x[0] ** 2 + 0.1 * x[1] ** 2,
        control_cost=lambda x, u, p: 0.1 * u[0] ** 2,
        control_bounds=(-1, 1),
    )
    solver = solver_for(problem)
    for weight in (1e8, 1e12):
        assert_solved(solver.solve([2.0, 0], weight * CHAIN.is_leaf), 25.013501)


def test_an_unreachable_end_is_infeasible(solver_for):
    problem = Problem(
        CHAIN,
        1,
        dynamics=lambda x, u, p: x + 0.2 * jnp.stack([x[1], u[0] - 0.5 * jnp.sin(x[0])]),
        control_cost=lambda x, u, p: u[0] ** 2,
        control_bounds=(-1, 1),
        node_constraints=[Constraint(lambda x, leaf: leaf * x, equality=True)],
    )
    solver, pinned = solver_for(problem), np.where(CHAIN.is_leaf, 0, np.inf)[:, None] * np.ones(2)
    for start in (1, 9, 12, 20, 33, -50, 1000, 1e5):
        for leaf, reach in ((1.0, np.inf + pinned), (0.0, pinned)):
            found = solver.solve([start, 0.0], leaf * CHAIN.is_leaf, state_bounds=(-reach, reach))
            assert Status(int(found.status)) == (
                Status.CONVERGED if start == 1 else Status.INFEASIBLE
            )


def test_least_time_within_twice_ipopts_iterations(solver_for):
    solver = solver_for(least_time(jnp))
    for distance, ipopts in ((1, 13), (100, 30)):
        *data, bounds = least_time_data(distance)
        solution = solver.solve(*data, state_bounds=bounds)
        assert_solved(solution, 2 * distance**0.5)
        assert solution.iterations <= 2 * ipopts


@pytest.mark.slow
def test_a_solver_pickles_and_computes_alike_in_a_new_process(solver_for, tmp_path):
    named = solver_for(Problem(CHAIN, 1, dynamics=min), "rake_compress", "realtime")
    again = pickle.loads(pickle.dumps(named))
    assert (again.method, again.settings, again.backend) == (
        named.method,
        named.settings,
        named.backend,
    )
    gain = jnp.array([0.1])
    solver = solver_for(
        Problem(
            CHAIN,
            1,
            dynamics=lambda x, u, p: x + gain * u,
            node_cost=lambda x, p: x @ x,
            control_bounds=(-1, 1),
        )
    )
    expected = float(solver.solve([1.0]).objective)
    (tmp_path / "solver").write_bytes(cloudpickle.dumps(solver))
    script = "import pickle; print(float(pickle.load(open('solver', 'rb')).solve([1.0]).objective))"
    assert float(rakempc("-c", script, program=[sys.executable], cwd=tmp_path)) == expected


def test_a_batch_in_mixed_units_is_its_members(solver_for):
    problem = Problem(
        CHAIN,
        1,
        dynamics=lambda x, u, p: x + p * jnp.sin(u),
        node_cost=lambda x, p: (x[0] / p) ** 2,
        control_bounds=(-1, 1),
    )
    units, solver = np.array([1, 1e-7, 1e7]), solver_for(problem)
    batch = jax.vmap(solver.solve)(3 * units[:, None], np.outer(units, np.ones(21)))
    assert batch.converged.all()
    np.testing.assert_allclose(
        batch.x[..., 0] / units[:, None], np.tile(batch.x[0, :, 0], (3, 1)), atol=1e-6
    )
