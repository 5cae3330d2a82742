"""Runs the function of one node for many, with the nodes along the last axis of every array.

`vmap` would move that axis to the front, where nothing vectorizes, and hand each product of small
blocks to a library call that costs more than its arithmetic.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Literal

from rakempc.solvers.backends.tracing import Body, opened, scan_operands, split
from rakempc.solvers.backends.xla.fusion import materialized, total

_LARGEST_FUSED_PRODUCT = 16**3
_CALLS = {"jit": "jaxpr", "custom_jvp_call": "call_jaxpr", "custom_vjp_call": "call_jaxpr"}
_ELEMENTWISE = set(
    "abs add add_any and atan atan2 convert_element_type copy cos div eq exp expm1 ge gt "  # noqa: SIM905
    "integer_pow is_finite le log log1p logistic lt max min mul ne neg not one_minus_square or pow "
    "rsqrt select_n sign sin sqrt square sub tan tanh".split()
)
_SAME_ON_WIDE = {
    "reduce",
    "argmax",
    "argmin",
    "reduce_and",
    "reduce_or",
    "reduce_max",
    "reduce_min",
    "rev",
    "squeeze",
    "split",
    "unstack",
}

Held = tuple[Any, bool]  # a value, and whether it has the nodes' axis


def at_one_node(body: Body, arguments: Sequence[Any]) -> list[Array]:
    return [jnp.asarray(value) for value, _ in _run(body, [(a, False) for a in arguments], 1)]


def at_many_nodes(
    body: Body, shared: Sequence[Any], columns: Sequence[Any], count: int
) -> list[Array]:
    held = [*((a, False) for a in shared), *((a, True) for a in columns)]
    return [_wide(result, count) for result in _run(body, held, count)]


def _wide(held: Held, count: int) -> Array:
    value, is_wide = held
    shape = jnp.shape(value)
    return value if is_wide else lax.broadcast_in_dim(value, (*shape, count), range(len(shape)))


def _run(body: Body, arguments: Sequence[Held], count: int) -> list[Held]:
    values = dict(zip(body.inputs, arguments, strict=True))

    def read(variable: Any) -> Held:
        return (variable.val, False) if type(variable) is Literal else values[variable]

    for equation in body.jaxpr.eqns:
        results = _apply(equation, list(map(read, equation.invars)), count)
        values.update(zip(equation.outvars, results, strict=True))
    return list(map(read, body.jaxpr.outvars))


def _call(jaxpr: Any, operands: list[Held], count: int) -> list[Held]:
    body, constants = opened(jaxpr)
    return _run(body, [*((c, False) for c in constants), *operands], count)


def _scan(params: Any, operands: list[Held], count: int) -> list[Held]:
    constants, start, rows = scan_operands(params, operands)

    def step(state: list[Array], row: list[Array]) -> Any:
        given = [(value, wide) for value, (_, wide) in zip(row, rows, strict=True)]
        results = _call(params["jaxpr"], [*constants, *((a, True) for a in state), *given], count)
        return tuple(split([_wide(result, count) for result in results], len(state)))

    state, stacked = lax.scan(
        step,
        [_wide(a, count) for a in start],
        [a for a, _ in rows],
        params["length"],
        params["reverse"],
    )
    return [(result, True) for result in (*state, *stacked)]


def _cond(branches: Any, operands: list[Held], count: int) -> list[Held]:
    """Both branches for all nodes. A CPU skips the first if no node takes it; a GPU would wait."""
    holds = operands[0][0] > 0

    def results(branch: Any) -> list[Array]:
        return [_wide(result, count) for result in _call(branch, operands[1:], count)]

    def mixed(yes: list[Array]) -> list[Array]:
        pairs = zip(yes, results(branches[0]), strict=True)
        return [jnp.where(jnp.broadcast_to(holds, a.shape), a, b) for a, b in pairs]

    def if_needed(yes: list[Array]) -> list[Array]:
        return lax.cond(holds.all(), lambda yes: yes, mixed, yes)

    chosen = lax.platform_dependent(results(branches[1]), cpu=if_needed, default=mixed)
    return [(result, True) for result in chosen]


def _apply(equation: Any, operands: list[Held], count: int) -> list[Held]:
    primitive, params, name = equation.primitive, equation.params, equation.primitive.name
    if name in _CALLS:
        return _call(params[_CALLS[name]], operands, count)
    is_wide = any(wide for _, wide in operands)
    if name == "scan" and is_wide:
        return _scan(params, operands, count)
    if name == "cond" and operands[0][1] and len(params["branches"]) == 2:
        return _cond(params["branches"], operands, count)

    def bind(*values: Any, **changes: Any) -> list[Any]:
        with equation.ctx.manager:
            bound = primitive.get_bind_params(params | changes)
            results = primitive.bind(*values, **bound)
        if name in ("sin", "cos"):  # XLA rates these as cheap, and would repeat them in each reader
            results = materialized(results)
        return list(results) if primitive.multiple_results else [results]

    values = [value for value, _ in operands]
    if name == "dot_general" and _is_small(equation):
        results = [_product(equation, [_wide(a, count) for a in operands] if is_wide else values)]
    elif name == "reduce_sum" and values[0].dtype.kind == "f":
        results = [_sum(values[0], params["axes"])]
    elif not is_wide or name in _SAME_ON_WIDE:
        results = bind(*values)
    else:
        results = _widened(equation, bind, operands, count)
    return [(result, is_wide) for result in results]


def _widened(
    equation: Any, bind: Callable[..., list[Any]], operands: list[Held], count: int
) -> list[Any]:
    name, params, first = equation.primitive.name, equation.params, operands[0][0]
    shape = (*equation.outvars[0].aval.shape, count)
    if name in _ELEMENTWISE:
        spread = (_wide(a, count) for a in operands)
        return bind(
            *(
                lax.broadcast_in_dim(a, shape, range(len(shape) - a.ndim, len(shape)))
                for a in spread
            )
        )
    if name in ("concatenate", "stack"):
        return bind(*(_wide(a, count) for a in operands))
    if name == "broadcast_in_dim":
        return [
            lax.broadcast_in_dim(first, shape, (*params["broadcast_dimensions"], len(shape) - 1))
        ]
    if name == "reshape" and params["dimensions"] is None:
        return [first.reshape(shape)]
    if name == "transpose":
        return [first.transpose(*params["permutation"], len(shape) - 1)]
    if name == "slice":
        strides = params["strides"] and (*params["strides"], 1)
        return [
            lax.slice(
                first, (*params["start_indices"], 0), (*params["limit_indices"], count), strides
            )
        ]
    if name == "dynamic_slice" and not any(wide for _, wide in operands[1:]):
        starts = [start for start, _ in operands[1:]]
        return [
            lax.dynamic_slice(
                first, [*starts, jnp.zeros_like(starts[0])], shape, allow_negative_indices=False
            )
        ]
    if name == "pad" and not operands[1][1]:
        return [lax.pad(first, operands[1][0], (*params["padding_config"], (0, 0, 0)))]
    axes = tuple(-1 if wide else None for _, wide in operands)
    return jax.vmap(bind, axes, -1)(*(value for value, _ in operands))


def _sum(values: Array, axes: Sequence[int]) -> Array:
    for axis in sorted(axes, reverse=True):
        values = total(values, axis)
    return values


def _is_small(equation: Any) -> bool:
    summed = equation.params["dimension_numbers"][0][0]
    terms = math.prod(equation.invars[0].aval.shape[k] for k in summed)
    result = equation.outvars[0].aval
    return result.dtype.kind == "f" and terms * result.size <= _LARGEST_FUSED_PRODUCT


def _product(equation: Any, factors: list[Array]) -> Array:
    """A `dot_general` as products and sums, over the axes (summed, shared, left, right, nodes)."""
    contracted, batch = equation.params["dimension_numbers"]
    result, common = equation.outvars[0].aval, len(contracted[0]) + len(batch[0])
    spread, offset = [], common
    for factor, variable, summed, shared in zip(
        factors, equation.invars, contracted, batch, strict=True
    ):
        rank = len(variable.aval.shape)
        own = [k for k in range(rank) if k not in (*summed, *shared)]
        nodes = jnp.shape(factor)[rank:]
        shape = (*(variable.aval.shape[k] for k in summed), *result.shape, *nodes)
        axes = [*range(common), *range(offset, offset + len(own)), *[len(shape) - 1] * len(nodes)]
        ordered = jnp.transpose(factor, (*summed, *shared, *own, *[rank] * len(nodes)))
        spread.append(lax.broadcast_in_dim(ordered.astype(result.dtype), shape, axes))
        offset += len(own)
    return _sum(spread[0] * spread[1], range(len(contracted[0])))
