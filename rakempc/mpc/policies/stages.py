"""The stages of a replan that come before the solver. Each takes what the one before returned.

    Scene -> observe -> predict -> search -> branch

`observe` lines the last plan up with the present. `predict` gives each road user its futures.
`search` moves on to the moment at which the new control will act, and tries coarse manoeuvres
against those futures. `branch` uses their costs to decide which futures the tree tells apart.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from rakempc.envs.scene import Kind, Scene
from rakempc.envs.signals import room_to_stop
from rakempc.mpc.branch import checks as branch_checks
from rakempc.mpc.branch.interface import Branching, Prospects
from rakempc.mpc.branch.timing import retimed, time_steps
from rakempc.mpc.branch.topology import Topology
from rakempc.mpc.frames import RoadTable
from rakempc.mpc.parts import Part
from rakempc.mpc.plan import delay, limits, manoeuvres, warm_start
from rakempc.mpc.plan.blockers import Blockers
from rakempc.mpc.plan.clearance import Context
from rakempc.mpc.plan.comfort import in_a_hurry
from rakempc.mpc.plan.grip import Grip
from rakempc.mpc.policies.records import Memory, Numbers
from rakempc.mpc.predict import checks as predict_checks
from rakempc.mpc.predict.interface import Forecast, Futures, Onsets, Outlook
from rakempc.mpc.predict.modes import Modes, likeliest_only, modes_of
from rakempc.mpc.predict.onsets import as_planned_for
from rakempc.mpc.settings import Model, Weights
from rakempc.solvers import Solution


class Observed(NamedTuple):
    scene: Scene  # with the limits that the plan keeps to
    weights: Weights
    outlook: Outlook
    dt: Array  # the steps of this plan
    even_dt: Array  # those of a plan whose branching times have not moved
    guess: Solution  # the last solution, shifted to now
    guess_probability: Array  # of its nodes
    has_guess: Array
    sent: Array  # the last few controls, newest first
    grip: Grip


class Predicted(NamedTuple):
    scene: Scene  # with the road users who may be hidden
    forecast: Forecast  # as the predictor gave it
    futures: Futures  # vetted, and with the probabilities that are planned for
    onsets: Onsets | None
    modes: Modes
    is_sound: Array
    memory: Any  # the predictor's
    moves: Array  # (slots,) who is a moving road user that was seen


class Searched(NamedTuple):
    scene: Scene  # as it will be when the control acts
    context: Context
    candidates: manoeuvres.Candidates


class Branched(NamedTuple):
    as_given: Branching  # by the rule
    branching: Branching  # vetted
    is_sound: Array
    next_dt: Array  # the steps of the next plan


def observe(topology: Topology, memory: Memory, scene: Scene, numbers: Numbers) -> Observed:
    weights, model = in_a_hurry(scene, Weights(**numbers.weights), Model(**numbers.model))
    scene = scene._replace(vehicle=limits.within(scene.vehicle, model))
    layout, has_guess, late = topology.layout, memory.started > 0, scene.vehicle.delay
    even = time_steps(layout.steps, scene.vehicle.dt, numbers.horizon)
    dt = jnp.where(has_guess, memory.next_dt, even).at[0].set(even[0])
    road = RoadTable(scene.road, scene.ego[2])

    guess, probability = (
        warm_start.shifted(topology, memory.solution, memory.dt, dt),
        memory.probability,
    )
    if layout.teeth:
        both = memory.solution, guess, probability
        guess, probability = warm_start.with_teeth_shifted(topology, *both, dt)
    plan = jnp.where(has_guess, guess.x[: layout.steps + 1, :4], _cruising(scene, road, dt))
    plan = plan.at[0].set(jnp.where(late > 0, scene.ego, plan[0]))

    sent = _sent(memory, scene)
    rolling = scene.ego[3] > 0.1  # a car that has stopped says nothing about its brakes
    asked = rolling * delay.acted(sent, scene)[0]
    grip = memory.grip.plus(asked, (scene.ego[3] - memory.speed) / dt[0])
    outlook = Outlook(dt.at[0].add(late), plan, model, road)
    return Observed(scene, weights, outlook, dt, even, guess, probability, has_guess, sent, grip)


def predict(
    part: Part, memory: Any, now: Observed, numbers: Numbers, given: Forecast | None, has_comb: bool
) -> Predicted:
    """A forecast is `given` by a predictor that runs outside the program."""
    scene, outlook = now.scene, now.outlook
    forecast, remembered = (given, None) if given else _forecast(part, memory, now, numbers)
    moves = (scene.users.kind != Kind.EMPTY) & (scene.users.kind != Kind.STATIC)
    scene, futures, onsets, is_sound = as_planned_for(scene, forecast, outlook, has_comb)
    remembered = jax.tree.map(
        lambda new, old: jnp.where(is_sound | jnp.isfinite(new), new, old), remembered, memory
    )
    odds = jnp.where(numbers.likeliest_only > 0, likeliest_only(futures), futures.probability)
    futures = futures._replace(probability=odds)
    return Predicted(
        scene, forecast, futures, onsets, modes_of(futures), is_sound, remembered, moves
    )


def search(now: Observed, predicted: Predicted, commit_stage: int) -> Searched:
    (_, plan, model, road), grip = now.outlook, now.grip.value
    scene = delay.when_it_acts(predicted.scene, now.sent, grip)
    actuators = _actuators(now.sent, predicted.scene)
    actuators = actuators.at[0].set(limits.releasable(actuators[0], scene.ego[3], model))
    road, end = road.seen_from(scene.ego, room_to_stop(scene, jnp)), plan[-1:].T
    context = Context(
        dt=now.dt,
        grip=grip,
        last_control=actuators,
        last_lane=road.nearest(end[0], end[1]).local(end[0], end[1])[1][0],
        road=road,
        futures=predicted.futures,
        modes=predicted.modes,
        weights=now.weights,
        model=model,
        blockers=Blockers.of(scene, road, model),
    )
    return Searched(scene, context, manoeuvres.candidates(scene, context, commit_stage))


def branch(
    rule: Part, topology: Topology, now: Observed, searched: Searched, numbers: Numbers
) -> Branched:
    """The `topology` is without a comb's teeth, which the plan adds."""
    (scene, context, candidates), layout = searched, topology.layout
    futures, model = context.futures, context.model
    stakes = candidates.cost.ravel(), candidates.danger.reshape(*futures.by_slot.shape, -1)
    prospects = Prospects(topology, layout.depth, context.modes, *stakes, now.dt, model)
    with rule.blamed("branch"):
        given = rule.with_numbers(numbers.parts.branching).branch(scene, futures, prospects)
        branch_checks.require_shapes(given, futures, topology.tree)
    next_dt = now.even_dt
    if given.times is not None:
        next_dt = retimed(next_dt, layout, given.times, model.branch_leeway)
    return Branched(given, *branch_checks.vetted(given, topology.tree), next_dt)


def _forecast(part: Part, memory: Any, now: Observed, numbers: Numbers) -> tuple[Forecast, Any]:
    scene, outlook = now.scene, now.outlook
    with part.blamed("predict"):
        predictor = part.with_numbers(numbers.parts.predictor)
        answer = predictor.predict(scene, memory, outlook)
        futures, remembered = predict_checks.unpacked(answer, scene, len(outlook.dt))
        predict_checks.require_same_memory(memory, remembered)
        futures = jax.tree.map(lambda array: jnp.asarray(array, float), futures)
    forecast = predict_checks.completed(part, predictor, futures, scene, remembered, outlook)
    return jax.tree.map(lambda array: jnp.asarray(array, float), forecast), remembered


def _cruising(scene: Scene, road: RoadTable, dt: Array) -> Array:
    """The ego's states if it keeps its speed and its offset."""
    ahead = road.at(scene.ego[3] * jnp.append(0, jnp.cumsum(dt)))
    offset = road.beside_ego.local(scene.ego[0], scene.ego[1])[1]
    return jnp.stack([*ahead.world(offset), ahead.heading, scene.ego[3] + 0 * ahead.x], 1)


def _sent(memory: Memory, scene: Scene) -> Array:
    coasting = jnp.stack([0.0, scene.vehicle.steering])
    return jnp.where(jnp.isnan(memory.sent), coasting[None], memory.sent)


def _actuators(sent: Array, scene: Scene) -> Array:
    """The acceleration and the steering angle from which the next control departs."""
    is_measured = (scene.vehicle.steering != 0) & (scene.vehicle.delay == 0)
    return sent[0].at[1].set(jnp.where(is_measured, scene.vehicle.steering, sent[0, 1]))
