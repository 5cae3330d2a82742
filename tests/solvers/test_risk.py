"""Each risk against its definition, minimized by brute force."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import minimize

from rakempc.solvers import Constraint, Problem, Risk, Solver, Tree, comb

TREE = Tree([-1, 0, 0, 1, 1, 1, 2])
PROBABILITY = np.array([1, 0.7, 0.3, 0.07, 0.21, 0.42, 0.3])
WIND = np.array([0, 0.5, -0.9, 1.2, -0.5, 0.1, -0.4])
RISKS = [Risk("worst_case"), Risk("cvar", 0.45), Risk("nested_cvar", 0.6)]
LIMIT = 0.9


def problem(risk, controls="node", tree=TREE, **more):
    return Problem(
        tree,
        1,
        controls=controls,
        dynamics=lambda x, u, wind: x + u + wind,
        node_cost=lambda x, wind: (x[0] - 0.2 * wind) ** 2,
        control_cost=lambda x, u, wind: (0.3 + wind**2) * u[0] ** 2 + 0.1 * x[0] * u[0],
        control_bounds=(-LIMIT, LIMIT),
        risk=risk,
        **more,
    )


def tail_mean(costs, odds, alpha):
    """Of the costliest share, by sorting."""
    order = np.argsort(costs)[::-1]
    shares = np.diff(np.minimum(np.cumsum(np.array(odds)[order] / sum(odds)), alpha), prepend=0)
    return shares @ np.array(costs)[order] / alpha


def measured(given, u, probability):
    """The risk of those controls from x = 1, by its definition."""
    risk, alpha = given.risk, given.risk.alpha or 1e-12

    def outcomes(node, x):
        """The costs from here on and their odds: of all paths, or as one number if nested."""
        found, own = [], given.node_cost(x, WIND[node])
        for child in (child for child in TREE.children[node] if probability[child]):
            row = node if given.controls == "node" else child
            spent = own + given.control_cost(x, u[row], WIND[row])
            later = outcomes(child, given.dynamics(x, u[row], WIND[child]))
            found += [(spent + cost, p) for cost, p in later]
        if found and risk.kind == "nested_cvar":
            return [(tail_mean(*zip(*found, strict=True), alpha), probability[node])]
        return found or [(own, probability[node])]

    return tail_mean(*zip(*outcomes(0, np.ones(1)), strict=True), alpha)


def by_brute_force(given, probability):
    rows = np.flatnonzero(TREE.has_control(given.controls))

    def of(free):
        return measured(given, np.eye(TREE.size)[:, rows] @ free[:, None], probability)

    best, rng = np.zeros(len(rows)), np.random.default_rng(0)
    for size in np.geomspace(1, 1e-4, 12):  # a kink stalls a simplex, so it begins anew
        simplex = best + size * np.vstack([0 * best, rng.normal(size=(len(rows),) * 2)])
        options = {"initial_simplex": simplex, "xatol": 1e-9, "fatol": 1e-11, "maxfev": 600}
        found = minimize(
            lambda free: of(free.clip(-LIMIT, LIMIT)), best, method="Nelder-Mead", options=options
        )
        best = found.x.clip(-LIMIT, LIMIT)
    return of(best)


@pytest.mark.slow
@pytest.mark.parametrize("controls", ["node", "edge"])
@pytest.mark.parametrize("risk", RISKS, ids=lambda risk: risk.kind)
def test_a_risk_is_what_it_says_and_is_least(risk, controls):
    given = problem(risk, controls)
    solver = Solver(given)
    never_the_gale = np.array([1, 0.7, 0.3, 0, 0.28, 0.42, 0.3])
    for probability in (PROBABILITY, never_the_gale):
        found = solver.solve([1.0], WIND, probability)
        assert found.converged
        assert (found.x.shape, found.u.shape) == ((7, 1), (7, 1))
        assert found.objective == pytest.approx(
            measured(given, np.array(found.u), probability), abs=1e-6
        )
        assert -2e-4 < found.objective - by_brute_force(given, probability) < 1e-6


@pytest.mark.slow
def test_a_risk_with_constraints_a_guess_new_bounds_and_a_gradient():
    tree, probability, wind = comb(0.05, -0.4, 0.1, 8)
    constraints = {
        "state_bounds": (-0.5, 2.0),
        "node_constraints": [Constraint(lambda x, wind: 0.3 - x[0], penalty=lambda wind: 2 + wind)],
        "edge_constraints": [Constraint(lambda x, u, wind: jnp.log(1.5 + u[0]) - 0.6)],
    }

    def solver(risk):
        return Solver(problem(risk, "edge", tree, **constraints))

    neutral = solver(Risk()).solve([1.0], wind, probability)
    solve = solver(Risk("nested_cvar", 0.9999999)).solve
    cold = solve([1.0], wind, probability)
    assert cold.converged
    assert cold.objective == pytest.approx(float(neutral.objective), abs=1e-5)
    np.testing.assert_allclose(cold.u, neutral.u, atol=1e-3)
    for ours, theirs in zip(cold.multipliers, neutral.multipliers, strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-3)

    solve = solver(Risk("cvar", 0.3)).solve
    bounds = {"control_bounds": (-0.2, 0.9)}
    warm = solve([1.0], wind, probability, neutral, **bounds)
    assert warm.converged
    assert warm.objective > neutral.objective + 0.1
    assert warm.u.min() == pytest.approx(-0.2, abs=1e-6)

    def objective(x0):
        return solve(x0, wind, probability, neutral, **bounds).objective

    slope = (objective(np.array([1.001])) - objective(np.array([0.999]))) / 0.002
    assert jax.grad(objective)(np.ones(1))[0] == pytest.approx(float(slope), rel=1e-3)


@pytest.mark.parametrize(
    ("words", "said"),
    [(["var"], "unknown risk"), (["cvar"], "needs an alpha"), (["worst_case", 0.1], "takes no")],
)
def test_a_risk_that_makes_no_sense_is_refused(words, said):
    with pytest.raises(ValueError, match=said):
        Risk(*words)
    with pytest.raises(TypeError, match="must be a Risk"):
        problem(words[0])
