"""Chooses the road users to branch on, and what every track then counts for at every node."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rakempc.envs.scene import USER_SLOTS, Kind, Scene
from rakempc.mpc import manoeuvres
from rakempc.mpc.prediction import joint_sizes
from rakempc.mpc.settings import INTENTS
from rakempc.mpc.topology import Topology
from rakempc.solvers.backends.passes import each

_LEAST_PROBABILITY = 2e-3  # keeps a branch with no intent left in it well posed
_FOLLOWER_WEIGHT = 0.02  # a car behind in our lane has to keep its distance; we need not flee
_LIKELY = 0.4  # of the likeliest intent's probability


class Branching(NamedTuple):
    probability: Array  # (nodes,)
    track_weights: Array  # (tracks, nodes)
    lasting: Array  # (tracks,) guarded against up to the horizon, and not only in the short term


def branch(
    topology: Topology, depth: int, scene: Scene, options: manoeuvres.Candidates, odds: Array
) -> Branching:
    """`odds` are the probabilities of the intents. The `depth` most relevant users are revealed."""
    duty = _duty_of_care(scene)
    foremost = lax.top_k(_relevance(options, odds, duty), depth)[1]
    probability, given = _condition(topology, odds, foremost)
    is_foremost = (foremost[:, None] == np.arange(USER_SLOTS)[None]).any(0)
    lasting = (is_foremost[None] | (odds >= _LIKELY * odds.max(0, keepdims=True))).T.ravel()
    track_weights = (given * duty[None, :, None]).swapaxes(0, 1).reshape(USER_SLOTS * INTENTS, -1)
    return Branching(probability, track_weights, lasting)


def _duty_of_care(scene: Scene) -> Array:
    x, y, heading, _ = scene.users.state.T
    dx = x - scene.ego[0]
    dy = y - scene.ego[1]
    cos = jnp.cos(heading)
    sin = jnp.sin(heading)
    lengths, widths = joint_sizes(scene)
    behind = (cos * dx + sin * dy < -lengths / 2) & (abs(cos * dy - sin * dx) < 0.4 * widths)
    follows = behind & (jnp.cos(heading - scene.ego[2]) > 0.8) & (scene.users.kind == Kind.VEHICLE)
    return jnp.where(follows, _FOLLOWER_WEIGHT, 1.0) * (scene.users.kind != Kind.EMPTY)


def _relevance(options: manoeuvres.Candidates, probability: Array, duty: Array) -> Array:
    """How much knowing a user's intent would change the danger of the attractive manoeuvres."""
    appeal = 1 / (1 + (options.cost - options.cost.min()) / 20).ravel()

    def of_user(danger: Array, probability: Array) -> Array:
        surprise = abs(danger - (probability @ danger)[None])
        return probability @ (surprise @ appeal)

    danger = options.danger.reshape(USER_SLOTS, INTENTS, -1)
    return duty * (1e-6 + each(of_user, danger, probability.T))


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
        allowed = jnp.asarray(possible, float)[rank[:, user]]
        own = probability[:, user, None]
        floored = jnp.maximum(own, _LEAST_PROBABILITY)
        share = (allowed * floored).sum(0) / floored.sum()
        reached *= share
        given = lax.dynamic_update_index_in_dim(given, allowed * own / share[None], user, 1)
    return reached, given
