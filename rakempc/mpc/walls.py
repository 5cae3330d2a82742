"""Turns predicted tracks into half-planes that the ego must stay in, a few for each node."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rakempc.envs.scene import USER_SLOTS, Scene
from rakempc.mpc.clearance import ALONG_SCALE, Context, Encounter, encounter, track_sizes
from rakempc.mpc.frames import Frame
from rakempc.mpc.manoeuvres import Anchor
from rakempc.mpc.prediction import Tracks
from rakempc.mpc.settings import Model
from rakempc.mpc.topology import Topology
from rakempc.solvers.columns import pick
from rakempc.solvers.fusion import largest, materialized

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
    slots: int,
    model: Model,
) -> Walls:
    """`track_weights` is (tracks, nodes). Each node keeps the tracks that come nearest."""
    clearance, planes = _planes(scene, anchor, frames, context, model)
    count = len(track_weights)
    place = np.maximum(topology.stage - 1, 0) * anchor.speed.shape[1] + topology.branch
    clearance = pick(materialized(clearance).reshape(-1, count).T, place)
    # Of two tracks that are equally near, the likelier one goes first.
    score = jnp.where(track_weights > _NEGLIGIBLE, clearance - track_weights, jnp.inf)
    track = jnp.arange(count, dtype=jnp.int32)[:, None]

    def take(score: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
        nearest = largest(_FAR - score, 0)
        best = largest(jnp.where(_FAR - score == nearest[None], track, 0), 0)[None]
        crowded = score + _CROWDING * (track % USER_SLOTS == best % USER_SLOTS)
        return jnp.where(track == best, jnp.inf, crowded), (best[0], nearest > 0)

    chosen, used = (array.T for array in lax.scan(take, score, length=slots)[1])
    along, across, speed, limit = (
        materialized(plane).ravel()[place[:, None] * count + chosen] for plane in planes
    )
    weight = track_weights[chosen, np.arange(len(place))[:, None]]
    return Walls(along, across, speed, limit, jnp.where(used, weight, 0))


def _planes(
    scene: Scene, anchor: Anchor, frames: Frame, context: Context, model: Model
) -> tuple[Array, tuple[Array, ...]]:
    """One half-plane for each stage, branch and track, on the side that the anchor passes."""
    tracks = context.tracks
    steps = len(context.dt)
    caution = context.caution[None, None]
    sizes = track_sizes(scene)

    def meet(frame: Frame, speed: Array, track: Tracks, last: Array) -> Encounter:
        return encounter(scene, sizes, frame, speed, track, last, context.caution, model)

    later = Frame(*(field[1:] for field in frames))
    met = jax.vmap(meet)(later, anchor.speed[1:], tracks, jnp.arange(steps) == steps - 1)
    aside = met.across - anchor.offset[1:, :, None]
    gap_across = abs(aside) - met.reach_across
    clear_along = abs(met.along) > met.reach_along - caution * model.margin_along

    def remember(order: Array, stage: tuple[Array, ...]) -> tuple[Array, Array]:
        """Nobody passes through anybody: while they share a lane, who was ahead stays ahead."""
        along, gap_across, clear = stage
        order = jnp.where(order == 0, clear * jnp.sign(along), order) * (gap_across < 0)
        return order, order

    order = lax.scan(remember, jnp.zeros_like(aside[0]), (met.along, gap_across, clear_along))[1]
    forward = jnp.where(order == 0, jnp.where(met.along > 0, 1, -1), order)
    gap_along = (forward * met.along - met.reach_along) / ALONG_SCALE
    corner = (gap_along > 0) & (gap_across > 0)
    in_line = (order != 0) | (gap_along > gap_across)
    along = forward * jnp.where(corner, gap_along / ALONG_SCALE, in_line)
    across = jnp.where(aside > 0, 1, -1) * jnp.where(corner, gap_across, ~in_line)
    along, across = (part / jnp.sqrt(along**2 + across**2) for part in (along, across))

    def support(length: Array, width: Array, cos: Array, sin: Array) -> Array:
        return (
            length * abs(along * cos + across * sin) + width * abs(across * cos - along * sin)
        ) / 2

    length, width = (materialized(size)[None, None] for size in sizes)
    yaw = anchor.slope[1:, :, None]
    ego = support(scene.vehicle.length, scene.vehicle.width, 1 - yaw**2 / 2, yaw)
    margin = caution * model.margin_along * abs(along) + model.margin_across * abs(across)
    ahead = jnp.maximum(along, 0)
    limit = along * met.along + across * met.across - support(length, width, met.cos, met.sin)
    limit -= ego + margin + ahead * met.stopping
    clearance = jnp.where(corner, gap_along + gap_across, jnp.where(in_line, gap_along, gap_across))
    return clearance, (along, across, ahead * caution * model.headway, limit)
