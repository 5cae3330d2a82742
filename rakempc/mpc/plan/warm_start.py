"""Turns the last step's solution into this step's guess."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rakempc.mpc.branch.topology import Topology
from rakempc.mpc.plan.driving import Driving, Stage
from rakempc.mpc.plan.scenarios import Scenarios
from rakempc.solvers import Solution
from rakempc.solvers.backends.passes import each, summed

# A branch starts from the coarse manoeuvre once that is better by this many metres of violation.
_WORTH_RESTARTING = 0.5


def shares(old_dt: Array, dt: Array, xp: Any = jnp) -> Array:
    """How far along its old step each stage lies, one environment step later."""
    drift = xp.concatenate([0 * dt[..., :1], (dt - old_dt).cumsum(-1)], -1)
    return xp.clip((dt[..., :1] + drift) / xp.concatenate([old_dt, old_dt[..., -1:]], -1), 0, 1)


def shifted(topology: Topology, solution: Solution, old_dt: Array, dt: Array) -> Solution:
    """Read each node off the path to its likeliest leaf, one environment step later.

    The multipliers stay. A surprise is always just ahead, so the same nodes' rows bind again.
    """
    tree, successor = topology.tree, topology.successor
    share = shares(old_dt, dt)[topology.stage, None]
    with_control = np.where(tree.is_leaf[successor], np.arange(tree.size), successor)

    def later(values: Array, towards: np.ndarray) -> Array:
        return values + share * (values[towards] - values)

    x = solution.x
    beyond = x + share * (x - x[tree.parent_or_self])
    return solution._replace(
        x=jnp.where(tree.is_leaf[:, None], beyond, later(x, successor)),
        u=later(solution.u, with_control),
    )


def with_teeth_shifted(
    topology: Topology, old: Solution, new: Solution, probability: Array, dt: Array
) -> tuple[Solution, Array]:
    """Each tooth of a comb starts from the `old` one whose moment has become its own, moved to
    where the `new` trunk is. Also gives the probabilities that go with its multipliers."""
    nodes, count = topology.tooth_nodes, topology.layout.teeth
    starts, teeth = topology.layout.tooth_stages[:, 0], np.arange(count + 1)
    ahead = jnp.rint(dt[0] / dt[1]).astype(np.int32)
    source = jnp.where(teeth < count, jnp.minimum(teeth + ahead, count - 1), teeth)
    trunk = np.arange(topology.layout.steps + 1)
    taken = jnp.append(trunk, jnp.asarray(nodes)[source])
    moved = new.x[starts] - old.x[jnp.asarray(starts)[source]]
    x = old.x[taken[len(trunk) :]] + moved[topology.branch[len(trunk) :] - 1]
    shifted = new._replace(
        x=jnp.concatenate([new.x[trunk], x]),
        u=jnp.concatenate([new.u[trunk], old.u[taken[len(trunk) :]]]),
        multipliers=jax.tree.map(lambda values: values[taken], old.multipliers),
    )
    return shifted, probability[taken]


def reweighted(guess: Solution, before: Array, probability: Array) -> Solution:
    """A node's multipliers grow with its probability, which on a tooth changes manifold."""
    scale = (probability / jnp.maximum(before, 1e-9))[:, None]
    return guess._replace(multipliers=jax.tree.map(lambda a: a * scale, guess.multipliers))


def repaired(topology: Topology, guess: Solution, scenarios: Scenarios, usable: Array) -> Solution:
    """Where the old plan is on the wrong side of the new walls, start from the coarse manoeuvre."""
    states, controls = scenarios.anchor
    member = topology.branch[:, None] == np.arange(topology.branch.max() + 1)

    def compare(params: Stage, probability: Array, member: Array, *both: Array) -> Any:
        weight = jnp.stack(Driving().penalty(params)) / params.road_penalty
        old, coarse = (
            weight @ jnp.maximum(jnp.stack(Driving().constraint(x, params)), 0) for x in both
        )
        return summed((member * probability * (old - coarse), member * probability))

    ours, n = scenarios.params.terms[0].data, states.shape[1]
    excess, mass = each(compare, ours, scenarios.probability, member, guess.x, states)
    worse = excess > _WORTH_RESTARTING * mass / topology.tree.height
    restart = (~usable | worse)[topology.branch, None]
    return guess._replace(
        x=jnp.c_[jnp.where(restart, states, guess.x[:, :n]), guess.x[:, n:]],
        u=jnp.c_[jnp.where(restart, controls, guess.u[:, :2]), guess.u[:, 2:]],
        multipliers=jax.tree.map(lambda values: jnp.where(restart, 0, values), guess.multipliers),
    )
