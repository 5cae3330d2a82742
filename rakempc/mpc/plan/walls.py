"""Turns predicted tracks into collision constraints, a few for each node.

Staying outside a box is not a convex constraint. But the coarse manoeuvre has already chosen on
which side to pass each road user, so one half-plane on that side can stand for the box. We call it
a wall. Each node keeps the walls that its manoeuvre comes nearest to, and a wall's weight is the
probability of its track there.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from rakempc.envs.scene import Array, Kind, Scene
from rakempc.mpc.frames import Frame
from rakempc.mpc.plan.clearance import (
    ALONG_SCALE,
    YAW_ROUNDING,
    Context,
    Obstacle,
    bend_room,
    body_yaw,
    encounter,
    flank,
    obstacles,
    swing_of,
)
from rakempc.mpc.plan.manoeuvres import Anchor
from rakempc.mpc.predict.interface import Tracks
from rakempc.mpc.settings import MODES, Model
from rakempc.mpc.slots import by_track, each_track
from rakempc.solvers.backends.passes import each, smaller

EDGE_MARGIN = 0.15  # that the plan keeps from the road's edge
_SLANT, _SOON = (
    0.7,
    0.4,
)  # of a wall in a squeeze, and the seconds ahead that say which way it leans
_NEGLIGIBLE = 0.003
_FAR, _DEEP = 12.0, 0.7
# Once a user has a wall, its other tracks count as this much further away.
_CROWDING = 0.7


class Walls(NamedTuple):
    """along * a + across * l + speed * v <= limit, in each node's frame. (nodes, walls)."""

    along: Array
    across: Array
    speed: Array
    limit: Array
    weight: Array
    track: Array = None  # the index of the one that it keeps clear of


def build_walls(
    scene: Scene,
    places: tuple[np.ndarray, np.ndarray],
    count: int,
    anchor: Anchor,
    frames: Frame,
    context: Context,
    track_weights: Array,
    yields: Array = None,
    *,
    fades: bool = True,
) -> Walls:
    """`places` are each node's branch and step, and `track_weights` is (tracks, nodes). Each node
    keeps the `count` modes that come nearest, and the nearest track of a mode stands for all of it.
    The ego stays behind the tracks to which it `yields`, whether or not the anchor can.
    A wall `fades` if the anchor is deep within it. Where lanes are compared by their cost it must
    not, or a lane with a crash would look cheap."""
    model, modes = context.model, context.modes
    by_branch = Frame(*(field[1:].T for field in frames)), *(field[1:].T for field in anchor[1:4])

    rooms = (context.blockers.in_line_with(anchor.offset[-1]) * context.blockers.room[None]).T

    def of_track(obstacle: Obstacle, track: Tracks, rooms: Array, yields: Array) -> Any:
        def of_branch(room: Array, *manoeuvre: Any) -> Any:
            def at_stage(order: Array, stage: Any) -> Any:
                return _plane(scene, model, obstacle, room, yields, order, *stage)

            return lax.scan(
                at_stage, jnp.zeros(()), (track, context.dt, context.is_last, *manoeuvre)
            )[1]

        return each(of_branch, rooms, *by_branch)

    yields = np.zeros(len(track_weights), bool) if yields is None else yields
    rows = obstacles(scene, context), context.tracks, by_track(rooms, len(track_weights)), yields
    clearance, planes = each_track(scene, of_track, *rows, only=(track_weights > 0).any(1))
    tracks = np.arange(len(track_weights), dtype=np.int32)
    each_has = np.int32(len(tracks) // (slots := len(scene.users.id)))
    users = tracks // each_has
    mode = None if modes.index is None else users * MODES + modes.index.ravel()
    if mode is not None:
        pooled = modes.spread(modes.pooled(track_weights.reshape(slots, each_has, -1)))
        track_weights = jnp.where(track_weights > 0, pooled.reshape(track_weights.shape), 0)

    walks = by_track(scene.users.kind == Kind.PEDESTRIAN, len(tracks))

    def at_node(branch: Array, stage: Array, weights: Array) -> Walls:
        offset, speed = anchor.offset[stage + 1, branch], anchor.speed[stage + 1, branch]

        def take(score: Array, _: None) -> tuple[Array, Walls]:
            nearest = _least(score)
            # As floats, the indices fill a vector's lanes just as the scores do.
            index = -_least(jnp.where(score == nearest, -1.0 * tracks, 0))
            best, user = index.astype(np.int32), jnp.floor((index + 0.5) / each_has)
            weight = jnp.where(nearest < _FAR, weights[best], 0)
            crowded = score + jnp.where(users == user, _CROWDING, 0)
            wall = Walls._make([*(plane[best, branch, stage] for plane in planes), weight, index])
            # What the manoeuvre cannot avoid by metres, the solver would only bend the whole plan
            # for, and slowly. A pedestrian is still worth that.
            depth = wall.across * offset + wall.speed * speed - wall.limit
            hopeless = jnp.maximum(depth / _DEEP - 1, 0) * (fades & ~walks[best])
            wall = wall._replace(weight=weight / (1 + hopeless**2))
            taken = tracks == index if mode is None else mode == mode[best]
            return jnp.where(taken, jnp.inf, crowded), wall

        # Of two tracks that are equally near, the likelier one goes first.
        score = clearance[:, branch, stage] - weights
        score = jnp.where((weights > _NEGLIGIBLE) & (score < _FAR), score, jnp.inf)
        return lax.scan(take, score, length=count)[1]

    return each(at_node, *(place.astype(np.int32) for place in places), track_weights.T)


def _least(values: Array) -> Array:
    return lax.reduce(values, jnp.inf, smaller, (0,))


def _plane(
    scene: Scene,
    model: Model,
    obstacle: Obstacle,
    room: Array,
    yields: Array,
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
    side, outwards = flank(scene, obstacle, frame, met, offset, track.speed), body_yaw(scene, frame)
    swing = swing_of(scene.vehicle.length / 2, outwards)
    by_its_flank = (side.gap - model.margin_across > gap_across - swing) & (
        outwards * side.across > 0
    )
    gap_across = jnp.where(by_its_flank, side.gap - model.margin_across, gap_across)
    clear_along = abs(met.along) > met.reach_along - caution * model.margin_along
    order = jnp.where(order == 0, clear_along * jnp.sign(met.along), order)
    order = jnp.where(yields, 1.0, order) * (gap_across < 0)
    forward = jnp.where(order == 0, jnp.where(met.along > 0, 1.0, -1.0), order)
    gap_along = (forward * met.along - met.reach_along) / ALONG_SCALE
    corner = (gap_along > 0) & (gap_across > 0)
    in_line = (order != 0) | (gap_along > gap_across)
    along = forward * jnp.where(corner, gap_along / ALONG_SCALE, in_line)
    across = jnp.where(aside > 0, 1.0, -1.0) * jnp.where(corner, gap_across, ~in_line)
    # Where the road is too narrow to get by, only being earlier or later helps.
    to_the_left, to_the_right = bend_room(scene, frame)
    room_aside = jnp.where(
        aside > 0, offset - frame.right - to_the_right, frame.left - to_the_left - offset
    )
    spare = jnp.maximum(room_aside - scene.vehicle.width / 2 - EDGE_MARGIN, 0)
    stays_ahead = met.along > _SOON * (speed - track.speed * met.cos)
    is_squeezed = ~in_line & (spare < -gap_across)
    along = jnp.where(is_squeezed, jnp.where(stays_ahead, _SLANT, -_SLANT), along)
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
    margin += ahead * (met.stopping + room)
    limit = along * met.along + across * met.across - other - (ego + margin)
    clearance = jnp.where(corner, gap_along + gap_across, jnp.where(in_line, gap_along, gap_across))
    plane = along, across, ahead * caution * model.headway, limit
    flush = side.across * offset + side.across**2 * swing + gap_across
    by_its_flank &= ~in_line & ~is_squeezed
    planes: Any = zip((side.along, side.across, 0.0, flush), plane, strict=True)
    return order, (clearance, tuple(jnp.where(by_its_flank, a, b) for a, b in planes))
