"""One tooth of a comb: what it stands for, its coarse manoeuvre, and its nodes."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rakempc.envs.scene import Kind, Scene
from rakempc.mpc.branch import teeth
from rakempc.mpc.frames import Frame
from rakempc.mpc.plan import manoeuvres
from rakempc.mpc.plan.clearance import Context, Obstacle, encounter
from rakempc.mpc.plan.manoeuvres import Anchor, Candidates
from rakempc.mpc.plan.motions import DODGES, LANES, SECOND_PHASE, Start
from rakempc.mpc.plan.walls import Walls, build_walls
from rakempc.mpc.predict.interface import Futures, Tracks
from rakempc.mpc.predict.onsets import Departures, edge_room
from rakempc.mpc.slots import by_track, duty_of_care

ASKING_TIME = 1.0  # seconds of edging that the last tooth stands for
_UNLIKELY = 1e-3  # a hazard over a step that is not worth a search
_TRAPPED = 10.0  # the danger that its best manoeuvre must leave
_REACTING = 1.0  # seconds for which a lower speed at its start still gains the tooth room
_ASIDE = 1.0  # metres from the lane's centre, beyond which a manoeuvre has left it
_IN_LANE = np.flatnonzero((LANES == 0) & (abs(DODGES) <= 1))


class Trunk(NamedTuple):
    """What all teeth share."""

    anchor: Anchor
    time: Array  # of each stage
    lasting: Array  # (tracks,) those that it plans for up to the horizon
    departures: Departures
    walls: int  # at each node


class Tooth(NamedTuple):
    """The first six are fields of Nodes."""

    road: Frame
    coarse: Array
    distance: Array
    users: Tracks
    weights: Array
    walls: Walls
    lane: Array
    mass: Array  # the hazard over its step. Zero if it has nothing to stand for
    excess: Array
    edge: Array  # how far to the left the trunk should edge for it
    pace: Array  # of the road user with most at stake, along the road
    leader: Array  # its track, or -1


def tooth(
    scene: Scene,
    context: Context,
    trunk: Trunk,
    stages: Array,
    dt: Array,
    start: Start,
    mass: Array,
    is_welcome: Array,
) -> Tooth:
    """`mass` is each track's hazard over the step before it. One that `is_welcome` stands for a
    driver who gives way, and any other for a danger."""
    model, odds, lasting = context.model, context.futures.by_slot, trunk.lasting
    duty, time = by_track(duty_of_care(scene, model), len(mass)), trunk.time[stages[0]]
    is_wanted, age = lasting | (mass > _UNLIKELY), trunk.time[stages] - time + model.notice_time
    tracks = trunk.departures.at(scene, stages - 1, age, begins=~lasting, only=is_wanted)

    def seen_from(first: int) -> Context:
        later = Tracks(*(field[:, first:].reshape(*odds.shape, -1) for field in tracks))
        return context._replace(dt=dt[first:], futures=Futures(later, odds))

    # Nothing that the tooth does can move its first node.
    shares = np.tile(SECOND_PHASE, (len(dt) - 1, 1))
    options = manoeuvres.search(scene, seen_from(1), start, shares, only=is_wanted)
    danger = (duty[:, None, None] * options.danger).reshape(*odds.shape, -1)
    gravity = 1 + model.conviction * context.modes.spread(context.modes.probability) ** 2
    common = gravity * odds * lasting.reshape(odds.shape)
    usual, certain = (common[..., None] * danger).sum(1), (1 + model.conviction) * danger
    held = teeth.hold(options.cost.ravel(), certain, usual, mass, is_welcome)
    user, of_leader = held.leader // odds.shape[1], danger.reshape(len(mass), -1)[held.leader]

    # A tooth that can neither stop nor get by stays behind, if the trunk can still make room for
    # that. Left to pass, it would give the solver no reason to slow the trunk at all.
    braked = (options.cost.ravel() + usual.sum(0) + of_leader).reshape(options.cost.shape)[:, 0]
    stop_way = jnp.asarray(_IN_LANE)[braked[_IN_LANE].argmin()]
    leader = Tracks(*(field[held.leader] for field in tracks))
    overrun = _overrun(scene, context, options, stop_way, leader, user)
    can_make_room = overrun < model.hedge_braking * time * (time / 2 + _REACTING)
    is_seen_on_foot = (scene.users.kind[user] == Kind.PEDESTRIAN) & (scene.users.id[user] >= 0)
    # A slower ego would stop for many pedestrians that it could have passed.
    deep = model.pedestrian_trap * model.pedestrian_share * context.weights.collision
    trapped = jnp.maximum(is_seen_on_foot * deep, _TRAPPED)
    yields = ~is_welcome & (of_leader[held.manoeuvre] > trapped) & can_make_room
    way, profile = jnp.divmod(held.manoeuvre, len(SECOND_PHASE))
    way, profile = jnp.where(yields, stop_way, way), jnp.where(yields, 0, profile)
    distance = options.distance[:, profile]
    own = distance, options.speed[:, profile], *options.across(way, distance)

    edge, share = _edging(scene, context, trunk.anchor, start, own[2][-1], held.stake)
    total = held.mass.sum() * jnp.where(is_welcome, share, 1)
    is_idle = total <= teeth.LEAST_CHANCE  # then it follows the trunk
    path = [jnp.where(is_idle, a[stages, 0], b) for a, b in zip(trunk.anchor[:4], own, strict=True)]
    given = ~is_idle * held.mass.reshape(odds.shape) / jnp.maximum(held.mass.sum(), 1e-9)
    weights = duty * (model.tooth_share * given + common * (1 - given.sum(1))[:, None]).ravel()
    behind = yields & (given.ravel() > 0) & (np.arange(len(mass)) // odds.shape[1] == user)

    (distance, speed, offset, slope), nodes = path, np.arange(len(dt))
    frames, by_node = context.road.at(distance), jnp.broadcast_to(weights, (len(dt), len(mass)))
    # As a tree of one branch, whose root is not read.
    rooted = jax.tree.map(lambda field: field[np.append(0, nodes), None], (path, frames))
    branch = Anchor._make([*rooted[0], *trunk.anchor[4:]]), rooted[1], seen_from(0)
    going_on = Tracks(*(field[user, stages[0] - 1] for field in trunk.departures.usual))
    return Tooth(
        frames,
        jnp.stack([*frames.world(offset), frames.heading + slope, speed], axis=1),
        distance,
        Tracks(*(field.T for field in tracks)),
        by_node,
        build_walls(scene, (0 * nodes, nodes), trunk.walls, *branch, by_node.T, behind),
        options.lane[way],
        ~is_idle * total,
        held.excess,
        is_welcome * edge,
        going_on.speed * (going_on.cos * frames.cos[0] + going_on.sin * frames.sin[0]),
        jnp.where(is_idle, -1, held.leader),
    )


def _overrun(
    scene: Scene, context: Context, options: Candidates, way: Array, track: Tracks, user: Array
) -> Array:
    """How many metres too far the hardest braking on that way runs, to stay behind the track."""
    distance, speed, size = options.distance[:, 0], options.speed[:, 0], scene.users.size[user]
    zero, frames = jnp.zeros(()), context.road.at(distance)
    obstacle = Obstacle(size[0], size[1], zero)
    met = encounter(scene, obstacle, frames, speed, track, zero, zero > 0, context.model)
    is_in_line = abs(met.across - options.across(way, distance)[0]) < met.reach_across
    return (is_in_line * (met.reach_along - met.along)).max()


def _edging(
    scene: Scene, context: Context, trunk: Anchor, start: Start, end: Array, stake: Array
) -> tuple[Array, Array]:
    """How far the trunk edges towards where the tooth would `end`, and that as a share of the most.

    The hazard of being let in, and so the saving, grows with the offset. Its cost grows with the
    square.
    """
    most, towards = edge_room(scene, context.road, context.model), end - trunk.lane
    may_ask = (abs(towards) > _ASIDE) & (abs(trunk.offset[-1, 0] - trunk.lane) < _ASIDE)
    may_ask &= abs(start.offset - trunk.lane) < context.road.lane_width / 2
    best = stake / ASKING_TIME / (2 * context.weights.offset * most + 1e-9)
    edge = may_ask * jnp.minimum(best, most)
    return jnp.sign(towards) * edge, edge / most
