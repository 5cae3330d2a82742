"""Rewrites a user's function of one node into the form whose derivatives XLA runs fastest.

XLA rates sines and cosines as cheap and repeats them in every entry of a Jacobian, although on a
CPU each is a scalar library call. And the derivative of `x[k]` is a padded vector, which stops a
kernel from vectorizing. Neither change alters a value.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import jaxpr_as_fun

from rakempc.solvers.fusion import materialized


@jax.custom_jvp
def sin(angle: Array) -> Array:
    return materialized(jnp.sin(angle))


@jax.custom_jvp
def cos(angle: Array) -> Array:
    return materialized(jnp.cos(angle))


sin.defjvps(lambda tangent, _, angle: tangent * cos(angle))
cos.defjvps(lambda tangent, _, angle: -tangent * sin(angle))


def rewritten(
    function: Callable[..., Array], vectors: Sequence[Any], params: Any
) -> Callable[..., Array]:
    """Trace `function(*vectors, params)` once. The result takes vectors as lists of scalars."""
    scalars = [[jax.ShapeDtypeStruct((), v.dtype)] * v.shape[0] for v in vectors]
    traced = jax.make_jaxpr(lambda vectors, _, params: function(*vectors, params))(
        vectors, scalars, params
    )
    inputs = iter(traced.jaxpr.invars[len(vectors) :])
    entries = {
        id(v): [next(inputs) for _ in s] for v, s in zip(traced.jaxpr.invars, scalars, strict=False)
    }

    def replaced(equation: Any) -> list[Any]:
        name, results = equation.primitive.name, equation.outvars
        if name in ("sin", "cos"):
            return [_applying({"sin": sin, "cos": cos}[name], equation.invars[0], results[0])]
        parts = entries.get(id(equation.invars[0])) if equation.invars else None
        if parts and name == "slice" and results[0].aval.shape == (1,):
            return [
                _applying(
                    lambda a: a.reshape(1), parts[equation.params["start_indices"][0]], results[0]
                )
            ]
        if parts and name == "unstack":
            return [_applying(jnp.copy, *pair) for pair in zip(parts, results, strict=True)]
        return [equation]

    equations = [new for old in traced.eqns for new in replaced(old)]
    flat = jaxpr_as_fun(traced.replace(jaxpr=traced.jaxpr.replace(eqns=equations)))
    return lambda lists, params: flat(*map(jnp.stack, lists), *jax.tree.leaves((lists, params)))[0]


def _applying(function: Callable[[Array], Array], operand: Any, result: Any) -> Any:
    (equation,) = jax.make_jaxpr(function)(
        jax.ShapeDtypeStruct(operand.aval.shape, operand.aval.dtype)
    ).eqns
    return equation.replace(invars=[operand], outvars=[result])
