"""Why a plan is as it is: what each branch stands for, and what constrains each node.

A constraint holds the plan back if its multiplier is well above zero, since that is what the cost
would fall by if the constraint gave way by one unit. Nothing here changes a plan.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from rakempc.mpc.branch.topology import Topology
from rakempc.mpc.plan.clearance import Context
from rakempc.mpc.plan.interface import Nodes
from rakempc.mpc.settings import MODES
from rakempc.solvers import Solution
from rakempc.solvers.backends.passes import each

# Our terms' rows, in their order. The collision constraints come after the first three.
CAUSES = (
    "left edge",
    "right edge",
    "speed to hold",
    "comfortable acceleration",
    "comfortable turning",
    "grip",
    "hardest acceleration",
)
NOTHING = -1
_BEFORE_WALLS = 3
_FELT = 0.5  # a multiplier, for each second and unit of probability. The barrier leaves less
_MORE_LIKELY = 0.01


class Reasons(NamedTuple):
    """A road user's mode is coded as `MODES * slot + mode`."""

    subject: Array  # (nodes,) at a branch's first node, the mode that it stands for, or NOTHING
    cause: Array  # (nodes,) an index into CAUSES, or their number plus a mode, or NOTHING
    room: Array  # before a stop line, or a junction at which it gives way


def reasons_for(topology: Topology, context: Context, nodes: Nodes, solution: Solution) -> Reasons:
    slots = len(context.futures.by_slot)
    modes = context.modes.spread(jnp.broadcast_to(np.arange(MODES), (slots, MODES)))
    codes = 1.0 * (MODES * np.arange(slots)[:, None] + modes).ravel()
    walls = slice(_BEFORE_WALLS, _BEFORE_WALLS + topology.layout.walls)

    def cause(multipliers: Array, tracks: Array, scale: Array) -> Array:
        found, most = jnp.float64(NOTHING), _FELT * scale
        others = [*range(walls.start), *range(walls.stop, walls.stop + len(CAUSES) - walls.start)]
        for k, row in enumerate(others):
            found = jnp.where(multipliers[row] > most, k, found)
            most = jnp.maximum(most, multipliers[row])
        most = _FELT * scale  # a road user is named before any other cause
        for multiplier, track in zip(multipliers[walls], tracks, strict=True):
            found = jnp.where(multiplier > most, len(CAUSES) + codes[track.astype(np.int32)], found)
            most = jnp.maximum(most, multiplier)
        return found

    rows = solution.multipliers.node_constraints, nodes.walls.track, nodes.probability * nodes.dt
    subjects = _of_teeth if topology.layout.teeth else _of_forks
    heads, found = subjects(topology, nodes, codes)
    place = np.full(topology.tree.size, len(heads))
    place[heads] = np.arange(len(heads))
    return Reasons(
        jnp.append(found, NOTHING)[place], each(cause, *rows), 1.0 * jnp.asarray(nodes.room)
    )


def _of_teeth(topology: Topology, nodes: Nodes, codes: Array) -> tuple[np.ndarray, Array]:
    """Each stands for the onset with most at stake."""
    found = codes[jnp.maximum(nodes.leaders, 0)]
    return topology.tooth_nodes[:, 0], jnp.where(nodes.leaders < 0, NOTHING, found)


def _of_forks(topology: Topology, nodes: Nodes, codes: Array) -> tuple[np.ndarray, Array]:
    """Each child of a fork stands for the future that it makes likelier by most."""
    tree = topology.tree
    heads = np.array([k for own in tree.children if len(own) > 1 for k in own], np.int32)
    if not len(heads):
        return heads, jnp.zeros(0)

    def subject(own: Array, above: Array) -> Array:
        gain = (own - above).ravel()
        return jnp.where(gain[gain.argmax()] > _MORE_LIKELY, codes[gain.argmax()], NOTHING)

    return heads, each(subject, nodes.weights[heads], nodes.weights[tree.parents[heads]])
