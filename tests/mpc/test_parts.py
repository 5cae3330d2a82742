"""The controller with a user's own predictor, branching rule, terms and vehicle model."""

import jax
import jax.numpy as jnp
import numpy as np
import own_parts
import pytest
from helpers import ROOT, config_for, episodes
from scipy.integrate import solve_ivp

from rakempc.cli import main
from rakempc.driving.episodes.closed_loop import drive
from rakempc.driving.episodes.factory import make_policy
from rakempc.driving.episodes.tape import Tape
from rakempc.envs import Scene
from rakempc.envs.geometry import boxes
from rakempc.envs.stories.simulator import TrafficVectorEnv
from rakempc.mpc import Branching, Control, Futures, PartError, Step, TreePolicy, fanned
from rakempc.mpc.branch.checks import layout_for, require_probabilities
from rakempc.mpc.branch.interface import LEAST_PROBABILITY, Prospects
from rakempc.mpc.branch.relevance import MostRelevant
from rakempc.mpc.branch.topology import build_topology, layout_of
from rakempc.mpc.parts import Part
from rakempc.mpc.policies.program import compiled_program
from rakempc.mpc.predict.modes import modes_of
from rakempc.mpc.settings import Model, TreeShape

SAMPLER = "policy.predictor=sampling_predictor.Sampler"
slow = pytest.mark.slow


@pytest.fixture(autouse=True)
def examples(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "examples")


def egos(trace):
    return trace.states["ego"]


def assert_drives_well(metrics):
    assert not metrics["off_road"].any()
    assert metrics["collided"].mean() <= 0.15
    assert metrics["solver_failures"].sum() <= 0.02 * metrics["steps"].sum()
    assert np.median(metrics["progress"]) > 60


@pytest.mark.parametrize(
    ("words", "expected"),
    [
        ("predictor=nowhere.Thing", "policy.predictor._target_: cannot import nowhere.Thing"),
        (
            "predictor=oracel",
            "unknown name 'oracel'; give intents, learned, oracle or module.Class",
        ),
        ("predictor=own_parts.Idle", "Idle needs a method `predict` or `predict_batch`"),
        ("predictor=own_parts.Coasting predictor.cuont=2", "did you mean count?"),
        ("predictor.count=2", "policy.predictor.options.count: intents takes no options"),
        ("predictor=own_parts.Short", "(8, 1, 15), expected (slots, futures, steps) = (8, 1, 16)"),
        ("predictor=own_parts.Forgetful", "Forgetful.predict: expected (Futures, memory)"),
        ("predictor=own_parts.Hoarding", "its memory has shapes (4,), expected ()"),
        ("predictor=own_parts.Drifting", "its memory holds float64, expected int64"),
        ("predictor=own_parts.InNumpy", "must use jax.numpy"),
        ("predictor=own_parts.Unbatched", "expected (episodes, slots, futures, steps)"),
        ("predictor=own_parts.BatchCoasting predictor.total=0.9", "must sum to 1 and not be neg"),
        ("predictor=own_parts.Coasting predictor.total=1,2", "but they sum to 2"),
        ("predictor=rakempc.mpc.predict.oracle.Oracle", "write policy.predictor=oracle"),
        ("predictor=oracle env=highway", "the oracle knows only stories"),
        ("predictor=oracle policy=idm", "policy.predictor: policy=idm has no such part"),
        ("branching=own_parts.Halves policy=robust", "policy=robust has no such part"),
        ("branching=own_parts.Stunted", "a leaf lies 2 deep, expected tree.steps=16"),
        ("branching=cluster_branching.Clusters", "Clusters.branch: it needs joint futures"),
        ("branching=cluster_branching.Clusters branching.count=9", "tree.max_nodes=110"),
        ("terms.a=own_parts.VectorCost", "VectorCost.cost: its result has shape (6,)"),
        ("terms.a=own_parts.Idle", "policy.terms.a: Idle needs a method `cost` or"),
        ("terms.a.top=3", "policy.terms.a=module.Class is missing"),
        ("terms.a=own_parts.Slow terms.a.penalty=1,-1", "penalty must be finite and not negative"),
        ("vehicle=own_parts.ThreeStates", "ThreeStates.step: its result has shape (3,)"),
        pytest.param(
            "branching=own_parts.Halves branching.share=0.5,0.6",
            "node 3's children sum to 1.2, expected its own 1",
            marks=slow,
        ),
        pytest.param("predictor=own_parts.Jittery solver.backend=native", "translate", marks=slow),
    ],
)
def test_a_faulty_part_is_refused_before_any_work(words, expected, capsys, tmp_path):
    others = ("env", "policy", "solver")
    words = [word if word.startswith(others) else f"policy.{word}" for word in words.split()]
    assert main(["run", "-m", *words, f"output={tmp_path}/run"]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert expected in line
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_a_predictor_drives_alike_in_jax_and_numpy_and_its_nan_costs_one_step():
    traces = [
        episodes([0, 1], f"policy.predictor=own_parts.{name}", *more)[0]
        for more in ([], ["policy.predictor.nan_at=3"])
        for name in ("Coasting", "BatchCoasting")
    ]
    np.testing.assert_allclose(egos(traces[0]), egos(traces[1]), atol=1e-6)
    for trace in traces[2:]:
        assert trace.decisions["fallback"][:6, 0].tolist() == [0, 0, 0, 1, 0, 0]
    np.testing.assert_array_equal(egos(traces[3])[:, 1], egos(traces[1])[:, 1])


@pytest.mark.slow
def test_a_batch_predictor_is_called_once_a_step_and_sees_the_shifted_plan():
    policy = TreePolicy(predictor=own_parts.BatchCoasting())
    trace = drive(TrafficVectorEnv(3, "merge", duration=2), policy, range(3))
    plans = np.array(policy.prediction.memory)
    assert plans.shape == (10, 3, 17, 4)
    np.testing.assert_allclose(plans[:, :, 0], egos(trace)[:-1], atol=1e-3)


@pytest.mark.slow
def test_the_oracle_knows_whether_the_pedestrian_will_step_out():
    """With one plan for all futures, which slows for every pedestrian who might."""
    ours, told = (
        episodes(range(16), "env=crossing", "policy=robust", *w)
        for w in ([], ["policy.predictor=oracle"])
    )
    stays = ~told[0].final["truth"]["steps_out"]
    assert not told[1]["collided"].any()
    assert (told[1]["progress"][stays] > ours[1]["progress"][stays] + 1).all()


def random_futures(seed, count, joint):
    rng = np.random.default_rng(seed)
    probability = rng.dirichlet(np.ones(count), () if joint else 8)
    return Futures.of(jnp.asarray(rng.normal(size=(8, count, 16, 4))), jnp.asarray(probability))


@pytest.mark.parametrize(("count", "joint"), [(2, False), (4, False), (9, False), (30, True)])
def test_our_rule_loses_no_future_of_any_predictor(count, joint):
    topology, futures = build_topology(layout_of(TreeShape())), random_futures(count, count, joint)
    scene = jax.tree.map(lambda a: a[0], Scene.of(TrafficVectorEnv().reset(seed=0)[0]))
    danger = np.random.default_rng(0).random((8, count, 5))

    @jax.jit
    def branch(scene, futures):
        stakes, dt = (jnp.zeros(5), jnp.asarray(danger)), jnp.full(16, 0.25)
        prospects = Prospects(topology, 2, modes_of(futures), *stakes, dt, Model(branch_reach=4.0))
        return MostRelevant().branch(scene, futures, prospects)

    branching, leaves = branch(scene, futures), topology.tree.is_leaf
    require_probabilities(scene, branching, topology.tree)
    total = branching.weights[..., leaves] @ branching.probability[leaves]
    np.testing.assert_allclose(total, futures.by_slot, rtol=8 * LEAST_PROBABILITY * joint + 1e-9)


def test_a_rules_own_tree_and_its_scenarios():
    class Twice:
        def tree(self, shape):
            return fanned(shape, {1.0: 2, 3.0: 3})

    topology = build_topology(layout_for(Part("rule", Twice()), TreeShape()))
    assert np.bincount(topology.stage).tolist() == [1] * 4 + [2] * 8 + [6] * 5
    assert topology.branch[topology.tree.is_leaf].tolist() == [0, 0, 0, 1, 1, 1]
    futures = random_futures(0, 12, joint=True)._replace(probability=jnp.full(12, 1 / 12))
    branching = Branching.by_scenario(topology, futures, jnp.arange(12) // 2)
    np.testing.assert_allclose(branching.probability[np.array([0, 4, 12])], [1, 1 / 2, 1 / 6])
    np.testing.assert_allclose(branching.weights[0, :, 4], [1 / 6] * 6 + [0] * 6)
    with pytest.raises(PartError, match="expected times"):
        fanned(TreeShape(), {9.0: 2})


def test_parts_are_equal_if_only_their_floats_differ():
    one, other, third = (Part("p", own_parts.Coasting(*a)) for a in ((1, 1.0), (1, 2.0), (2, 1.0)))
    assert one == other != third
    assert other.with_numbers([6.0, 5.0]) == own_parts.Coasting(1, 5.0, 6.0)
    whole = make_policy(config_for("policy.terms.a=own_parts.Slow", "policy.terms.a.penalty=3"))
    assert whole.lineup.terms[-1].numbers == [1e9, 3.0, 9.0]


@pytest.mark.slow
def test_the_example_term_keeps_further_from_cyclists_without_a_recompile():
    def gaps(gap):
        words = "policy.terms.b=cyclist_berth.Berth", f"policy.terms.b.gap={gap}"
        trace, metrics = episodes(range(12), *words, "env.options.users.cyclist.x=20")
        assert_drives_well(metrics)
        cyclist = trace.states["users"][:, :, 2], trace.states["sizes"][:, :, 2]
        return np.median(boxes.gap(egos(trace), np.array([4.5, 1.8]), *cyclist).min(0))

    near, programs = gaps(0), compiled_program.cache_info().misses
    assert gaps(2.5) > near + 0.4
    assert compiled_program.cache_info().misses == programs


@slow
@pytest.mark.parametrize("kind", ["tree", "cvar"])
def test_hard_constraints_hold_and_a_terms_nan_gives_a_fallback(kind):
    """The coarse manoeuvre breaks this limit, so the first solves start far from their answers."""
    words = "env=crossing", f"policy={kind}", "policy.terms.a=own_parts.Slow"
    words += ("solver.max_iterations=500",)
    trace, metrics = episodes(range(4), *words, "env.options.truths.steps_out=0")
    assert not metrics["fallbacks"].any()
    assert 8.9 < egos(trace)[10:, :, 3].max() < 9 + 1e-3
    trace, _ = episodes([0], *words, "policy.terms.a.nan_from=20")
    assert ((trace.decisions["fallback"] > 0) == (egos(trace)[:-1, :, 0] > 20)).all()


@slow
@pytest.mark.parametrize("more", [[], ["policy.branching=cluster_branching.Clusters"]])
def test_the_example_predictor_drives_and_ignores_its_batch(more):
    trace, metrics = episodes(range(20), SAMPLER, *more)
    assert_drives_well(metrics)
    alone = egos(episodes([7], SAMPLER, *more)[0])[:, 0]
    np.testing.assert_array_equal(alone, egos(trace)[: len(alone), 7])


@slow
def test_repeating_a_future_changes_little():
    ours, repeated = (
        episodes(range(16), "env=crossing", "tree=fan", f"policy.predictor={name}")[1]["progress"]
        for name in ("own_parts.WithoutHazards", "own_parts.Repeated")
    )
    assert np.median(abs(ours - repeated)) < 0.1


@slow
@pytest.mark.parametrize("kind", ["tree", "cvar"])
def test_the_example_vehicle_drives(kind):
    words = "env=merge", f"policy={kind}", "policy.vehicle=dynamic_bicycle.DynamicBicycle"
    assert_drives_well(episodes(range(12), *words)[1])


def test_the_example_vehicle_follows_its_differential_equation():
    from dynamic_bicycle import DynamicBicycle

    car, u, arm = DynamicBicycle(), Control.of(0.0, 0.01), 1.4
    steering = np.tan(float(u.steering))

    def rates(t, state):
        _, _, heading, speed, lateral, yaw_rate = state
        front = car.stiffness * (steering - (lateral + arm * yaw_rate) / speed)
        rear = -car.stiffness * (lateral - arm * yaw_rate) / speed
        velocity = (speed + 1j * lateral) * np.exp(1j * heading)
        turning = front + rear - speed * yaw_rate, arm * (front - rear) / car.gyration**2
        return velocity.real, velocity.imag, yaw_rate, 0, *turning

    start, step = jnp.array([0, 0, 0, 20.0, 0, 0]), Step(1e-3, 1.0, arm, 0.0, 0.0)
    found = jax.lax.fori_loop(0, 1000, lambda _, x: jnp.array(car.step(x, u, step)), start)
    np.testing.assert_allclose(
        found, solve_ivp(rates, (0, 1), start, rtol=1e-8).y[:, -1], atol=5e-3
    )


@slow
def test_a_part_that_cannot_be_translated_runs_on_xla():
    policy = TreePolicy(predictor=own_parts.Jittery())
    with pytest.warns(UserWarning, match="Running on XLA"):
        trace = drive(TrafficVectorEnv(1, duration=1), policy, [0])
    assert policy.backend == "xla"
    assert not trace.decisions["status"].any()


@slow
def test_parts_give_the_same_controls_in_a_gpus_program():
    from cyclist_berth import Berth
    from sampling_predictor import Sampler

    parts = {"predictor": Sampler(6), "terms": {"berth": Berth()}}
    found, plans = [], []
    for flag in (False, True):
        envs, policy = TrafficVectorEnv(2, duration=1), TreePolicy(batch=3, lockstep=flag, **parts)
        (tape := Tape()).begin(envs, policy, is_bounded=True)
        found.append(drive(envs, policy, [0, 1], tape=tape))
        plans.append(tape.insights(np.array([0, 4]), np.array([1, 0]), found[-1].steps)[1])
    np.testing.assert_allclose(*map(egos, found), atol=1e-4)
    np.testing.assert_allclose(*(plan.futures for plan in plans), atol=1e-2)
    # Each mode is shown by a future of its own.
    ends = plans[0].futures[0, :, 0, :, -1].T[plans[0].odds[0, 0] > 0]
    assert len(np.unique(ends, axis=0)) == len(ends) > 1
