"""What a solved plan, or a part of it, costs."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from rakempc.mpc.branch.topology import Topology
from rakempc.mpc.plan.problem import Params
from rakempc.mpc.plan.scenarios import Scenarios
from rakempc.solvers import Problem, Solution
from rakempc.solvers.backends.passes import each

# The solver's penalties price a graze by its depth. Between two plans it must count as a crash.
_SURCHARGE = 5.0


def expected_cost(
    topology: Topology, problem: Problem, scenarios: Scenarios, solution: Solution
) -> Array:
    """A tooth that ends before the horizon goes on as the trunk does."""
    tree, stage, probability = topology.tree, topology.stage, scenarios.probability
    cost, penalty = _costs(problem, scenarios, solution)
    leaves, is_trunk = np.flatnonzero(tree.is_leaf), topology.branch == 0
    has_ended = is_trunk[:, None] & (stage[:, None] > stage[leaves][None])
    weight = probability + has_ended.astype(float) @ probability[leaves]
    return weight @ (cost + _SURCHARGE * penalty)


def exposure(
    topology: Topology, problem: Problem, scenarios: Scenarios, solution: Solution, dt: Array
) -> Array:
    """(teeth,) what a second at each of a comb's teeth costs: its hazard, times its cost over the
    trunk's in the same time."""
    count, probability, stage = topology.layout.teeth, scenarios.probability, topology.stage
    stages = topology.layout.tooth_stages[:count]
    on_trunk = (topology.branch == 0) & (stage > stages[:, :1]) & (stage <= stages[:, -1:])
    on_tooth = (topology.branch == np.arange(1, count + 1)[:, None]) & (stage > stages[:, :1])
    cost, penalty = _costs(problem, scenarios, solution)
    excess = (1.0 * on_tooth - on_trunk) @ (cost + penalty)
    hazard = probability[topology.tooth_nodes[:count, 0]] / probability[:count] / dt[:count]
    return jnp.nan_to_num(hazard * excess)


def _costs(problem: Problem, scenarios: Scenarios, solution: Solution) -> tuple[Array, Array]:
    """Of each node's state, and the penalties there."""
    assert problem.node_cost
    node_cost, states = problem.node_cost, scenarios.start.size

    def at_node(x: Array, params: Params) -> tuple[Array, Array]:
        penalty = jnp.zeros(())
        for soft in problem.node_constraints:
            if callable(soft.penalty):
                violation = jnp.maximum(jnp.asarray(soft.function(x, params)), 0)
                penalty += (jnp.asarray(soft.penalty(params)) * violation).sum()
        return node_cost(x, params), penalty

    return each(at_node, solution.x[:, :states], scenarios.params)
