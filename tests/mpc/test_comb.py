"""The comb, the hazards that it is built from, and what it does that a chain cannot."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import own_parts
import pytest
from helpers import config_for, episodes
from onset_optimum import DT, SITUATIONS, Lattice, Told

from rakempc.driving.config.tree import shape_of
from rakempc.driving.episodes.closed_loop import drive
from rakempc.envs import Kind, Scene
from rakempc.envs.scene import blank_scene
from rakempc.envs.stories.simulator import TrafficVectorEnv
from rakempc.experiments.config.points import load_points
from rakempc.mpc import Futures, PartError, TreePolicy
from rakempc.mpc.branch import teeth
from rakempc.mpc.branch.topology import build_topology, layout_of
from rakempc.mpc.policies.trial import try_parts
from rakempc.mpc.predict.onsets import Departures
from rakempc.mpc.settings import Model, TreeShape, Weights
from rakempc.platform.errors import Refusal

pytestmark = pytest.mark.xdist_group("controller")
slow = pytest.mark.slow


def insights(story, seeds, steps, truth=None, policy=None):
    policy, active = policy or TreePolicy(), np.ones(len(seeds), bool)
    env = TrafficVectorEnv(len(seeds), story)
    scene = Scene.of(env.reset(seed=list(seeds), options={"truth": truth or {}})[0])
    policy.reset(scene)
    for _ in range(steps):
        control = policy.act(scene, active).control
        yield scene, policy.insights(active)
        scene = Scene.of(env.step(control)[0])


@pytest.mark.parametrize(("steps", "count"), [(16, None), (2, None), (9, 8), (40, 1), (64, None)])
def test_a_tooth_leaves_the_trunk_at_each_first_step_and_no_probability_is_lost(steps, count):
    layout = layout_of(TreeShape(steps=steps, shape="comb", teeth=count))
    topology, stages = build_topology(layout), layout.tooth_stages
    tree, heads = topology.tree, topology.tooth_nodes[:, 0]
    assert tree.parents[heads[:-1]].tolist() == list(range(layout.teeth))
    assert (topology.stage[1:] > topology.stage[tree.parents[1:]]).all()
    assert topology.stage.max() == stages[-2, -1] == steps
    chance = np.random.default_rng(steps).uniform(0.01, 0.3, len(heads))
    trunk, own = teeth.probabilities(stages[:, 0], jnp.asarray(chance), steps)
    probability = np.r_[trunk, np.repeat(own, stages.shape[1])]
    below = np.bincount(tree.parents[1:], probability[1:], tree.size)
    np.testing.assert_allclose(below[~tree.is_leaf], probability[~tree.is_leaf])
    assert probability[0] == 1


@pytest.mark.parametrize("alpha", [1.0, 0.7, 0.3])
def test_the_feared_chances_give_the_nested_cvar(alpha):
    """Against its definition, the least of t + E[max(cost - t, 0)] / alpha, at each fork."""
    rng = np.random.default_rng(0)
    for chance, excess in zip(
        rng.uniform(0.01, 0.2, (20, 5)), rng.uniform(-30, 99, (20, 5)), strict=True
    ):
        value = 0.0
        for odds, cost in zip(chance[::-1], excess[::-1], strict=True):
            both = np.array([cost, value])
            value = min(t + np.maximum(both - t, 0) @ [odds, 1 - odds] / alpha for t in both)
        found = teeth.feared(jnp.asarray(chance), jnp.asarray(excess), alpha)
        # No chance falls below the least, which costs a little exactness.
        expected = teeth.probabilities(np.arange(1, 6), found, 5)[1] @ excess
        assert expected == pytest.approx(value, abs=1e-9 if alpha == 1 else 0.5)


def test_a_future_that_begins_later_is_the_same_motion_from_there():
    times, heading = 0.25 * np.arange(1, 17), 0.7

    def states(since):
        """One that goes on, and one that brakes and drifts from then."""
        age = np.maximum(times - since, 0) * np.array([[0], [1]])
        along, across = 10 * times - age**2 / 2, 0.8 * age
        x, y = (
            np.cos(heading) * along - np.sin(heading) * across,
            np.sin(heading) * along + np.cos(heading) * across,
        )
        return np.stack([x, y, heading + 0 * x, 10 - age], -1)[None]

    scene = blank_scene(1)
    scene.users.kind[0] = Kind.VEHICLE
    futures = Futures.of(jnp.asarray(states(0)), jnp.array([[0.9, 0.1]]))
    steps, both = np.array([5, 6, 9, 15]), jnp.ones(2, bool)

    @jax.jit
    def later(scene):
        departures = Departures.of(scene, futures, jnp.full(16, 0.25))
        return departures.at(scene, steps, jnp.asarray(times[steps] - 1), begins=both, only=both)

    found, expected = later(scene), states(1)[0][:, steps]
    np.testing.assert_allclose(
        np.stack([found.x, found.y, found.speed], -1), expected[..., [0, 1, 3]]
    )


def test_teeth_choose_their_own_lanes_and_sides():
    policy = TreePolicy(tree=TreeShape(shape="comb", horizon=4.8))  # time to reach the next lane
    ends = np.array(
        [
            seen.states[:, ~np.isin(range(len(seen.parents)), seen.parents)]
            for _, seen in insights("cut_in", range(4), 20, {"adjacent": "yield"}, policy)
        ]
    )
    lanes = np.rint(ends[..., 1] / 3.5)
    assert (lanes[..., 1:].max(-1) > lanes[..., 1:].min(-1)).any()
    # Before a pedestrian, an early tooth stops while a later one gets by.
    speeds = np.array(
        [
            seen.states[:, build_topology(TreePolicy().layout).tooth_nodes[:-1, -1], 3]
            for _, seen in insights("crossing", range(4), 20, {"steps_out": False})
        ]
    )
    assert ((speeds[..., 0] < 6) & (speeds[..., -1] > 10)).any()


@slow
def test_a_shallow_trap_is_slowed_for_only_if_the_pedestrian_is_hidden():
    def gained(*story):
        usual, wary = (
            episodes(range(8), *story, *words)[1]["progress"].mean()
            for words in ([], ["policy.model.pedestrian_trap=0"])
        )
        return usual - wary

    assert gained("env=crossing", "env.options.truths.steps_out=0") > 0.5
    assert abs(gained("env=parked_van", "env.options.truths.walks_out=0")) < 0.1


def test_it_asks_for_a_gap_because_the_odds_depend_on_its_plan():
    asking, waiting = (
        episodes(range(12), "env=dense_merge", *words)[1]
        for words in ([], ["policy.model.courtesy=0"])
    )
    assert not asking["collided"].any()
    assert asking["loss"].mean() < 0.75 * waiting["loss"].mean()


def test_it_slows_for_somebody_who_may_be_behind_a_van():
    words = "env=parked_van", "env.options.truths.walks_out=0"
    wary, blind = (
        episodes(range(4), *words, *more)[0].states["ego"][15:22, :, 3].min(0)
        for more in ([], ["policy.model.hidden_hazard=0"])
    )
    assert (wary < blind - 1).all()


def test_nested_cvar_is_the_tree_at_an_alpha_of_one_and_warier_below():
    plain, same, wary = (
        episodes(range(8), *words)[1]["progress"]
        for words in ([], ["policy=nested_cvar", "policy.alpha=1"], ["policy=nested_cvar"])
    )
    np.testing.assert_array_equal(same, plain)
    assert wary.mean() < plain.mean() - 0.5


def test_the_prior_does_not_jump_with_the_noise():
    """The car's lane is free, and road works ahead in the next one come just within its width."""
    users = {
        "works": {"kind": "static", "x": 50, "y": 0, "width": 2.6},
        "car": {"x": 12, "y": "lane", "speed": 11},
    }
    story = {"road": {"speed_limit": 13, "lanes": 2}, "ego": {"speed": 10}, "users": users}
    policy = TreePolicy()
    for scene, _ in insights(story, range(16), 8, policy=policy):
        prior = policy.program.recall(policy.memories, slice(16)).predictor.prior[:, 2]
        assert np.ptp(prior[scene.users.kind == Kind.VEHICLE]) < 0.05


def test_a_gentle_lane_change_is_believed_for_as_long_as_it_lasts():
    car = {
        "x": 25,
        "y": "lane",
        "speed": 10,
        "cue_time": 0.4,
        "shift": "-lane",
        "shift_speed": 0.8,
        "shift_rate": 1,
    }
    story = {"road": {"speed_limit": 10, "lanes": 2}, "ego": {"speed": 10}, "users": {"car": car}}
    beliefs = np.array([seen.beliefs[:, 2, 0] for _, seen in insights(story, range(8), 13)])
    assert np.median(beliefs[1]) < 0.01
    assert beliefs[6:].min() > 0.5


@pytest.mark.parametrize(
    ("words", "shape"),
    [
        ("", "comb"),
        ("tree.steps=24 policy.model.guard_time=1", "comb"),
        ("policy=nested_cvar", "comb"),
        ("tree=fan", "fan"),
        ("tree.depth=2", "fan"),
        ("tree=n512", "fan"),
        ("policy.model.reaction_time=0.4", "fan"),
        ("policy=cvar", "fan"),
        ("policy.predictor=oracle", "fan"),
        ("policy.branching=own_parts.Halves", "fan"),
        ("policy.predictor=own_parts.Coasting", "auto"),
    ],
)
def test_settings_that_describe_a_fan_still_get_one(words, shape):
    assert shape_of(config_for(*words.split())) == shape


@pytest.mark.parametrize(
    ("words", "horizon"),
    [
        ("", 3.2),
        ("policy=guarded policy.model.anticipation=0.4", 3.2),
        ("tree.shape=fan", 3.2),
        ("tree=fan", 4),
        ("tree.branch_times=[1,3.5]", 4),
        ("policy=guarded tree.depth=2", 4),
        ("policy.branching=own_parts.Halves", 4),
        ("tree.depth=1 tree.horizon=3.2", 3.2),
    ],
)
def test_they_keep_its_horizon_too(words, horizon):
    assert config_for(*words.split()).tree.horizon == horizon


def test_programs_that_describe_a_fan_still_get_one():
    fans = [
        {"tree": TreeShape()},
        {"model": Model(branch_reach=2.0)},
        {"kind": "cvar"},
        {"predictor": own_parts.Coasting()},
        {"predictor": own_parts.Repeated()},
    ]
    assert [TreePolicy(**given).nodes for given in fans] == [100] * 5
    assert TreePolicy().nodes == TreePolicy(predictor=own_parts.Expecting()).nodes == 73


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("tree.shape=comb tree.width=2", "tree.width: is a setting of a fan"),
        ("tree=fan tree.teeth=4", "tree.teeth: is a setting of a comb"),
        ("tree.depth=1 policy.model.leaf_share=0", "leaf_share: is a setting of a comb"),
        ("policy=guarded tree.teeth=4", "policy=guarded has no comb"),
        ("policy=cvar tree.shape=comb", "policy=cvar needs a fan"),
        ("policy=nested_cvar tree=fan", "policy=nested_cvar needs a comb"),
        ("tree.shape=comb policy.predictor=oracle", "gives no hazards"),
        ("tree.teeth=16", "below tree.steps=16"),
        ("tree.steps=2000", "over the limit"),
        ("tree.shape=rake", "tree.shape"),
        ("tree.ways=4", "tree.ways"),
    ],
)
def test_a_setting_that_the_shape_cannot_obey_is_refused(words, message):
    with pytest.raises(Refusal, match=message):
        load_points(words.split())


def test_a_comb_needs_hazards():
    with pytest.raises(PartError, match="Coasting needs a method `onsets` for a comb"):
        TreePolicy(tree=TreeShape(shape="comb"), predictor=own_parts.Coasting())


@slow
@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ("short", r"onsets: hazard has shape .*, expected \(episodes, slots, futures, steps\)"),
        ("negative", "onsets: a hazard or a response is negative"),
        ("small", r"hidden: size has shape .*, expected \(episodes, hidden, 2\)"),
    ],
)
def test_wrong_onsets_are_named(fault, message):
    scene = Scene.of(TrafficVectorEnv(2).reset(seed=0)[0])
    with pytest.raises(PartError, match=message):
        try_parts(TreePolicy(predictor=own_parts.Expecting(fault=fault)), scene)


@slow
def test_a_predictor_in_numpy_may_give_hazards_and_hidden_road_users():
    def slowest(**options):
        env = TrafficVectorEnv(1, {"road": {"speed_limit": 12}, "ego": {"speed": 12}}, 5)
        trace = drive(env, TreePolicy(predictor=own_parts.Expecting(**options)), [0])
        return trace.states["ego"][..., 3].min(), trace.decisions["fallback"].mean()

    (calm, _), (wary, fallbacks) = slowest(rate=0.0), slowest(rate=0.5)
    assert wary < calm - 1
    assert fallbacks < 0.1
    assert slowest(rate=np.nan)[1] > 0.5


@slow
def test_solving_several_lanes_keeps_the_best_and_does_not_dither():
    (one, alone), (three, together) = (episodes(range(48), f"tree.ways={ways}") for ways in (1, 3))
    assert three.decisions["iterations"].mean() > one.decisions["iterations"].mean()
    assert together["loss"].mean() < 1.1 * alone["loss"].mean()
    assert (together["progress"] != alone["progress"]).any()
    changes = abs(np.diff(np.rint(three.states["ego"][..., 1] / 3.5), axis=0)).sum(0)
    assert changes.max() <= 2


@slow
def test_one_setting_is_near_the_optimum_by_dynamic_programming():
    """Each policy has the best of a grid of settings. Run it with -s for the table."""
    weights = Weights(speed=0.5, acceleration=0.4, jerk=0.001, discomfort=0.0, speeding=300.0)
    margins = dict.fromkeys(("margin_along", "margin_across", "headway"), 0.0)
    model = Model(**margins, notice_time=DT, max_jerk=100.0, hedge_braking=8.0)
    model = replace(model, pedestrian_share=1.6, pedestrian_trap=0.0)
    contenders = [
        ("tree", 75.0, {"leaf_share": 0.5}),
        ("tree", 33.0, {"leaf_share": 0.0, "notice_time": 0.3}),
        ("guarded", 240.0, {"guard_time": 1.9, "anticipation": 0.4}),
    ]
    found = {}
    for name, situation in SITUATIONS.items():
        lattice, found[name] = Lattice(situation), []
        for kind, price, changes in contenders:
            own = {"weights": replace(weights, collision=price), "model": replace(model, **changes)}
            found[name].append(lattice.excess(TreePolicy(kind, predictor=Told(situation), **own)))
        print(name, *(f"{share:.0%}" for share in found[name]))
    comb, leafless, chain = np.array(list(found.values())).T
    assert comb.min() > -0.02
    assert np.median(comb) < 0.2
    assert comb.mean() < min(leafless.mean(), chain.mean())
