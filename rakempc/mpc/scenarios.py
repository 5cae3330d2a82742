"""Builds one step's scenario tree from the Scene: probabilities, anchor and every node's params."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rakempc.envs import bicycle
from rakempc.envs.scene import USER_SLOTS, Kind, Scene
from rakempc.mpc import manoeuvres
from rakempc.mpc.clearance import Context
from rakempc.mpc.frames import Frame, RoadTable
from rakempc.mpc.ocp import Stage
from rakempc.mpc.settings import INTENTS, Model, Weights
from rakempc.mpc.topology import Layout, Topology, build_topology
from rakempc.mpc.walls import build_walls
from rakempc.solvers.blocks import materialized

_LEAST_PROBABILITY = 2e-3  # keeps a branch with no intent left in it well posed
_FOLLOWER_WEIGHT = 0.02  # a car behind in our lane has to keep its distance; we need not flee
_LIKELY = 0.4  # of the likeliest intent's probability
_EDGE_MARGIN = 0.15
_STEERING_WEIGHT = 40.0  # keeps the wheel calm at speeds where lateral acceleration does not


class Scenarios(NamedTuple):
    params: Stage
    probability: Array
    control_bounds: tuple[Array, Array]
    anchor: tuple[Array, Array]  # states and controls of the coarse manoeuvre, as a guess


def build_scenarios(
    layout: Layout, scene: Scene, road: RoadTable, context: Context, weights: Weights, model: Model
) -> Scenarios:
    topology = build_topology(layout)
    options = manoeuvres.candidates(scene, road, context, layout.commit_stage, weights, model)
    duty = _duty_of_care(scene)
    relevance = _relevance(options, context.intent_probability, duty)
    foremost = lax.top_k(relevance, layout.depth)[1]
    probability, given = _condition(topology, context.intent_probability, foremost)
    # The other users' unlikely intents are guarded against only in the short term.
    odds, is_foremost = (
        context.intent_probability,
        (foremost[:, None] == np.arange(USER_SLOTS)[None]).any(0),
    )
    lasting = (is_foremost[None] | (odds >= _LIKELY * odds.max(0, keepdims=True))).ravel()
    counts = lasting[:, None] | context.soon[np.maximum(topology.stage - 1, 0)][None]
    track_weights = materialized(given * duty[None, :, None]).reshape(INTENTS * USER_SLOTS, -1)
    heads = np.unique(
        np.where(topology.stage >= layout.commit_stage, topology.branch, -1), return_index=True
    )[1][1:]
    anchor = manoeuvres.choose(options, probability[heads], track_weights[:, heads].T, lasting)
    frames = road.at(anchor.distance)
    walls = build_walls(
        scene, topology, anchor, frames, context, track_weights * counts, layout.slots, model
    )

    place = topology.stage * len(heads) + topology.branch
    frame = Frame(*(field.ravel()[place] for field in frames))
    speed, offset, slope = (field.ravel()[place] for field in anchor[1:4])
    dt_in = context.dt[np.maximum(topology.stage - 1, 0)]
    dt_out = context.dt[np.minimum(topology.stage, layout.steps - 1)]
    vehicle, ones = scene.vehicle, jnp.ones_like(speed)
    slip = frame.curvature * vehicle.half_wheelbase
    lateral_gain = speed**2 / vehicle.half_wheelbase  # lateral acceleration per radian of slip
    steering = weights.lateral_acceleration * lateral_gain**2 + _STEERING_WEIGHT

    # The root's control also pays for differing from the last one; two squares make one.
    jerk = (topology.stage == 0) * weights.jerk / dt_out
    effort = weights.acceleration + jerk
    smooth_steering = jerk * (lateral_gain**2 + _STEERING_WEIGHT)
    clearance = vehicle.width / 2 + _EDGE_MARGIN
    middle = (frame.left + frame.right) / 2
    params = Stage(
        *frame[:4],
        heading=frame.heading - slip,
        curvature=frame.curvature,
        left=jnp.maximum(frame.left - clearance, middle),
        right=jnp.minimum(frame.right + clearance, middle),
        half_length=vehicle.length / 2 * ones,
        course=(frame.heading + slope)[topology.tree.parent_or_self],
        stretch=(topology.stage > 1) * ones,
        dt=dt_in,
        grip=context.grip * ones,
        half_wheelbase=vehicle.half_wheelbase * ones,
        speed=frame.speed,
        speed_weight=weights.speed * dt_in,
        lane=anchor.lane * ones,
        lane_weight=weights.offset * dt_in,
        heading_weight=weights.heading * dt_in,
        acceleration=jerk * context.last_control[0] / effort,
        acceleration_weight=effort * dt_out,
        slip=slip
        + smooth_steering * (context.last_control[1] - slip) / (steering + smooth_steering),
        slip_weight=(steering + smooth_steering) * dt_out,
        speeding_penalty=weights.speeding * dt_in,
        road_penalty=weights.off_road * dt_in,
        walls=walls._replace(weight=weights.collision * dt_in[:, None] * walls.weight),
    )
    tyres = model.max_lateral_acceleration / jnp.maximum(lateral_gain, 1e-3)
    most_slip = jnp.minimum(bicycle.slip_angle(vehicle.max_steering, jnp), tyres)
    bounds = (
        jnp.stack([-vehicle.max_braking * ones, -most_slip], axis=1),
        jnp.stack([vehicle.max_acceleration * ones, most_slip], axis=1),
    )
    states = jnp.stack([*frame.world(offset), frame.heading + slope, speed], axis=1)
    controls = jnp.stack(
        [(speed[topology.successor] - speed) / (dt_out * context.grip), slip], axis=1
    )
    return Scenarios(params, probability, bounds, (states, controls))


def _duty_of_care(scene: Scene) -> Array:
    x, y, heading, _ = scene.users.state.T
    dx, dy, cos, sin = x - scene.ego[0], y - scene.ego[1], jnp.cos(heading), jnp.sin(heading)
    lengths, widths = (
        scene.users.size + jnp.array([[scene.vehicle.length, scene.vehicle.width]])
    ).T
    behind = (cos * dx + sin * dy < -lengths / 2) & (abs(cos * dy - sin * dx) < 0.4 * widths)
    follows = behind & (jnp.cos(heading - scene.ego[2]) > 0.8) & (scene.users.kind == Kind.VEHICLE)
    return jnp.where(follows, _FOLLOWER_WEIGHT, 1.0) * (scene.users.kind != Kind.EMPTY)


def _relevance(options: manoeuvres.Candidates, probability: Array, duty: Array) -> Array:
    """How much knowing a user's intent would change the danger of the attractive manoeuvres."""
    appeal = 1 / (1 + (options.cost - options.cost.min()) / 20).reshape(-1, 1, 1)
    danger = options.danger.reshape(-1, INTENTS, USER_SLOTS)
    expected = (probability[None] * danger).sum(1, keepdims=True)
    return duty * (1e-6 + (probability * (appeal * abs(danger - expected)).sum(0)).sum(0))


def _condition(topology: Topology, probability: Array, users: Array) -> tuple[Array, Array]:
    """Each node's probability, and the intents' probabilities there as (INTENTS, users, nodes)."""
    index = np.arange(INTENTS)
    likelier = (
        probability[:, None] - probability[None] + 1e-12 * (index[None] - index[:, None])[..., None]
    )
    rank = (likelier > 0).sum(0)
    reached = jnp.ones(topology.tree.size)
    given = probability[..., None] * reached[None, None]
    for user, possible in zip(users, topology.possible, strict=False):
        allowed, own = jnp.asarray(possible, float)[rank[:, user]], probability[:, user, None]
        floored = jnp.maximum(own, _LEAST_PROBABILITY)
        share = (allowed * floored).sum(0) / floored.sum()
        reached *= share
        given = lax.dynamic_update_index_in_dim(given, allowed * own / share[None], user, 1)
    return reached, given
