"""A function of the user's, in the form in which the solver evaluates and differentiates it.

The solver needs both modes of differentiation: a Hessian is forward over reverse, and a gradient
through the solution is reverse over that. A `while_loop` allows only forward mode, and a
`custom_vjp` only reverse mode. Such a function gets a derivative rule that forms its Jacobians in
the mode that it has. A product with a matrix is then available in both.
"""

from collections.abc import Callable
from contextlib import nullcontext
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import jaxprs_in_params

from rakempc.solvers.backends.as_written import as_written
from rakempc.solvers.backends.tracing import opened

Function = Callable[..., Array]


def prepared(
    function: Callable[..., Any] | None, dtype: Any, *like: Any, marks: bool = True
) -> Function:
    """It takes arguments of those shapes, and gives a vector of floats. No function is zero."""

    @jax.jit  # so that it is traced once
    def vector(*arguments: Any) -> Array:
        with as_written() if marks else nullcontext():
            return jnp.asarray(function(*arguments) if function else 0, dtype).ravel()

    primitives = _primitives(vector.trace(*like).jaxpr)
    if "custom_vjp_call" in primitives:
        return jax.jit(_by_jacobians(vector, jax.jacrev))
    return jax.jit(_by_jacobians(vector, jax.jacfwd)) if "while" in primitives else vector


def _primitives(jaxpr: Any) -> set[str]:
    found = set[str]()
    for equation in opened(jaxpr)[0].jaxpr.eqns:
        found.add(name := equation.primitive.name)
        if name != "custom_linear_solve":  # whose iterations are never differentiated
            found.update(*map(_primitives, jaxprs_in_params(equation.params)))
    return found


def _by_jacobians(function: Function, jacobian_of: Any) -> Function:
    def jvp(arguments: Any, tangents: Any) -> tuple[Array, Array]:
        (leaves, structure), value = jax.tree.flatten(arguments), wrapped(*arguments)

        def of_leaves(*leaves: Any) -> Array:
            return function(*jax.tree.unflatten(structure, leaves))

        terms = [
            jnp.tensordot(_by_jacobians(jacobian_of(of_leaves, k), jacobian_of)(*leaves), t, t.ndim)
            for k, t in enumerate(jax.tree.leaves(tangents))
            if type(t) is not SymbolicZero and t.dtype != jax.dtypes.float0
        ]
        return value, sum(terms, jnp.zeros_like(value))

    wrapped = jax.custom_jvp(function)
    wrapped.defjvp(jvp, symbolic_zeros=True)
    return wrapped
