"""Our branching rule: each level of the tree reveals the mode of the next most relevant user."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rakempc.envs.scene import USER_SLOTS, Scene
from rakempc.mpc.branch.interface import LEAST_PROBABILITY, Branching, Prospects
from rakempc.mpc.branch.topology import Topology
from rakempc.mpc.predict.interface import Futures
from rakempc.mpc.predict.modes import Modes
from rakempc.mpc.settings import MODES
from rakempc.mpc.slots import duty_of_care
from rakempc.solvers.backends.passes import each


class MostRelevant:
    def branch(self, scene: Scene, futures: Futures, prospects: Prospects) -> Branching:
        topology, modes = prospects.topology, prospects.modes
        odds = modes.probability
        relevance = duty_of_care(scene) * (1e-6 + _relevance(prospects, futures.by_slot))
        foremost = lax.top_k(relevance, prospects.depth)[1]
        is_foremost = (foremost[:, None] == np.arange(USER_SLOTS)[None]).any(0)
        is_likely = odds >= prospects.likely_share * odds.max(1)[:, None]
        lasting = modes.spread(is_foremost[:, None] | is_likely)
        if futures.is_joint:
            scenario = _scenarios(topology, modes, foremost)
            return Branching.by_scenario(topology, futures, scenario)._replace(lasting=lasting)
        probability, given = _condition(topology, odds, foremost)
        if modes.index is not None:
            share = futures.probability / jnp.maximum(modes.spread(odds), 1e-12)
            given = modes.spread(given) * share[..., None]
        return Branching(probability, given, lasting)


def _relevance(prospects: Prospects, probability: Array) -> Array:
    """How much knowing a user's future would change the danger of the attractive manoeuvres."""
    appeal = 1 / (1 + (prospects.cost - prospects.cost.min()) / 20)

    def of_user(danger: Array, probability: Array) -> Array:
        surprise = abs(danger - (probability @ danger)[None])
        return probability @ (surprise @ appeal)

    return each(of_user, prospects.danger, probability)


def _ranks(odds: Array) -> Array:
    """(slots, MODES) from the likeliest down."""
    index = np.arange(MODES)
    likelier = odds[:, :, None] - odds[:, None] + 1e-12 * (index[None] - index[:, None])[None]
    return (likelier > 0).sum(1)


def _condition(topology: Topology, odds: Array, users: Array) -> tuple[Array, Array]:
    """Each node's probability, and the modes' probabilities there as (slots, MODES, nodes)."""
    rank, reached = _ranks(odds), jnp.ones(topology.tree.size)
    given = odds[..., None] * reached[None, None]
    for user, possible in zip(users, topology.possible, strict=False):
        allowed = jnp.asarray(possible, float)[rank[user]]
        own = odds[user][:, None]
        floored = jnp.maximum(own, LEAST_PROBABILITY)
        share = (allowed * floored).sum(0) / floored.sum()
        reached *= share
        given = lax.dynamic_update_index_in_dim(given, allowed * own / share[None], user, 0)
    return reached, given


def _scenarios(topology: Topology, modes: Modes, users: Array) -> Array:
    """For each joint future, the leaf that allows all that it reveals."""
    rank, leaves = modes.spread(_ranks(modes.probability)), topology.tree.is_leaf
    fits = jnp.ones((rank.shape[1], leaves.sum()), bool)
    for user, possible in zip(users, topology.possible, strict=False):
        fits &= jnp.asarray(possible[:, leaves])[rank[user]]
    return fits.argmax(1)
