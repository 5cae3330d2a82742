"""Fills a branched tree with what the solver needs: every node's params, bounds and a guess.

Each branch first gets a coarse manoeuvre, its anchor. That says roughly where the ego will be at
each node, so the road and the other road users can be looked up there once, before the solve. The
solver then sees only a few numbers for each node, and never the map.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from rakempc.envs.scene import Scene
from rakempc.mpc.branch.interface import Branching
from rakempc.mpc.branch.topology import Topology
from rakempc.mpc.frames import Frame
from rakempc.mpc.plan import manoeuvres
from rakempc.mpc.plan.clearance import Context
from rakempc.mpc.plan.interface import Control, Nodes, Step
from rakempc.mpc.plan.limits import rate_bounds
from rakempc.mpc.plan.problem import Params, Statement
from rakempc.mpc.plan.walls import build_walls
from rakempc.mpc.predict.interface import Tracks
from rakempc.mpc.slots import duty_of_care


class Scenarios(NamedTuple):
    params: Params
    probability: Array
    control_bounds: tuple[Array, Array]
    anchor: tuple[Array, Array]  # states and controls of the coarse manoeuvre, as a guess
    start: Array  # the root's state. NaN if a part has failed, which the solver refuses at once


def _weights(scene: Scene, context: Context, branching: Branching) -> tuple[Array, Array]:
    """(tracks, nodes) what each counts for, and (tracks, 1) how much more for being likely."""
    duty = duty_of_care(scene, context.model)[:, None, None]
    odds = context.modes.spread(context.modes.probability).reshape(-1, 1)
    gravity = 1 + context.model.conviction * odds**2
    return (branching.weights * duty).reshape(len(odds), -1), gravity


def anchor_for(
    topology: Topology,
    scene: Scene,
    context: Context,
    options: manoeuvres.Candidates,
    branching: Branching,
    barred: Array | None = None,
) -> manoeuvres.Anchor:
    """Each branch's coarse manoeuvre."""
    weights, gravity = _weights(scene, context, branching)
    # The first node of each branch, from the stage at which their manoeuvres may differ.
    committed = np.where(topology.stage >= topology.layout.commit_stage, topology.branch, -1)
    heads = np.unique(committed, return_index=True)[1][1:]
    given = branching.probability[heads], gravity * weights[:, heads], branching.lasting.ravel()
    return manoeuvres.choose(options, *given, barred)


def lay_out(
    topology: Topology,
    scene: Scene,
    context: Context,
    anchor: manoeuvres.Anchor,
    branching: Branching,
) -> Nodes:
    """See the road and its users from each branch's coarse manoeuvre."""
    stage, layout, probability = topology.stage, topology.layout, branching.probability
    before, lasting = np.maximum(stage - 1, 0), branching.lasting.ravel()
    weights, gravity = _weights(scene, context, branching)
    frames = context.road.at(anchor.distance)
    weights *= jnp.where(lasting[:, None], 1, context.guard[before][None])

    place = stage * anchor.speed.shape[1] + topology.branch
    road = Frame(*(field.ravel()[place] for field in frames))
    distance, speed, offset, slope = (field.ravel()[place] for field in anchor[:4])
    places = topology.branch, before
    walled = places, layout.walls, anchor, frames, context, gravity * weights
    walls = build_walls(scene, *walled, fades=layout.ways == 1)
    return Nodes(
        stage,
        jnp.append(0, jnp.cumsum(context.dt))[stage],
        context.dt[before],
        context.dt[np.minimum(stage, layout.steps - 1)],
        probability,
        road,
        jnp.stack([*road.world(offset), road.heading + slope, speed], axis=1),
        distance,
        jnp.full(len(stage), anchor.lane),
        _users_at(stage, scene, context.futures.tracks),
        weights.T.reshape(len(stage), *branching.lasting.shape),
        walls,
        Control.of(*context.last_control),
        context.grip,
        anchor.trouble,
        context.weights,
        context.model,
        room=context.road.room,
    )


def build_scenarios(
    statement: Statement,
    topology: Topology,
    scene: Scene,
    context: Context,
    nodes: Nodes,
    start: Array,
    numbers: tuple[Any, Any],
    has_rear_axle: bool,
) -> Scenarios:
    """`numbers` are the vehicle model's and the terms'."""
    vehicle, (_, _, heading, speed) = scene.vehicle, nodes.coarse.T
    ones = jnp.ones_like(speed)
    step = Step(
        nodes.dt,
        context.grip * ones,
        vehicle.half_wheelbase * ones,
        course=statement.at_parent(heading),
        stretch=(nodes.stage > 1) * ones,
        rear_axle=vehicle.rear_axle * ones if has_rear_axle else None,
    )
    acceleration = (speed - statement.at_parent(speed)) / (nodes.dt * context.grip)
    steering = jnp.arctan(2 * vehicle.half_wheelbase * nodes.road.curvature)
    actuators = jnp.stack([acceleration, steering], axis=1).at[0].set(start[-2:])
    controls = (actuators[topology.successor] - actuators) / nodes.dt_out[:, None]
    own = ones[:, None] * start[None, 4:-2]
    states = jnp.concatenate([nodes.coarse, own, actuators], axis=1)
    bounds = rate_bounds(vehicle, context.model)
    params = statement.params(scene, nodes, step, *numbers)
    return Scenarios(params, nodes.probability, bounds, (states, controls), start)


def _users_at(stage: np.ndarray, scene: Scene, tracks: Tracks) -> Tracks:
    x, y, heading, speed = scene.users.state.T[:, :, None]
    now = x, y, jnp.cos(heading), jnp.sin(heading), speed
    return Tracks._make(
        jnp.where((stage == 0)[:, None, None], first[None], jnp.moveaxis(later, -1, 0)[stage - 1])
        for first, later in zip(now, tracks, strict=True)
    )
