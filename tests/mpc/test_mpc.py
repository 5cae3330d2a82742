"""The controller in closed loop. One worker runs these, so that each solver compiles once."""

from dataclasses import replace
from pathlib import Path

import casadi
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import ROOT, config_for, episodes
from scenario_files import point, rectangle, scenario, tag, value

from rakempc.bench.casadi_driving import DrivingTwin, casadi_problem, flat_params
from rakempc.envs import Route, Scene, Vehicle
from rakempc.envs.batching import stack
from rakempc.envs.motion import bicycle
from rakempc.envs.scene import blank_scene, empty_slots
from rakempc.envs.stories.simulator import TrafficVectorEnv
from rakempc.mpc import Control, Step
from rakempc.mpc.branch.topology import build_topology, layout_of
from rakempc.mpc.plan import risk
from rakempc.mpc.plan.vehicle import KinematicBicycle
from rakempc.mpc.policies.controller import Controller
from rakempc.mpc.policies.idm_policy import IdmPolicy
from rakempc.mpc.policies.program import Program, compiled_program
from rakempc.mpc.policies.tree_policy import TreePolicy
from rakempc.mpc.settings import Model, TreeShape
from rakempc.solvers import PRESETS, Status

pytestmark = pytest.mark.xdist_group("controller")
ONE = np.ones(1, bool)


def steps_of(policy, story, seed, count, truth=None):
    env = TrafficVectorEnv(1, story)
    scene = Scene.of(env.reset(seed=seed, options={"truth": truth or {}})[0])
    policy.reset(scene)
    for _ in range(count):
        decision = policy.act(scene, ONE)
        yield scene, decision
        scene = Scene.of(env.step(decision.control)[0])


@pytest.fixture(scope="module")
def tense_moment():
    """The tree and guess of a step at which a cut-in threatens."""
    policy = TreePolicy()
    *_, (scene, _) = steps_of(policy, "cut_in", 1, 9)
    alone, memory = jax.tree.map(lambda a: a[0], scene), policy.program.recall(policy.memories, 0)
    memory, scenarios = jax.jit(policy.program.controller.observe)(memory, alone, policy.numbers)
    return policy, scene, *jax.device_get((scenarios, memory.solution))


@pytest.mark.parametrize(
    ("shape", "nodes"),
    [
        (TreeShape(), 100),
        (TreeShape(depth=0), 17),
        (config_for("tree=n8192").tree, 8174),
    ],
)
def test_trees_fit_their_budget_and_lose_no_intent(shape, nodes):
    topology = build_topology(layout_of(shape))
    tree = topology.tree
    assert tree.size == nodes <= shape.max_nodes
    assert set(tree.depth[tree.is_leaf]) == {shape.steps}
    # The leaves share out every combination of intents, each exactly once.
    assert topology.possible[..., tree.is_leaf].sum(1).prod(0).sum() == 4**shape.depth


@pytest.mark.parametrize(
    "shape",
    [
        TreeShape(steps=2, depth=4),
        TreeShape(depth=0, slots=1),
        TreeShape(max_nodes=17, slots=32),
        TreeShape(branch_times=[3.9, 4.0], width=4),
    ],
)
def test_trees_at_the_edges_of_their_ranges_can_be_built(shape):
    policy, scene = TreePolicy(tree=shape), blank_scene()
    controller = Controller(policy.structure(scene))
    _, scenarios = jax.eval_shape(
        controller.observe, controller.blank_memory(), scene, policy.numbers
    )
    assert scenarios.params.terms[0].data.walls.limit.shape == (policy.nodes, shape.slots)


@pytest.mark.parametrize("story", ["cut_in", "merge", "crossing"])
def test_the_tree_policy_drives_each_scene(story):
    trace, metrics = episodes(range(16), f"env={story}")
    assert not (metrics["collided"] | metrics["off_road"]).any()
    assert metrics["solver_failures"].sum() <= 0.01 * metrics["steps"].sum()
    assert np.median(metrics["progress"]) > 70
    assert trace.states["ego"][..., 3].min() >= 0


def test_an_episode_does_not_depend_on_its_batch_and_numbers_do_not_recompile():
    together, programs = episodes([3, 4, 5])[0], compiled_program.cache_info().misses
    np.testing.assert_array_equal(
        episodes([4])[0].states["ego"][:, 0], together.states["ego"][:, 1]
    )
    other = episodes([4], "policy.weights.speed=2", "tree.horizon=3.8", "env.noise=0")[0]
    assert compiled_program.cache_info().misses == programs
    assert not np.allclose(other.states["ego"][:5, 0], together.states["ego"][:5, 1])


def test_controls_are_equal_until_the_observations_differ():
    futures = [
        list(steps_of(TreePolicy(), "cut_in", 2, 40, {"adjacent": a})) for a in ("yield", "polite")
    ]
    same_scene = [
        all(jax.tree.leaves(jax.tree.map(np.array_equal, a[0], b[0])))
        for a, b in zip(*futures, strict=True)
    ]
    same_control = [
        np.array_equal(a[1].control, b[1].control) for a, b in zip(*futures, strict=True)
    ]
    revealed = same_scene.index(False)
    assert revealed >= 2
    assert all(same_control[:revealed])
    assert not all(same_control)


def test_beliefs_and_branches_follow_the_evidence():
    policy, crossing = TreePolicy(), []
    for scene, _ in steps_of(policy, "crossing", 0, 30, {"steps_out": True}):
        insight = policy.insight(0)
        assert insight.probability[policy.tree.is_leaf].sum() == pytest.approx(1)
        crossing.append((scene.users.state[0, 0, 3], insight.beliefs[2:, 0].sum()))
    speed, belief = np.array(crossing).T
    first_step = np.argmax(speed > 0.35)
    assert belief[3:first_step].max() < 0.2
    assert belief[first_step : first_step + 2].max() > 0.6


def test_a_failed_solve_falls_back_to_the_plan_and_then_brakes():
    policy = TreePolicy()
    *_, (scene, good) = steps_of(policy, "merge", 0, 3)
    broken = scene._replace(road=scene.road._replace(left=np.nan * scene.road.left))
    decisions = [policy.act(broken, ONE) for _ in range(7)]
    assert [d.fallback[0] for d in [good, *decisions]] == [0, 1, 1, 1, 1, 1, 2, 2]
    assert all(d.status[0] != 0 and np.isfinite(d.control).all() for d in decisions)
    assert decisions[-1].control[0, 0] < -3
    assert policy.act(scene, ONE).status[0] == 0


@pytest.mark.slow
def test_a_solve_that_runs_out_of_iterations_still_reacts_to_what_it_saw():
    patient = TreePolicy()
    *_, (scene, before) = steps_of(patient, "crossing", 0, 4)
    hurried = TreePolicy(settings=replace(patient.settings, max_iterations=10))
    hurried.reset(scene)
    hurried.memories = np.array(patient.memories)
    state = scene.users.state.copy()
    state[0, 0] = scene.ego[0, 0] + 16, scene.ego[0, 1], 0, 0  # suddenly in the way
    surprise = scene._replace(users=scene.users._replace(state=state))
    right, found = (policy.act(surprise, ONE) for policy in (patient, hurried))
    assert (right.status[0], found.status[0]) == (Status.CONVERGED, Status.ITERATION_LIMIT)
    assert found.fallback[0] == 1
    assert right.control[0, 0] < before.control[0, 0] - 3
    assert found.control[0, 0] < before.control[0, 0] - 2


def test_the_first_control_matches_ipopts(tense_moment):
    policy, scene, scenarios, guess = tense_moment
    theirs = DrivingTwin(policy.tree, scenarios.params, 1e-8).solve(scenarios, guess.x, guess.u)
    assert theirs.converged
    np.testing.assert_allclose(policy.act(scene, ONE).control[0], theirs.x[1, 4:], atol=5e-3)


def test_the_plans_first_step_is_the_simulators():
    policy = TreePolicy()
    predicted = None
    for scene, _ in steps_of(policy, "merge", 0, 10):
        if predicted is not None:
            np.testing.assert_allclose(predicted, scene.ego[0], atol=1e-6)
        memory = policy.program.recall(policy.memories, 0)
        step = Step(dt=0.2, grip=1.0, half_wheelbase=1.4, course=0.0, stretch=0.0, substeps=1)
        predicted = KinematicBicycle().step(scene.ego[0], Control.of(*memory.sent[0]), step)
        np.testing.assert_allclose(memory.solution.x[1, :4], predicted, atol=2e-4)


def epigraph_optimum(tree, scenarios, alpha, guess):
    """Rockafellar and Uryasev's form, with one sum per scenario and no extra state."""
    params = risk.risk_weighted(scenarios.params, scenarios.probability, alpha)
    rows, problem = flat_params(params).tolist(), casadi_problem(tree, params)
    opti, (lower, upper) = casadi.Opti(), scenarios.control_bounds
    x, u, threshold = opti.variable(6, tree.size), opti.variable(2, tree.size), opti.variable()
    objective, spent = threshold, {-1: 0}
    for j in tree.top_down:
        i, p, weight = int(tree.parents[j]), rows[j], float(scenarios.probability[j])
        opti.subject_to(opti.bounded(lower, u[:, j], upper))
        spent[j] = spent[i] + problem.node_cost(x[:, j], p)
        if i < 0:
            opti.subject_to(x[:, j] == scenarios.start)
        else:
            opti.subject_to(
                [x[:, j] == casadi.vertcat(*problem.dynamics(x[:, i], u[:, i], p)), x[3, j] >= 0]
            )
            limits = [(c, c.function(x[:, j], p)) for c in problem.node_constraints]
            limits += [(c, c.function(x[:, i], u[:, i], p)) for c in problem.edge_constraints]
            for limit, values in limits:
                excess = 0
                if limit.penalty:
                    excess = opti.variable(len(values))
                    opti.subject_to(excess >= 0)
                    prices = np.broadcast_to(limit.penalty(p), len(values))
                    objective += casadi.dot(weight * prices + 1e-10, excess)
                opti.subject_to(casadi.vertcat(*values) <= excess)
        if tree.is_leaf[j]:
            tail = opti.variable()
            opti.subject_to([tail >= 0, tail >= spent[j] - threshold])
            objective += weight / alpha * tail
        else:
            spent[j] += problem.control_cost(x[:, j], u[:, j], p)
    opti.minimize(objective)
    opti.set_initial(x, guess.x.T)
    opti.set_initial(u, guess.u.T)
    opti.solver(
        "ipopt",
        {"print_time": False, "expand": True},
        {"print_level": 0, "sb": "yes", "mu_init": 1e-4, "bound_relax_factor": 0},
    )
    solution = opti.solve()
    return solution.value(objective), solution.value(u[:, 0])


@pytest.mark.slow
def test_cvar_matches_ipopt_equals_the_tree_at_one_and_tends_to_the_worst_case(tense_moment):
    policy, scene, scenarios, guess = tense_moment
    settings = replace(PRESETS["accurate"], tolerance=1e-7)
    controller = Controller(policy.structure(scene)._replace(cvar=True, settings=settings))
    blank, tree = controller.blank_memory().solution, policy.tree
    start = blank._replace(x=blank.x.at[:, :6].set(guess.x), u=blank.u.at[:, :2].set(guess.u))
    solve = jax.jit(
        lambda alpha: controller.solve(scenarios, jax.tree.map(jnp.asarray, start), alpha)
    )
    neutral, averse, extreme = solutions = [solve(alpha) for alpha in (1.0, 0.3, 1e-3)]
    assert all(solution.converged for solution in solutions)

    objective, control = epigraph_optimum(tree, scenarios, 0.3, guess)
    assert averse.objective == pytest.approx(objective, rel=1e-5)
    np.testing.assert_allclose(averse.u[0, :2], control, atol=2e-3)
    expected = DrivingTwin(tree, scenarios.params, 1e-9, bound_relax_factor=0).solve(
        scenarios, guess.x, guess.u
    )
    assert neutral.objective == pytest.approx(expected.objective, rel=1e-5)
    np.testing.assert_allclose(neutral.u[0, :2], expected.u[0], atol=2e-3)
    assert neutral.objective < averse.objective < extreme.objective
    last_cost = jax.vmap(controller.neutral.node_cost)(extreme.x[:, :6], scenarios.params)
    beyond_threshold = extreme.x[:, 6] + last_cost
    assert beyond_threshold[tree.is_leaf].max() == pytest.approx(0, abs=1e-4)


@pytest.mark.slow
def test_hedging_lies_between_ignoring_and_fearing_a_pedestrian():
    progress = {
        p: episodes(range(12), "env=crossing", f"policy={p}")[1]["progress"]
        for p in ("nominal", "tree", "robust")
    }
    assert (
        np.median(progress["nominal"]) > np.median(progress["tree"]) > np.median(progress["robust"])
    )


def test_it_overtakes_on_the_highway():
    trace, metrics = episodes(range(2), "env=highway", "env.duration=20")
    assert not (metrics["collided"] | metrics["off_road"]).any()
    assert np.ptp(trace.states["ego"][..., 1], axis=0).max() > 3
    assert (
        metrics["mean_speed"].mean()
        > episodes(range(2), "env=highway", "env.duration=20", "policy=idm")[1]["mean_speed"].mean()
    )


def test_the_yardstick_does_not_cut_bends():
    x = np.linspace(0, 150, 300)
    route = Route(np.c_[x, 4 * np.sin(x / 8)], left=2, right=-2, speed_limit=10)
    policy, ego, offsets = IdmPolicy(), np.array([0, 0, np.arctan(0.5), 7]), []
    for step in range(70):
        s, offset = route.line.project(ego)
        scene = Scene(ego, Vehicle(half_wheelbase=2.5), route.ahead(s, ego[3]), empty_slots())
        batch = Scene.of(stack([scene.observation()]))
        if step == 0:
            policy.reset(batch)
        ego = bicycle.drive(ego, policy.act(batch, ONE).control[0], scene.vehicle)
        offsets.append(offset)
    assert s > 100
    assert np.abs(offsets).max() < 0.25


@pytest.mark.slow
def test_commonroad_manoeuvres(tmp_path):
    wait = value("time", (100, 100))
    files = {
        "passes and returns on a bend": scenario(parked=[42]),
        "pulls away from rest": scenario(speed=0, dt=0.2),
        "stops behind an obstacle": scenario(lanes=1, parked=[45], goal=wait),
        "is hit from behind": scenario(
            lanes=1, speed=0, parked=[18], moving=[[(k, 0, 0, 10) for k in range(30)]], goal=wait
        ),
        "crosses its path": scenario(
            lanes=1, moving=[[(35, -14 + 0.6 * k, np.pi / 2, 6) for k in range(60)]]
        ),
    }
    trace, metrics = on_commonroad(tmp_path, files.values())
    assert metrics["goal_reached"].tolist() == [True, True, True, False, True]
    assert metrics["collided"].tolist() == [False, False, False, True, False]
    assert not (metrics["at_fault"] | metrics["off_road"]).any()
    assert trace.states["ego"][-1, 2, 3] < 0.5
    assert (np.diff(trace.states["ego"][:, 2, 0]) >= 0).all()


def on_commonroad(folder, texts, *overrides):
    (folder / "a.xml").touch()
    files = [(Path("a.xml"), text.encode()) for text in texts]
    words = "env=commonroad", f"env.path={folder}", *overrides
    return episodes(range(len(files)), *words, files=files)


def test_a_goals_place_time_speed_and_heading_are_met_together(tmp_path):
    def goal(x, y, time, speed):
        box = tag("position", rectangle(4, 1.5, point(x, y, "center")))
        rest = value("time", time), value("velocity", speed), value("orientation", (-0.1, 0.1))
        return scenario(goal=box + "".join(rest))

    slow_and_late, in_a_hurry = goal(45, 3.5, (70, 72), (1, 3)), goal(52, 3.5, (35, 37), (11, 15))
    texts = slow_and_late, in_a_hurry, goal(40, 0, (80, 90), (0, 0.5))
    assert on_commonroad(tmp_path, texts)[1]["goal_reached"].all()


def test_comfort_holds_until_safety_needs_more_and_the_cars_limits_always_do(tmp_path):
    wait = value("time", (50, 50))
    texts = [scenario(lanes=1, speed=14, parked=[x], goal=wait) for x in (58, 31)]
    trace, metrics = on_commonroad(tmp_path, [*texts, scenario(speed=20, parked=[48], goal=wait)])
    assert not (metrics["collided"] | metrics["off_road"]).any()
    assert metrics["max_braking"][0] < 4.05 < 7 < metrics["max_braking"][1]
    acceleration, steering = trace.decisions["control"].T
    speed = trace.states["ego"][1:, :, 3].T
    assert np.hypot(acceleration, speed**2 * np.tan(steering) / 2.579).max() <= 11.5
    assert abs(np.diff(steering)).max() <= 0.04 + 1e-9
    assert abs(np.diff(acceleration))[speed[:, 1:] > 1].max() <= 3 + 1e-9


@pytest.mark.parametrize("story", ["cut_in", "merge", "crossing"])
def test_most_rides_are_comfortable(story):
    assert episodes(range(32), f"env={story}")[1]["comfortable"].mean() >= 0.5


def test_with_a_delay_the_plan_starts_where_the_car_will_be():
    env, policy, foreseen, egos = TrafficVectorEnv(4, "merge", delay=0.6), TreePolicy(), [], []
    scene = Scene.of(env.reset(seed=0)[0])
    policy.reset(scene)
    for _ in range(35):
        egos.append(scene.ego.copy())
        scene = Scene.of(env.step(policy.act(scene, np.ones(4, bool)).control)[0])
        foreseen.append([policy.insight(k).states[0] for k in range(4)])
    np.testing.assert_allclose(foreseen[:-3], egos[3:], atol=1e-6)
    assert scene.ego[:, 1].min() > -3  # all have left the ramp


def test_the_belief_chooses_when_the_tree_branches():
    def branch_time(**model):
        policy = TreePolicy(model=Model(reaction_time=0.3, **model))
        list(steps_of(policy, "cut_in", 1, 14))
        dt = policy.program.recall(policy.memories, 0).dt
        assert (dt[0], dt.sum()) == pytest.approx((0.2, 4))
        return dt[: policy.layout.branch_stages[0]].sum()

    fixed = branch_time(branch_leeway=0.0)
    assert fixed == pytest.approx(0.2 + 2 * 3.8 / 15)
    assert fixed - 0.25 <= branch_time(velocity_noise=0.05) < branch_time(velocity_noise=0.3) - 0.2
    assert branch_time(velocity_noise=3.0) == pytest.approx(fixed + 0.25)


def test_the_example_env_plugs_in(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "examples")
    metrics = episodes(range(3), "env._target_=own_env.make", "env.options.radius=45")[1]
    assert metrics["goal_reached"].all()
    assert metrics["min_gap"].min() > 0.1


@pytest.mark.slow
@pytest.mark.parametrize("name", ["highway_merge", "roundabout", "intersection"])
def test_it_arrives_in_highway_envs_junctions(name):
    metrics = episodes(range(4), f"env={name}")[1]
    assert not (metrics["at_fault"] | metrics["off_road"]).any()
    assert metrics["goal_reached"].sum() >= 2


@pytest.mark.slow
def test_the_accelerator_path_gives_the_same_controls():
    """Rake-compress in padded lanes, as a GPU actor runs it."""
    policy = TreePolicy()
    scene = Scene.of(TrafficVectorEnv(2, "cut_in").reset(seed=0)[0])
    policy.reset(scene)
    lanes = Program(policy.structure(scene)._replace(method="rake_compress"), lanes=3)
    active = np.ones(2, bool)
    _, output = lanes.run(lanes.start(2), lanes.pack_scenes(scene), policy.packed_numbers, active)
    assert not output.status.any()
    np.testing.assert_allclose(np.c_[output[:2]], policy.act(scene, active).control, atol=1e-5)


@pytest.mark.slow
@pytest.mark.usefixtures("optimized")
def test_both_back_ends_drive_alike():
    found = [episodes(range(3), f"solver.backend={name}")[0] for name in ("native", "xla")]
    np.testing.assert_allclose(*(trace.states["ego"] for trace in found), atol=1e-5)


@pytest.mark.slow
def test_guarded_is_a_chain_whose_guard_is_a_number():
    chain = ("env=crossing", "env.options.truths.steps_out=0", "policy=guarded")
    compiles = compiled_program.cache_info().misses
    progress = [
        episodes(range(8), *chain, f"policy.model.guard_time={time}")[1]["progress"].mean()
        for time in (0, 1, 5)
    ]
    assert progress[0] > progress[1] > progress[2] + 2
    assert compiled_program.cache_info().misses <= compiles + 1
    assert TreePolicy("guarded").numbers.model == vars(config_for("policy=guarded").policy.model)
    assert TreePolicy("guarded").layout == TreePolicy("robust", tree=TreeShape(3.2, depth=0)).layout
