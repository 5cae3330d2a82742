"""Turns the last step's solution into this step's guess."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rakempc.mpc import ocp
from rakempc.mpc.scenarios import Scenarios
from rakempc.mpc.topology import Topology
from rakempc.solvers import Multipliers, Solution
from rakempc.solvers.columns import nodes_last
from rakempc.solvers.fusion import total

# A branch starts from the coarse manoeuvre once that is better by this many metres of violation.
_WORTH_RESTARTING = 0.5


def shifted(topology: Topology, solution: Solution, dt: Array) -> Solution:
    """Read each node off the path to its likeliest leaf, one environment step later."""
    tree, successor = topology.tree, topology.successor
    share = jnp.where(topology.stage == 0, 1, jnp.minimum(dt[0] / dt[-1], 1))[:, None]
    with_control = np.where(tree.is_leaf[successor], np.arange(tree.size), successor)

    def later(values: Array, towards: np.ndarray = successor) -> Array:
        return values + share * (values[towards] - values)

    x, old = solution.x, solution.multipliers
    beyond = x + share * (x - x[tree.parent_or_self])
    return solution._replace(
        x=jnp.where(tree.is_leaf[:, None], beyond, later(x)),
        u=later(solution.u, with_control),
        multipliers=Multipliers(*map(later, old))._replace(
            control_bounds=later(old.control_bounds, with_control)
        ),
    )


def repaired(topology: Topology, guess: Solution, scenarios: Scenarios, usable: Array) -> Solution:
    """Where the old plan is on the wrong side of the new walls, start from the coarse manoeuvre."""
    states, controls = scenarios.anchor
    params = nodes_last(scenarios.params)
    weight = jnp.stack(ocp.penalties(params))

    def violation(x: Array) -> Array:
        rows = jnp.maximum(jnp.stack(ocp.limits(x.T, params, jnp)), 0)
        return total(weight * rows, 0) / params.road_penalty

    member = topology.branch == np.arange(topology.branch.max() + 1)[:, None]
    excess = scenarios.probability * (violation(guess.x) - violation(states))
    mass = total(member * scenarios.probability[None], 1) / topology.tree.height
    worse = total(member * excess[None], 1) > _WORTH_RESTARTING * mass
    restart = (~usable | worse)[topology.branch, None]
    return guess._replace(
        x=guess.x.at[:, :4].set(jnp.where(restart, states, guess.x[:, :4])),
        u=guess.u.at[:, :2].set(jnp.where(restart, controls, guess.u[:, :2])),
        multipliers=jax.tree.map(lambda values: jnp.where(restart, 0, values), guess.multipliers),
    )
