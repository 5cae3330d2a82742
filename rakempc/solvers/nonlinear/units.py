"""A change of units, and a problem, a guess and a solution under it.

The interior point method compares states, controls and constraints with each other and with one.
So it works in units in which all of them are about that size.
"""

import copy
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from rakempc.solvers.backends.passes import each
from rakempc.solvers.nonlinear.instance import NEGLIGIBLE_PENALTY, Box, Instance, Node
from rakempc.solvers.nonlinear.solution import Multipliers, Solution

Function = Callable[..., Array]


class Units(NamedTuple):
    """What one of ours is in the user's. All are powers of two, so converting rounds nothing."""

    x: Array
    u: Array
    node_constraints: Array
    edge_constraints: Array
    cost: Array

    @staticmethod
    def ones(instance: Instance) -> "Units":
        _, node_rows, _, edge_rows = map(len, instance.split(instance.soft))
        shapes = len(instance.x0), instance.problem.control_size, node_rows, edge_rows, ()
        return Units(*(jnp.ones(shape, instance.x0.dtype) for shape in shapes))

    @property
    def inverse(self) -> "Units":
        return Units(*(1 / unit for unit in self))

    def of_rows(self, instance: Instance) -> Array:
        states, controls = self.x[instance.state_sides.entry], self.u[instance.control_sides.entry]
        return jnp.concatenate([states, self.node_constraints, controls, self.edge_constraints])


def rescaled(plain: Instance, units: Units) -> Instance:
    instance, per, rows = copy.copy(plain), units.inverse, units.of_rows(plain)

    def of_state(function: Function, factor: Array) -> Function:
        return lambda x, p: factor * function(x * units.x, p)

    def of_both(function: Function, factor: Array) -> Function:
        return lambda x, u, p: factor * function(x * units.x, u * units.u, p)

    def at_node(
        state_box: Box, control_box: Box, active: Array, penalty: Array
    ) -> tuple[Box, Box, Array, Array]:
        penalty = penalty * (rows * per.cost)
        return (
            Box(*(side * per.x for side in state_box)),
            Box(*(side * per.u for side in control_box)),
            active & (~plain.soft | (penalty > NEGLIGIBLE_PENALTY)),
            penalty,
        )

    instance.x0 = plain.x0 * per.x
    instance.node_cost = of_state(plain.node_cost, per.cost)
    instance.node_constraints = of_state(plain.node_constraints, per.node_constraints)
    instance.control_cost = of_both(plain.control_cost, per.cost)
    instance.dynamics = of_both(plain.dynamics, per.x)
    instance.edge_constraints = of_both(plain.edge_constraints, per.edge_constraints)
    instance.nodes = Node(*plain.nodes[:-4], *each(at_node, *plain.nodes[-4:]))
    instance.units = units
    return instance


def converted(solution: Solution, units: Units) -> Solution:
    """From our units to the user's, or with `units.inverse` the other way. Not the residuals."""

    def at_node(x: Array, u: Array, multipliers: Multipliers) -> tuple[Array, Array, Multipliers]:
        prices = (
            m * (units.cost / unit)
            for m, unit in zip(multipliers, (units.x, *units[:4]), strict=True)
        )
        return x * units.x, u * units.u, Multipliers(*prices)

    x, u, multipliers = each(at_node, solution.x, solution.u, solution.multipliers)
    return solution._replace(
        x=x, u=u, multipliers=multipliers, objective=solution.objective * units.cost
    )
