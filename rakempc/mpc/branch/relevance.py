"""Our branching rule: each level of the tree reveals the mode of the next most relevant user."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rakempc.envs.scene import Scene
from rakempc.mpc.branch.interface import LEAST_PROBABILITY, Branching, Prospects
from rakempc.mpc.branch.timing import told_after
from rakempc.mpc.branch.topology import Topology
from rakempc.mpc.predict.interface import Futures, Tracks
from rakempc.mpc.predict.modes import Modes
from rakempc.mpc.settings import MODES
from rakempc.mpc.slots import duty_of_care, faded
from rakempc.solvers.backends.passes import each

_AT_STAKE = 1e-3


class MostRelevant:
    def branch(self, scene: Scene, futures: Futures, prospects: Prospects) -> Branching:
        topology, modes = prospects.topology, prospects.modes
        odds = modes.probability
        stakes = _stakes(prospects, futures.by_slot)
        relevance = duty_of_care(scene, prospects.model) * (1e-6 + stakes.sum(1))
        foremost = lax.top_k(relevance, min(prospects.depth, len(odds)))[1]
        levels = foremost[: len(topology.layout.branch_stages)]
        times = [_time_to_tell(scene, futures, prospects, stakes, user) for user in levels]
        is_foremost = (foremost[:, None] == np.arange(len(odds))[None]).any(0)
        is_likely = odds >= prospects.model.likely_share * odds.max(1)[:, None]
        lasting = modes.spread(is_foremost[:, None] | is_likely)
        # To hedge now against the far end of an unlikely future costs ground and gains no safety.
        late = jnp.append(0, jnp.cumsum(prospects.dt)) - prospects.model.branch_reach
        kept = faded(late, prospects.model)[topology.stage]
        stays = is_likely | ~is_foremost[:, None]
        if futures.is_joint:
            scenario = _scenarios(topology, modes, foremost)
            probability, given, *_ = Branching.by_scenario(topology, futures, scenario)
            given *= jnp.where(modes.spread(stays)[..., None], 1, kept[None, None])
        else:
            probability, given = _condition(topology, odds, foremost, stays, kept)
            if modes.index is not None:
                share = futures.probability / jnp.maximum(modes.spread(odds), 1e-12)
                given = modes.spread(given) * share[..., None]
        return Branching(probability, given, lasting, times)


def _stakes(prospects: Prospects, probability: Array) -> Array:
    """(slots, futures) how much each, in place of the likeliest, would change the danger of the
    attractive manoeuvres."""
    appeal = 1 / (1 + (prospects.cost - prospects.cost.min()) / 20)

    def of_user(danger: Array, probability: Array) -> Array:
        surprise = abs(danger - danger[probability.argmax()][None])
        return probability * (surprise @ appeal)

    return each(of_user, prospects.danger, probability)


def _time_to_tell(
    scene: Scene, futures: Futures, prospects: Prospects, stakes: Array, user: Array
) -> Array:
    """The mean over the futures that would be a surprise, by their stakes. NaN without any."""
    odds, model = prospects.modes.spread(prospects.modes.probability)[user], prospects.model
    tracks = Tracks(*(field[user] for field in futures.tracks))
    # Not `odds.max()`, which a GPU's compiler takes for part of a softmax and gives a kernel.
    weights = jnp.where(odds < odds[odds.argmax()], stakes[user], 0)
    told = weights @ told_after(tracks, odds, prospects.dt, scene.vehicle.dt, model) / weights.sum()
    return jnp.where(weights.sum() > _AT_STAKE, told + model.reaction_time, jnp.nan)


def _ranks(odds: Array) -> Array:
    """(slots, MODES) from the likeliest down."""
    index = np.arange(MODES)
    likelier = odds[:, :, None] - odds[:, None] + 1e-12 * (index[None] - index[:, None])[None]
    return (likelier > 0).sum(1)


def _condition(
    topology: Topology, odds: Array, users: Array, stays: Array, kept: Array
) -> tuple[Array, Array]:
    """Each node's probability, and the modes' probabilities there as (slots, MODES, nodes). Of a
    mode that does not stay, a node has only the share that is `kept`."""
    ranks, levels = _ranks(odds), users[: len(topology.possible)]

    def at_node(by_level: Array, kept: Array) -> tuple[Array, Array]:
        reached, given = jnp.ones(()), odds
        for user, possible in zip(levels, by_level, strict=True):
            allowed = (ranks[user][:, None] == np.arange(MODES)[None]).astype(float) @ possible
            floored = jnp.maximum(odds[user], LEAST_PROBABILITY)
            share = allowed @ floored / floored.sum()
            is_user = (user == np.arange(len(odds)))[:, None]
            reached, given = (
                reached * share,
                jnp.where(is_user, allowed * odds[user] / share, given),
            )
        return reached, given * jnp.where(stays, 1, kept)

    reached, given = each(at_node, np.moveaxis(topology.possible, -1, 0).astype(float), kept)
    return reached, jnp.moveaxis(given, 0, -1)


def _scenarios(topology: Topology, modes: Modes, users: Array) -> Array:
    """For each joint future, the leaf that allows all that it reveals."""
    rank, leaves = modes.spread(_ranks(modes.probability)), topology.tree.is_leaf
    fits = jnp.ones((rank.shape[1], leaves.sum()), bool)
    for user, possible in zip(users, topology.possible, strict=False):
        fits &= jnp.asarray(possible[:, leaves])[rank[user]]
    return fits.argmax(1)
