from dataclasses import replace
from functools import cache, partial

import casadi
import jax
import jax.numpy as jnp
import numpy as np
import problems
import pytest
from native import also_on_xla
from problems import assert_parallel, fork, kkt_checker, probabilities, random_tree

from rakempc import solvers
from rakempc.bench import driving_case
from rakempc.bench.ipopt import IpoptTwin
from rakempc.solvers import Constraint, Problem, Settings, Solver, Status, Tree, family

slow = pytest.mark.slow
BOTH = ["sequential", pytest.param("rake_compress", marks=slow)]
FORK = fork(2, 2, 4)


def scalar_problem(xp, tree):
    """x' = a x + u with cost h x^2 + g x + w x^4; p is (a, h, g, w)."""
    return Problem(
        tree,
        1,
        dynamics=lambda x, u, p: [p[0] * x[0] + u[0]],
        node_cost=lambda x, p: p[1] * x[0] ** 2 + p[2] * x[0] + p[3] * x[0] ** 4,
        control_cost=lambda x, u, p: 0.1 * u[0] ** 2,
    )


@pytest.fixture(autouse=True)
def on_each_backend(backend, monkeypatch):
    """Every test of this file runs on both."""
    monkeypatch.setitem(globals(), "Solver", partial(solvers.Solver, backend=backend))


def scalar_solver(tree=FORK, method="sequential"):
    return _scalar_solver(tree, method, Solver.keywords["backend"])


@cache
def _scalar_solver(tree, method, backend):
    return Solver(scalar_problem(jnp, tree), method, backend=backend)


def scalar(tree=FORK, x0=1.0, p=(1, 1, 0, 0), probability=None, x=(-5, 5), u=(-1, 1), **options):
    params = np.broadcast_to(np.array(p, float), (tree.size, 4))
    probability = probabilities(tree) if probability is None else probability
    guess = options.pop("guess", None)
    return scalar_solver(tree, **options).solve(
        [x0], params, probability, guess, state_bounds=x, control_bounds=u
    )


@pytest.mark.parametrize(
    ("controls", "method", "ipopt_objective"),
    [
        ("edge", "sequential", 7.70996518),
        ("node", "rake_compress", 7.78992035),
        pytest.param("node", "sequential", 7.78992035, marks=slow),
        pytest.param("edge", "rake_compress", 7.70996518, marks=slow),
    ],
)
def test_driving_case_reaches_ipopts_objective(controls, method, ipopt_objective):
    case = driving_case.build(80)
    solver = Solver(driving_case.problem(case, controls), method)
    solution = solver.solve(driving_case.X0, case.params, case.probability)
    assert solution.converged
    assert solution.iterations <= 60
    assert ipopt_objective - 1e-5 <= solution.objective <= ipopt_objective + 1e-6
    assert not solution.u[~solver.problem.tree.has_control(controls)].any()


@pytest.mark.parametrize(
    ("controls", "method", "count"),
    [
        ("node", "sequential", 25),
        pytest.param("node", "sequential", 150, marks=slow),
        pytest.param("edge", "sequential", 150, marks=slow),
        pytest.param("node", "rake_compress", 150, marks=slow),
    ],
)
def test_solves_the_random_problems_that_ipopt_solves(controls, method, count):
    tree = random_tree(20, np.random.default_rng(7))
    problem = problems.random_family(jnp, tree, controls)
    solver, check = Solver(problem, method), kkt_checker(problem)
    twin_problem = problems.random_family(casadi, tree, controls)
    twin = IpoptTwin(twin_problem, 3, problems.RANDOM_PARAMETERS, max_iter=300)
    solved, gaps = [], []
    for seed in range(count):
        data = problems.random_instance(tree, controls, seed)
        ours, theirs = solver.solve(*data), twin.solve(*data, x=data[0])
        if ours.converged:
            assert check(ours, *data) <= 2e-8
        if theirs.converged:
            solved.append(bool(ours.converged))
            gaps.append(float(ours.objective) - theirs.objective)
    assert len(solved) > count / 2
    assert np.mean(solved) >= 0.98
    assert np.median(np.abs(gaps)) < 1e-5  # the rest are other local optima


@pytest.mark.parametrize("name", ["cart_pole", "obstacle_car"])
@also_on_xla
def test_classic_problems_against_ipopt(name):
    tree = fork(10, 2, 40) if name == "cart_pole" else fork(4, 2, 20)
    second = np.arange(tree.size) > (tree.size + (10 if name == "cart_pole" else 4)) // 2
    if name == "cart_pole":
        x0, params = np.zeros(4), np.c_[0.2 + 0.1 * second, np.where(tree.is_leaf, 100, 1)]
    else:
        x0, params = np.array([0, 0, 0, 5.0]), np.c_[12 + 3.0 * second, 0.5 + 0.4 * second]
    build, data = getattr(problems, name), (x0, params, probabilities(tree))
    ours = Solver(build(jnp, tree)).solve(*data)
    assert ours.converged
    assert kkt_checker(build(jnp, tree))(ours, *data) <= 2e-8
    twin = IpoptTwin(build(casadi, tree), 4, 2)
    cold = twin.solve(*data, x=x0)
    assert cold.converged
    assert ours.objective <= cold.objective + 1e-4
    if name == "cart_pole":
        np.testing.assert_allclose(ours.x[tree.is_leaf, 1], np.pi, atol=0.05)


@pytest.mark.parametrize("method", BOTH)
@pytest.mark.parametrize(
    ("change", "status"),
    [
        ({"x0": np.nan}, Status.NON_FINITE),
        ({"p": (1, np.nan, 0, 0)}, Status.NON_FINITE),
        ({"p": (np.inf, 1, 0, 0)}, Status.NON_FINITE),
        ({"x": (np.nan, 5)}, Status.NON_FINITE),
        ({"probability": -np.ones(FORK.size)}, Status.NON_FINITE),
        ({"u": (1, -1)}, Status.INFEASIBLE),
        ({"x": (3, 5)}, Status.INFEASIBLE),
        ({"p": (1, -1, 0, 0), "x": (-np.inf, np.inf), "u": (-np.inf, np.inf)}, Status.UNBOUNDED),
    ],
)
@also_on_xla
def test_failures_have_their_status_and_spoil_nothing(change, status, method):
    before = scalar(method=method)
    failed = scalar(**change, method=method)
    assert Status(int(failed.status)) is status
    assert not failed.converged
    assert failed.message == status.message
    np.testing.assert_array_equal(scalar(method=method).x, before.x)


@also_on_xla
def test_a_bad_batch_member_leaves_its_neighbours_alone():
    batch = jax.vmap(lambda x0: scalar(x0=x0))(jnp.array([1.0, jnp.nan, 50.0, -2.0]))
    assert batch.status.tolist() == [0, Status.NON_FINITE, Status.INFEASIBLE, 0]
    np.testing.assert_allclose(batch.x[3], scalar(x0=-2.0).x, atol=1e-9)


def test_running_out_of_iterations_or_steps_is_not_converging():
    def cliff(x, p):
        return (x[0] - 1) ** 2 + jnp.where(x[0] > 0, jnp.nan, 0)

    problem = Problem(family("chain", 3), 1, dynamics=lambda x, u, p: x + u, node_cost=cliff)
    assert Solver(problem).solve([0.0]).status == Status.LINE_SEARCH_FAILED
    limited = Solver(problem, settings=Settings(max_iterations=1)).solve([-3.0])
    assert (limited.status, limited.iterations) == (Status.ITERATION_LIMIT, 1)


def test_guesses_good_and_bad():
    best = scalar(x0=3.0)
    wild = scalar_solver().guess(np.full((FORK.size, 1), 1e3), np.full((FORK.size, 1), -77.0))
    recovered, warm = scalar(x0=3.0, guess=wild), scalar(x0=3.0, guess=best)
    for solution in (recovered, warm):
        assert solution.converged
        np.testing.assert_allclose(solution.x, best.x, atol=1e-4)
    assert warm.iterations < best.iterations
    after_failure = scalar(x0=3.0, guess=scalar(x0=np.nan))
    assert after_failure.converged


def test_indefinite_hessian_finds_a_minimum():
    solution = scalar(x0=0.01, p=(1, -2, 0, 1), u=(-3, 3))
    assert solution.converged
    np.testing.assert_allclose(abs(solution.x[FORK.is_leaf]), 1, atol=0.01)


def test_bounds_may_differ_per_node_and_pin_a_value():
    lower, upper = np.full((FORK.size, 1), -5.0), np.full((FORK.size, 1), np.inf)
    lower[-1] = upper[-1] = 2.0
    solution = scalar(x=(lower, upper))
    assert solution.converged
    assert solution.x[-1, 0] == pytest.approx(2, abs=1e-8)


@pytest.mark.parametrize("rare", [1e-9, 0.0, 0.5])
def test_rare_or_identical_branches_give_the_chains_answer(rare):
    probability = np.r_[np.ones(3), np.full(4, 1 - rare), np.full(4, rare)]
    params = np.tile([1.0, 1, 0, 0], (FORK.size, 1))
    params[7:, 2] = 0 if rare == 0.5 else 3
    for box in ((-1, 1), (-np.inf, np.inf)):
        forked = scalar(x0=2.5, p=params, probability=probability, u=box)
        chain = scalar(family("chain", 7), x0=2.5, u=box)
        assert forked.converged
        assert forked.objective == pytest.approx(float(chain.objective), abs=1e-7)
        np.testing.assert_allclose(forked.x[:7], chain.x, atol=1e-6)


def test_branching_at_the_last_stage_counts_every_leaf():
    tree, slopes, p = Tree([-1, 0, 0, 0]), np.array([0, 1.0, -2, 4]), np.array([1, 0.5, 0.3, 0.2])
    solution = scalar(tree, 0.0, np.c_[np.ones((4, 2)), slopes, np.zeros(4)], p)
    assert solution.u[0, 0] == pytest.approx(-(p @ slopes) / 2.2, abs=1e-7)


@pytest.mark.parametrize("method", BOTH)
def test_unstable_dynamics_over_2000_steps(method):
    solution = scalar(family("chain", 2001), p=(1.5, 1, 0, 0), method=method)
    assert solution.converged
    assert abs(solution.x[-1, 0]) < 1e-6


def test_a_single_node_is_its_own_solution():
    solution = scalar(Tree([-1]), x0=2.0)
    assert solution.converged
    assert solution.objective == 4


def test_a_large_penalty_is_exact_and_a_small_one_is_paid():
    floor = Constraint(lambda x, p: 1 - x[0], penalty=lambda p: p)
    base = scalar_problem(jnp, family("chain", 2))
    solver = Solver(
        replace(base, dynamics=lambda x, u, p: x + u, node_cost=None, node_constraints=[floor])
    )
    for penalty, x, objective in ((50.0, 1.0, 0.1), (0.1, 0.5, 0.075), (0.0, 0.0, 0.0)):
        solution = solver.solve([0.0], np.full(2, penalty))
        assert solution.x[1, 0] == pytest.approx(x, abs=1e-6)
        assert solution.objective == pytest.approx(objective, abs=1e-7)


def test_wrong_shapes_are_named():
    solver, params = scalar_solver(), np.ones((FORK.size, 4))
    for arguments, options, cause in [
        (([[1.0]], params), {}, "x0 has shape"),
        (([1.0], {"a": params[1:]}), {}, r"params\['a'\] has shape"),
        (([1.0], params, [1.0]), {}, "probability has shape"),
        (([1.0, 2.0], params), {}, "dynamics must return"),
        (([1.0], params), {"state_bounds": ([0, 0], [1, 1])}, "state_bounds has shape"),
    ]:
        with pytest.raises(ValueError, match=cause):
            solver.solve(*arguments, **options)


def test_bounds_may_be_one_array():
    box = np.array([[-1.0], [1.0]])
    np.testing.assert_array_equal(scalar(x0=3.0, u=box).u, scalar(x0=3.0, u=tuple(box)).u)
    problem = replace(scalar_problem(jnp, FORK), control_bounds=box)
    shapes = jax.eval_shape(Solver(problem).solve, [1.0], np.ones((FORK.size, 4)))
    assert shapes.u.shape == (FORK.size, 1)


def test_float32_is_told_that_it_cannot_reach_the_tolerance():
    solver = Solver(scalar_problem(jnp, FORK))
    with jax.enable_x64(False), pytest.warns(UserWarning, match=r"configure\(\) first"):
        jax.eval_shape(solver.solve, [1.0], np.ones((FORK.size, 4)))


@pytest.mark.slow
def test_the_whole_solver_lowers_for_cuda():
    case = driving_case.build(640)
    solver = Solver(driving_case.problem(case, "node"), "rake_compress", backend="auto")
    run = jax.jit(lambda x0: solver.solve(x0, case.params, case.probability).u)
    exported = jax.export.export(run, platforms=["cuda"])(np.array(driving_case.X0))
    assert_parallel(exported.mlir_module(), solver.problem.tree)
