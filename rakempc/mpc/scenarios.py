"""Builds one step's scenario tree from the Scene: probabilities, anchor and every node's params."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from rakempc.envs import bicycle
from rakempc.envs.scene import Scene
from rakempc.mpc import manoeuvres
from rakempc.mpc.branching import branch
from rakempc.mpc.clearance import Context
from rakempc.mpc.frames import Frame, RoadTable
from rakempc.mpc.ocp import Stage
from rakempc.mpc.settings import Model, Weights
from rakempc.mpc.topology import Layout, Topology, build_topology
from rakempc.mpc.walls import Walls, build_walls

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
    probability, track_weights, lasting = branch(
        topology, layout.depth, scene, options, context.intent_probability
    )
    counts = lasting[:, None] | context.soon[np.maximum(topology.stage - 1, 0)][None]
    # The first node of each branch, from the stage at which their manoeuvres may differ.
    committed = np.where(topology.stage >= layout.commit_stage, topology.branch, -1)
    heads = np.unique(committed, return_index=True)[1][1:]
    anchor = manoeuvres.choose(options, probability[heads], track_weights[:, heads], lasting)
    frames = road.at(anchor.distance)
    walls = build_walls(
        scene, topology, anchor, frames, context, track_weights * counts, layout.slots, model
    )
    params, bounds, guess = _node_data(
        scene, topology, anchor, frames, walls, context, weights, model
    )
    return Scenarios(params, probability, bounds, guess)


def _node_data(
    scene: Scene,
    topology: Topology,
    anchor: manoeuvres.Anchor,
    frames: Frame,
    walls: Walls,
    context: Context,
    weights: Weights,
    model: Model,
) -> tuple[Stage, tuple[Array, Array], tuple[Array, Array]]:
    """The params, the control bounds, and the anchor's states and controls at every node."""
    place = topology.stage * anchor.speed.shape[1] + topology.branch
    frame = Frame(*(field.ravel()[place] for field in frames))
    speed, offset, slope = (field.ravel()[place] for field in anchor[1:4])
    dt_in = context.dt[np.maximum(topology.stage - 1, 0)]
    dt_out = context.dt[np.minimum(topology.stage, len(context.dt) - 1)]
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
    return params, bounds, (states, controls)
