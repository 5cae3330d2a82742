"""Any problem as a policy."""

from dataclasses import replace

import jax
import numpy as np
import pytest
from native import assert_same_bits

from rakempc.mpc import RecedingHorizon
from rakempc.mpc.policy import FALLBACKS
from rakempc.mpc.shifting import Shifts, branch_that_came_true
from rakempc.solvers import Problem, Status, Tree, comb, fan

TREE, PROBABILITY, WIND = fan([0.3, -0.3], 4, 2, [0.6, 0.4])
PROBLEM = Problem(
    TREE,
    1,
    dynamics=lambda x, u, p: x + u + p["wind"] - 0.1 * x**3,
    node_cost=lambda x, p: x[0] ** 2,
    control_cost=lambda x, u, p: 2 * u[0] ** 2,
    control_bounds=(-1.0, -0.01),
    rescale=False,
)


def forecast(seen):
    return seen["x"], {"wind": np.r_[seen["wind"], WIND[1:]]}, PROBABILITY


def drive(policy, starts, winds, blind=()):
    """The Decisions. At the `blind` steps the first episode's sensor gives NaN."""
    x, wind, decisions = np.array(starts)[:, None], np.zeros(len(starts)), []
    policy.reset({"x": x, "wind": wind})
    for step, now in enumerate(winds):
        seen = x.copy()
        seen[0] = np.nan if step in blind else x[0]
        decisions.append(policy.act({"x": seen, "wind": wind}))
        wind = np.full(len(x), now)
        x = PROBLEM.dynamics(x, decisions[-1].control, {"wind": now})
    return decisions


@pytest.fixture(scope="module")
def policy():
    return RecedingHorizon(PROBLEM, forecast, fallback=lambda seen: -0.25)


@pytest.mark.slow
@pytest.mark.xdist_group("receding")
def test_each_control_is_a_fresh_solves_and_comes_sooner(policy):
    winds, x, cold = [0.3, -0.3, -0.3, 0.3, 0.3], np.array([1.5]), []
    decisions = drive(policy, [1.5], winds)
    for decision, wind in zip(decisions, winds, strict=True):
        fresh = policy.solver.solve(x, {"wind": WIND}, PROBABILITY)
        np.testing.assert_allclose(decision.control[0], fresh.u[0], atol=1e-6)
        assert (decision.status[0], decision.fallback[0]) == (Status.CONVERGED, 0)
        x = PROBLEM.dynamics(x, decision.control[0], {"wind": wind})
        cold.append(fresh.iterations)
    assert sum(d.iterations[0] for d in decisions[1:]) < sum(cold[1:])
    assert (policy.backend, policy.method) == ("native", "sequential")


@pytest.mark.slow
@pytest.mark.xdist_group("receding")
def test_a_failed_solve_follows_the_branch_that_came_true_and_then_the_fallback(policy):
    plan = policy.solver.solve([1.5], {"wind": WIND}, PROBABILITY)
    winds = [-0.3, 0.3, 0.3, 0.3, 0.3, 0.3]
    decisions = drive(policy, [1.5, 0.7], winds, blind=range(1, 5))
    said = [FALLBACKS[d.fallback[0]] for d in decisions]
    assert said == [None, "plan", "plan", "plan", "default", None]
    assert decisions[1].status.tolist() == [Status.NON_FINITE, Status.CONVERGED]
    expected = [*plan.u[np.array([0, 2, 5, 9]), 0], -0.25]
    np.testing.assert_allclose([d.control[0, 0] for d in decisions[:5]], expected, atol=1e-9)
    alone = drive(policy, [0.7], winds)
    assert_same_bits([d.control[1] for d in decisions], [d.control[0] for d in alone])


@pytest.mark.slow
@pytest.mark.xdist_group("receding")
def test_an_episode_that_has_ended_is_not_looked_at(policy):
    seen = {"x": np.array([[1.0], [np.nan]]), "wind": np.zeros(2)}
    policy.reset(seen)
    decision = policy.act(seen, np.array([True, False]))
    assert decision.iterations[0] > decision.iterations[1] == decision.fallback[1] == 0
    with pytest.raises(ValueError, match="reset began 2 episodes, but act is given 1"):
        policy.act(jax.tree.map(lambda a: a[:1], seen))
    with pytest.raises(ValueError, match="forecast must keep its shapes"):
        policy.act(seen | {"x": np.ones((2, 2))})


@pytest.mark.slow
@pytest.mark.parametrize("backend", ["xla", "cuda-emulated"])
def test_it_runs_on_the_other_back_ends(policy, backend):
    other, data = (
        RecedingHorizon(PROBLEM, forecast, backend=backend),
        ([1.5, 0.7], [0.3, -0.3, 0.3]),
    )
    for ours, theirs in zip(drive(policy, *data), drive(other, *data), strict=True):
        np.testing.assert_allclose(ours.control, theirs.control, atol=1e-7)
    assert other.backend == backend


def test_the_branch_that_came_true_is_told_by_states_or_params_or_odds():
    foreseen, odds = np.array([[5, 1, 10], [5, 1, 900], [5, 3.0, 10]]), np.array([0.2, 0.3, 0.5])
    seen = np.array([[9, 1.2, 700], [5, 1.2, 20], [5, np.nan, 10]])
    found = branch_that_came_true(np.stack([foreseen] * 3), seen, np.stack([odds] * 3))
    assert found.tolist() == [1, 0, 2]


def test_a_comb_shifts_into_itself_or_into_one_tooth():
    tree, _, began = comb(0, lambda age: age + 1, 0.1, 4)
    (trunk, tooth), shifts = tree.children[0], Shifts(tree, "node")
    within = tree.depth < 4
    np.testing.assert_array_equal(began[shifts.sources(trunk)][within], began[within])
    np.testing.assert_array_equal(began[shifts.sources(tooth)], np.minimum(tree.depth + 1, 4))


def test_what_cannot_be_a_policy_is_refused():
    with pytest.raises(ValueError, match="each of the root's 2 branches has a first control"):
        RecedingHorizon(replace(PROBLEM, controls="edge"), forecast)
    with pytest.raises(ValueError, match="only a root"):
        RecedingHorizon(replace(PROBLEM, tree=Tree([-1])), forecast)
    with pytest.raises(TypeError, match="forecast must be a function"):
        RecedingHorizon(PROBLEM, None)
    with pytest.raises(TypeError, match="must return x0, params and probability"):
        RecedingHorizon(PROBLEM, lambda seen: seen).reset(np.ones((1, 1)))
