"""What a branching rule is given, and what it returns."""

from collections.abc import Mapping
from typing import NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np

from rakempc.envs.scene import Array, Scene
from rakempc.mpc.branch.topology import Topology
from rakempc.mpc.parts import PartError, require_shape
from rakempc.mpc.predict.interface import Futures
from rakempc.mpc.predict.modes import Modes
from rakempc.mpc.settings import Model, TreeShape
from rakempc.solvers import Tree

LEAST_PROBABILITY = 2e-3  # keeps a branch with no future left in it well posed


class Prospects(NamedTuple):
    """The tree that is to be filled, and what is at stake in each future."""

    topology: Topology
    depth: int  # `tree.depth`
    modes: Modes
    cost: Array  # (manoeuvres,) of each coarse manoeuvre, on an empty road
    danger: Array  # (slots, futures, manoeuvres) what it costs more if that future comes true
    dt: Array  # (steps,)
    model: Model


class Branching(NamedTuple):
    probability: Array  # (nodes,) of reaching each node: a node's children share its own
    weights: Array  # (slots, futures, nodes) the probability of each future, given the node
    # (slots, futures) those that count up to the horizon, beyond `guard_time`. By default all.
    lasting: Array = None
    times: Array = None  # (levels,) when our tree should branch from the next replan on

    @staticmethod
    def by_scenario(topology: Topology, futures: Futures, scenario: Array) -> "Branching":
        """Puts each joint future into the `scenario` of that number, counting the tree's leaves."""
        if not futures.is_joint:
            raise PartError("it needs joint futures, but the predictor gives each slot its own")
        require_shape("scenario", scenario, "(futures,)", futures.probability.shape)
        passes = jnp.asarray(topology.passes, float)
        chosen = scenario[:, None] == np.arange(len(passes))[None]
        held = chosen * futures.probability[:, None]
        mass = jnp.maximum(held.sum(0), LEAST_PROBABILITY)
        # A number that is no scenario's loses its future, and the root's probability shows it.
        reached = mass @ passes * (held.sum() / mass.sum())
        weights = held @ passes / (mass @ passes)[None]
        slots = len(futures.tracks.x)
        return Branching(reached, jnp.broadcast_to(weights, (slots, *weights.shape)))


class BranchingRule(Protocol):
    """In JAX, for one episode.

    An optional `tree(shape: TreeShape) -> Tree` says when it branches, and into how many. Every
    leaf lies `shape.steps` deep, and nodes 0 to `shape.steps` are the first scenario. That should
    get the likeliest futures, because it is the one followed when a solve fails.
    """

    def branch(self, scene: Scene, futures: Futures, prospects: Prospects) -> Branching: ...


def fanned(shape: TreeShape, children: Mapping[float, int]) -> Tree:
    """The tree in which, at each of some times in seconds, every branch parts into so many."""
    fans: dict[int, int] = {}
    for time, count in children.items():
        if not (0 < time <= shape.horizon and count >= 1):
            raise PartError(
                f"expected times above 0 and up to tree.horizon={shape.horizon:g}, each with at "
                f"least one child, got {count} at {time:g}"
            )
        stage = max(round(time * shape.steps / shape.horizon), 1)
        fans[stage] = fans.get(stage, 1) * count
    parents, pending = list[int](), [(-1, 0)]
    while pending and len(parents) <= shape.max_nodes:
        parent, stage = pending.pop()
        parents.append(parent)
        if stage < shape.steps:
            pending += [(len(parents) - 1, stage + 1)] * fans.get(stage + 1, 1)
    if pending:
        raise PartError(f"the tree has more nodes than tree.max_nodes={shape.max_nodes}")
    return Tree(parents)
