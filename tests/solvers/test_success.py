"""That CONVERGED is true, and that it is reached. The right values are IPOPT's or by hand."""

import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from contest import Contest
from families import FAMILIES
from problems import fork

from rakempc import solvers
from rakempc.solvers import Constraint, Problem, Settings, Solver, Status, family
from rakempc.solvers.backends.cuda.emulator import emulating
from rakempc.solvers.nonlinear import minimize
from rakempc.solvers.nonlinear.units import Units

slow = pytest.mark.slow


def test_one_function_says_converged():
    def says_it(path):
        return re.search(r"(?<!== )Status\.CONVERGED\b(?!:)", path.read_text())

    found = filter(says_it, Path(solvers.__file__).parent.rglob("*.py"))
    assert [path.name for path in found] == ["success.py"]


def way(yaw, pitch):
    return jnp.array([jnp.cos(yaw) * jnp.cos(pitch), jnp.sin(yaw) * jnp.cos(pitch), jnp.sin(pitch)])


def drone():
    return Problem(
        family("chain", 13),
        3,
        dynamics=lambda x, u, p: x + 0.1 * jnp.concatenate([u[0] * way(x[3], x[4]), u[1:]]),
        control_cost=lambda x, u, p: 0.01 * u[0] ** 2 + u[1] ** 2 + u[2] ** 2,
        control_bounds=(-5.0, 5.0),
        node_constraints=[Constraint(lambda x, p: ((x[:3] - p) ** 2).sum() / 0.01**2 - 1)],
    )


def level_path(noise):
    k = np.arange(13)
    return np.c_[3 * np.sin(0.05 * k), 3 - 3 * np.cos(0.05 * k), 2 + noise * np.cos(k)]


@slow
def test_noise_in_a_path_does_not_keep_a_drone_from_following_it():
    solver = Solver(drone())
    for noise in (0, 1e-15, 1e-12, 1e-9):
        found = solver.solve([0.0, 0, 2, 0, 0], level_path(noise))
        assert found.converged
        assert found.objective == pytest.approx(2.77932867, abs=1e-6)
        assert np.linalg.norm(found.x[:, :3] - level_path(noise), axis=1).max() < 0.01 + 1e-9


@slow
def test_however_wrong_the_units_are_a_broken_constraint_is_no_success(monkeypatch):
    def from_the_path(instance):
        unit = 2 ** instance.nodes.params[0, 0]  # the root's row is not used otherwise
        return Units.ones(instance)._replace(node_constraints=unit[None])

    monkeypatch.setattr(minimize, "natural_units", from_the_path)
    solver, outcomes = Solver(drone()), []
    for bits in (0, 10, 20, 40, 60, 100):
        path = level_path(0)
        path[0, 0] = bits
        found = solver.solve([0.0, 0, 2, 0, 0], path)
        outcomes.append(bool(found.converged))
        assert not found.converged or found.objective == pytest.approx(2.77932867, abs=1e-6)
    assert outcomes[:3] == [True] * 3


@slow
def test_a_slope_that_is_nearly_zero_does_not_set_the_units():
    def step(x, u, p):
        angles = x[3:5] + 0.01 * u[1:]
        place = x[:3] + 0.01 * u[0] * way(*angles)
        return jnp.concatenate([place, angles, x[5:] + ((place - p) ** 2).sum()])

    k = np.arange(10)
    points = np.c_[-0.1 + 0.011 * k, 0.52 - 0.007 * k + 0.0002 * k**2, 1 + 1e-6 * np.cos(k)]
    problem = Problem(
        family("chain", 10),
        3,
        dynamics=step,
        control_cost=lambda x, u, p: u[1] ** 2 + u[2] ** 2 + 1e-6 * u[0] ** 2,
        node_constraints=[Constraint(lambda x, p: x[5] / 10 / 1e-3**2 - 1)],
    )
    found = Solver(problem).solve(np.r_[points[0], -0.5, 0, 0], points)
    assert found.converged
    assert found.objective == pytest.approx(10.7621342, abs=1e-6)


@pytest.mark.parametrize("rescale", [pytest.param(True, marks=slow), False])
def test_an_optimum_with_huge_multipliers_is_accepted(rescale):
    def step(x, u, p):
        place = x[0] + 0.1 * x[1] + 0.005 * u[0]
        return jnp.array([place, x[1] + 0.1 * u[0], x[2] + (place - p) ** 2])

    problem = Problem(
        family("chain", 11),
        1,
        dynamics=step,
        control_cost=lambda x, u, p: u[0] ** 2,
        node_constraints=[Constraint(lambda x, p: x[2] / 1e-6 - 1)],
        rescale=rescale,
    )
    found = Solver(problem).solve([0.0, 0, 0], np.sin(0.2 * np.arange(11)))
    assert found.converged
    assert found.objective == pytest.approx(15280.636, abs=1e-3)
    assert abs(found.multipliers.dynamics).max() > 1e8


def heater(**more):
    """Heat is a current squared, so no current is a maximum of the cost."""
    return Problem(
        family("chain", 11),
        1,
        dynamics=lambda x, u, p: 0.5 * x + 0.1 * u**2,
        node_cost=lambda x, p: (x[0] - 12) ** 2,
        control_bounds=(-25.0, 25.0),
        **more,
    )


@pytest.mark.parametrize(
    ("method", "backend"),
    [
        ("sequential", "native"),
        pytest.param("rake_compress", "native", marks=slow),
        pytest.param("sequential", "xla", marks=slow),
    ],
)
def test_a_symmetric_start_moves_on_from_its_maximum(method, backend):
    found = Solver(heater(), method, backend=backend).solve([0.0])
    assert found.converged
    assert found.objective == pytest.approx(144, abs=1e-6)


def test_a_saddle_point_is_called_one_if_no_iteration_is_left():
    problem = Problem(
        fork(1, 2, 2),
        2,
        dynamics=lambda x, u, p: x + u,
        control_cost=lambda x, u, p: u[0] ** 2 + p * u[1] ** 2,
        rescale=False,
    )
    solver, ones = Solver(problem, settings=Settings(max_iterations=0)), np.ones(problem.tree.size)
    statuses = [int(solver.solve([0.0, 0], bend * ones).status) for bend in (1, 0, -1e-3, -1)]
    assert statuses == [Status.CONVERGED] * 2 + [Status.SADDLE_POINT] * 2


@slow
def test_a_reactor_in_closed_loop_is_restored_to_its_bounds():
    """The warm starts overshoot to a negative concentration, across a pole of the growth rate."""

    def rates(x, u, p):
        growth, dilution = 0.02 * x[1] / (0.05 + x[1] + x[1] ** 2 / 5), u[0] / x[3]
        food = dilution * (p[1] - x[1]) - (growth / p[0] + 0.004 / 1.2) * x[0]
        return jnp.array([(growth - dilution) * x[0], food, 0.004 * x[0] - dilution * x[2], u[0]])

    def step(x, u, p):
        def half(_, x):
            a = rates(x, u, p)
            b = rates(x + a / 4, u, p)
            c = rates(x + b / 4, u, p)
            return x + (a + 2 * b + 2 * c + rates(x + c / 2, u, p)) / 12

        return jnp.append(jax.lax.fori_loop(0, 2, half, x[:4]), u)

    problem = Problem(
        fork(0, 9, 20),
        1,
        dynamics=step,
        node_cost=lambda x, p: -x[2],
        control_cost=lambda x, u, p: (u[0] - x[4]) ** 2,
        state_bounds=([0, -0.01, 0, 0, -np.inf], [3.7, np.inf, 3, np.inf, np.inf]),
        control_bounds=(0.0, 0.2),
    )
    cases = [(a, b) for a in (0.5, 0.4, 0.3) for b in (200, 220, 180)]
    data = np.r_[cases[:1], np.repeat(cases, 20, 0)], np.r_[1, np.full(180, 1 / 9)]
    solver, x, found, objectives = Solver(problem), [1.0, 0.5, 0, 120, 0], None, []
    for _ in range(100):
        found = solver.solve(x, *data, found)
        assert found.converged, len(objectives)
        x = found.x[1]
        objectives.append(float(found.objective))
    assert objectives[64:67] == pytest.approx([-12.0113353, -12.2877445, -12.5682315], abs=1e-5)


@pytest.mark.parametrize(
    ("name", "count", "options"),
    [
        *(pytest.param(name, 50, {"tight": name == "drone"}, marks=slow) for name in FAMILIES),
        pytest.param("pendulum", 30, {"tight": False, "backend": "xla"}, marks=slow),
    ],
)
def test_in_any_units_it_solves_what_ipopt_solves_in_plain_ones(name, count, options):
    outcomes = list(map(Contest(name, **options).run, range(count)))
    assert not [(k, o.errors) for k, o in enumerate(outcomes) if o.is_false_success]
    solved = [bool(outcome.ours.converged) for outcome in outcomes if outcome.ipopt_solves]
    assert len(solved) > count / 3
    assert sum(solved) >= len(solved) - (count >= 50)  # the full run gives the rate


@slow
def test_the_judge_sees_each_kind_of_error():
    contest = Contest("symmetric", tight=False)
    data, right = contest.ours(3)
    assert right.converged
    assert contest.judge(right._replace(x=right.x + 1e-4), *data).feasibility > 1e-5
    prices = right.multipliers._replace(control_bounds=right.multipliers.control_bounds + 1e-3)
    errors = contest.judge(right._replace(multipliers=prices), *data)
    assert min(errors.stationarity, errors.complementarity) > 1e-5
    params = np.tile([0, 0, 0, 2, -1], (len(right.x), 1))  # at rest on top of the cosine
    at_rest = jax.tree.map(np.zeros_like, right)
    errors = contest.judge(at_rest, np.zeros(2), params, data[2])
    assert max(errors[:3]) == 0
    assert errors.curvature > 0.01


@slow
def test_work_is_linear_in_the_constraints():
    problem = Problem(
        family("chain", 4),
        2,
        dynamics=lambda x, u, p: x + u,
        control_cost=lambda x, u, p: u @ u,
        node_constraints=[Constraint(lambda x, p: 0.25 - ((x[None] - p) ** 2).sum(1))],
    )
    solver, flops = Solver(problem, backend="cuda-emulated"), []
    for count in (140, 1400):
        discs = 3 + np.random.default_rng(0).random((4, count, 2))
        with emulating() as counts:
            solution = jax.block_until_ready(solver.solve(np.ones(2), discs))
        assert solution.converged
        flops.append(counts["flops"] / solution.iterations)
    assert flops[1] < 12 * flops[0]
