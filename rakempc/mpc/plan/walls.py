"""Turns predicted tracks into half-planes that the ego must stay in, a few for each node."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rakempc.envs.scene import Scene
from rakempc.mpc.branch.topology import Topology
from rakempc.mpc.frames import Frame
from rakempc.mpc.plan.clearance import ALONG_SCALE, Context, Obstacle, encounter, obstacles
from rakempc.mpc.plan.manoeuvres import Anchor
from rakempc.mpc.predict.interface import Tracks
from rakempc.mpc.settings import MODES, Model
from rakempc.mpc.slots import each_track
from rakempc.solvers.backends.passes import each, smaller

YAW_ROUNDING = 0.1  # a wall allows for this much yaw, and the plan for the rest
_NEGLIGIBLE = 0.003
_FAR = 12.0
# Once a user has a slot, its other tracks count as this much further away.
_CROWDING = 0.7


class Walls(NamedTuple):
    """along * a + across * l + speed * v <= limit, in each node's frame. (nodes, slots)."""

    along: Array
    across: Array
    speed: Array
    limit: Array
    weight: Array


def build_walls(
    scene: Scene,
    topology: Topology,
    anchor: Anchor,
    frames: Frame,
    context: Context,
    track_weights: Array,
) -> Walls:
    """`track_weights` is (tracks, nodes). Each node keeps the modes that come nearest, and the
    nearest track of a mode stands for all of it."""
    model, modes = context.model, context.modes
    by_branch = Frame(*(field[1:].T for field in frames)), *(field[1:].T for field in anchor[1:4])

    def of_track(obstacle: Obstacle, track: Tracks) -> Any:
        def of_branch(*manoeuvre: Any) -> Any:
            def at_stage(order: Array, stage: Any) -> Any:
                return _plane(scene, model, obstacle, order, *stage)

            return lax.scan(
                at_stage, jnp.zeros(()), (track, context.dt, context.is_last, *manoeuvre)
            )[1]

        return each(of_branch, *by_branch)

    clearance, planes = each_track(scene, of_track, obstacles(scene, context), context.tracks)
    tracks = np.arange(len(track_weights), dtype=np.int32)
    each_has = np.int32(len(tracks) // (slots := len(scene.users.id)))
    users = tracks // each_has
    mode = None if modes.index is None else users * MODES + modes.index.ravel()
    if mode is not None:
        pooled = modes.spread(modes.pooled(track_weights.reshape(slots, each_has, -1)))
        track_weights = jnp.where(track_weights > 0, pooled.reshape(track_weights.shape), 0)

    def at_node(branch: Array, stage: Array, weights: Array) -> Walls:
        def take(score: Array, _: None) -> tuple[Array, Walls]:
            nearest = _least(score)
            # As floats, the indices fill a vector's lanes just as the scores do.
            index = -_least(jnp.where(score == nearest, -1.0 * tracks, 0))
            best, user = index.astype(np.int32), jnp.floor((index + 0.5) / each_has)
            weight = jnp.where(nearest < _FAR, weights[best], 0)
            crowded = score + jnp.where(users == user, _CROWDING, 0)
            wall = Walls._make([*(plane[best, branch, stage] for plane in planes), weight])
            taken = tracks == index if mode is None else mode == mode[best]
            return jnp.where(taken, jnp.inf, crowded), wall

        # Of two tracks that are equally near, the likelier one goes first.
        score = clearance[:, branch, stage] - weights
        score = jnp.where((weights > _NEGLIGIBLE) & (score < _FAR), score, jnp.inf)
        return lax.scan(take, score, length=topology.layout.slots)[1]

    places = topology.branch.astype(np.int32), np.maximum(topology.stage - 1, 0)
    return each(at_node, *places, track_weights.T)


def _least(values: Array) -> Array:
    return lax.reduce(values, jnp.inf, smaller, (0,))


def _plane(
    scene: Scene,
    model: Model,
    obstacle: Obstacle,
    order: Array,
    track: Tracks,
    dt: Array,
    last: Array,
    frame: Frame,
    speed: Array,
    offset: Array,
    yaw: Array,
) -> tuple[Array, tuple[Array, tuple[Array, ...]]]:
    """The half-plane for one stage of one track, on the side that the anchor passes.

    Nobody passes through anybody: while they share a lane, who was ahead stays ahead. `order` keeps
    that from stage to stage.
    """
    met, caution = (
        encounter(scene, obstacle, frame, speed, track, dt, last, model),
        obstacle.caution,
    )
    aside = met.across - offset
    gap_across = abs(aside) - met.reach_across
    clear_along = abs(met.along) > met.reach_along - caution * model.margin_along
    order = jnp.where(order == 0, clear_along * jnp.sign(met.along), order) * (gap_across < 0)
    forward = jnp.where(order == 0, jnp.where(met.along > 0, 1.0, -1.0), order)
    gap_along = (forward * met.along - met.reach_along) / ALONG_SCALE
    corner = (gap_along > 0) & (gap_across > 0)
    in_line = (order != 0) | (gap_along > gap_across)
    along = forward * jnp.where(corner, gap_along / ALONG_SCALE, in_line)
    across = jnp.where(aside > 0, 1.0, -1.0) * jnp.where(corner, gap_across, ~in_line)
    along, across = (part / jnp.sqrt(along**2 + across**2) for part in (along, across))

    def support(length: Array, width: Array, cos: Array, sin: Array) -> Array:
        return (
            length * abs(along * cos + across * sin) + width * abs(across * cos - along * sin)
        ) / 2

    yaw = jnp.clip(yaw, -YAW_ROUNDING / 2, YAW_ROUNDING / 2)
    ego = support(scene.vehicle.length, scene.vehicle.width, 1 - yaw**2 / 2, yaw)
    other = support(obstacle.length, obstacle.width, met.cos, met.sin)
    margin = caution * model.margin_along * abs(along) + model.margin_across * abs(across)
    ahead = jnp.maximum(along, 0)
    limit = along * met.along + across * met.across - other - (ego + margin + ahead * met.stopping)
    clearance = jnp.where(corner, gap_along + gap_across, jnp.where(in_line, gap_along, gap_across))
    return order, (clearance, (along, across, ahead * caution * model.headway, limit))
