"""Keeps XLA from recomputing sines and cosines.

XLA rates them as cheap and repeats them in every entry of a Jacobian that uses them, although on
a CPU each is a scalar library call.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import jaxpr_as_fun

from rakempc.solvers.blocks import materialized


@jax.custom_jvp
def sin(angle: Array) -> Array:
    return materialized(jnp.sin(angle))


@jax.custom_jvp
def cos(angle: Array) -> Array:
    return materialized(jnp.cos(angle))


sin.defjvps(lambda tangent, _, angle: tangent * cos(angle))
cos.defjvps(lambda tangent, _, angle: -tangent * sin(angle))


def computing_once(function: Callable[..., Array], *example: Any) -> Callable[..., Array]:
    """`function`, traced once at `example`, with this module's sine and cosine in place of JAX's."""
    traced = jax.make_jaxpr(function)(*example)

    def replaced(equation: Any) -> Any:
        ours = {"sin": sin, "cos": cos}.get(equation.primitive.name)
        if ours is None:
            return equation
        operand = equation.invars[0].aval
        (call,) = jax.make_jaxpr(ours)(jax.ShapeDtypeStruct(operand.shape, operand.dtype)).eqns
        return call.replace(invars=equation.invars, outvars=equation.outvars)

    flat = jaxpr_as_fun(
        traced.replace(jaxpr=traced.jaxpr.replace(eqns=[replaced(e) for e in traced.eqns]))
    )
    return lambda *arguments: flat(*jax.tree.leaves(arguments))[0]
