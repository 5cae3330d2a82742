"""Whether a branching rule's answers can be used: its shapes at once, its values at every step."""

import jax.numpy as jnp
import numpy as np

from rakempc.envs.scene import Array, Kind, Scene
from rakempc.mpc.branch.interface import Branching
from rakempc.mpc.branch.topology import Layout, layout_of
from rakempc.mpc.parts import TOLERANCE, Part, PartError, require_shape, require_type
from rakempc.mpc.predict.interface import Futures
from rakempc.mpc.settings import TreeShape
from rakempc.solvers import Tree
from rakempc.solvers.backends.passes import each

_NEVER = 1e-6  # a node that is never reached still needs some cost to be well posed


def layout_for(rule: Part, shape: TreeShape) -> Layout:
    if not rule.has("tree"):
        return layout_of(shape)
    with rule.blamed("tree"):
        require_type(tree := rule.instance.tree(shape), Tree)
        steps = shape.steps
        if tree.size > shape.max_nodes:
            raise PartError(f"it has {tree.size} nodes, more than tree.max_nodes={shape.max_nodes}")
        if depths := set(tree.depth[tree.is_leaf].tolist()) - {steps}:
            raise PartError(f"a leaf lies {depths.pop()} deep, expected tree.steps={steps}")
        if (tree.parents[: steps + 1] != np.arange(-1, steps)).any():
            raise PartError(f"nodes 0 to {steps} must be one path from the root, in that order")
    several = np.flatnonzero(np.bincount(tree.depth) > 1)
    commit = int(several[0]) if len(several) else layout_of(shape).commit_stage
    parents = tuple(tree.parents.tolist())
    return Layout(steps, shape.depth, (), commit, 1, tree.size, shape.slots, parents, 0, shape.ways)


def require_shapes(branching: Branching, futures: Futures, tree: Tree) -> None:
    require_type(branching, Branching)
    lead = futures.by_slot.shape
    require_shape("probability", branching.probability, "(nodes,)", (tree.size,))
    require_shape("weights", branching.weights, "(slots, futures, nodes)", (*lead, tree.size))
    if branching.lasting is not None:
        require_shape("lasting", branching.lasting, "(slots, futures)", lead)


def vetted(branching: Branching, tree: Tree) -> tuple[Branching, Array]:
    """The branching as the plan needs it, and whether it is sound."""
    probability, weights = (jnp.asarray(array, float) for array in branching[:2])
    adds_up = (abs(probability @ tree.is_leaf.astype(float) - 1) < TOLERANCE) & (
        probability >= 0
    ).all()
    lasting = True if branching.lasting is None else jnp.asarray(branching.lasting, bool)
    mended = Branching(
        jnp.where(probability > 0, probability, _NEVER),
        weights,
        jnp.broadcast_to(lasting, weights.shape[:2]),
    )
    # Node by node first, or a CPU adds them all up in one chain.
    return mended, adds_up & jnp.isfinite(each(jnp.sum, jnp.moveaxis(weights, -1, 0)).sum())


def require_probabilities(scene: Scene, branching: Branching, tree: Tree) -> None:
    """For one episode's concrete values. NaN passes, as it only costs that step its plan."""
    probability, weights = map(np.asarray, branching[:2])
    if abs(probability[0] - 1) >= TOLERANCE:
        raise PartError(f"the root's probability is {probability[0]:g}, expected 1")
    below = np.bincount(tree.parents[1:], probability[1:], tree.size)
    for node in np.flatnonzero(~tree.is_leaf & (abs(below - probability) >= TOLERANCE))[:1]:
        raise PartError(
            f"the probabilities of node {node}'s children sum to {below[node]:g}, "
            f"expected its own {probability[node]:g}"
        )
    if min(probability.min(), weights.min()) < 0:
        raise PartError("a probability or a weight is negative")
    totals = weights[scene.users.kind != Kind.EMPTY].sum(1)
    # Less than one is a rule's way to drop futures, and a floored branch has a little more.
    if (totals > 1.05).any():
        raise PartError(f"a slot's weights at a node sum to {totals.max():g}, expected at most 1")
