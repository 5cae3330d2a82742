"""Runs the function of one node for many, with the nodes along the last axis of every array.

`vmap` would move that axis to the front, where nothing vectorizes, and hand each product of small
blocks to a library call that costs more than its arithmetic.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from rakempc.solvers.backends.as_written import decisive_in
from rakempc.solvers.backends.specs import SELDOM
from rakempc.solvers.backends.tracing import (
    Body,
    bind_again,
    interpret,
    opened,
    scan_operands,
    split,
)
from rakempc.solvers.backends.xla.bundles import bundled_scan
from rakempc.solvers.backends.xla.fusion import materialized, rounded_alone, total

_LARGEST_FUSED_PRODUCT = 16**3
_LONGEST_UNROLLED = 8  # on a GPU, where a loop costs launches and unrolling it costs compile time
_CALLS = {"jit": "jaxpr", "custom_jvp_call": "call_jaxpr", "custom_vjp_call": "call_jaxpr"}
_ELEMENTWISE = set(
    "abs add add_any and atan atan2 convert_element_type copy cos div eq exp expm1 ge gt "  # noqa: SIM905
    "integer_pow is_finite le log log1p logistic lt max min mul ne neg not one_minus_square or pow "
    "rsqrt select_n sign sin sqrt square sub tan tanh".split()
)
_ROUNDED = ("add", "sub", "mul", "div", "square", "integer_pow")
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


class Style(NamedTuple):
    for_gpu: bool
    in_batch: bool = False


class _Across(NamedTuple):
    nodes: int
    for_gpu: bool
    in_batch: bool
    decisive: frozenset[int] = frozenset()


def at_one_node(body: Body, arguments: Sequence[Any], style: Style) -> list[Array]:
    results = _run(body, [(a, False) for a in arguments], _Across(1, *style))
    return [jnp.asarray(value) for value, _ in results]


def at_many_nodes(
    body: Body, shared: Sequence[Any], columns: Sequence[Any], count: int, style: Style
) -> list[Array]:
    held = [*((a, False) for a in shared), *((a, True) for a in columns)]
    return [_wide(result, count) for result in _run(body, held, _Across(count, *style))]


def _wide(held: Held, count: int) -> Array:
    value, is_wide = held
    shape = jnp.shape(value)
    return value if is_wide else lax.broadcast_in_dim(value, (*shape, count), range(len(shape)))


def _run(body: Body, arguments: Sequence[Held], across: _Across) -> list[Held]:
    unused = _unused_on_gpu(body) if across.for_gpu else set()
    across = across._replace(decisive=across.decisive | decisive_in(body.jaxpr))

    def apply(equation: Any, operands: list[Held]) -> list[Held]:
        if id(equation) in unused:
            return [(None, False)] * len(equation.outvars)
        return _apply(across, equation, operands)

    return interpret(body, arguments, apply, lambda value: (value, False))


def _is_shortcut(branches: Any) -> bool:
    """Whether the first branch is right in any case: see `unless_sound`."""
    return any(equation.params.get("name") == SELDOM for equation in branches[0].eqns)


def _unused_on_gpu(body: Body) -> set[int]:
    """The equations that only a shortcut needs. XLA would drop them, but only once traced."""
    needed, unused = set(map(id, body.jaxpr.outvars)), set()
    for equation in reversed(body.jaxpr.eqns):
        operands = equation.invars
        if equation.primitive.name == "cond" and _is_shortcut(equation.params["branches"]):
            careful = opened(equation.params["branches"][0])[0].jaxpr
            read = {id(v) for inner in careful.eqns for v in inner.invars}
            operands = [
                v for v, own in zip(operands[1:], careful.invars, strict=True) if id(own) in read
            ]
        if equation.effects or needed & set(map(id, equation.outvars)):
            needed.update(map(id, operands))
        else:
            unused.add(id(equation))
    return unused


def _call(jaxpr: Any, operands: list[Held], across: _Across) -> list[Held]:
    body, constants = opened(jaxpr)
    return _run(body, [*((c, False) for c in constants), *operands], across)


def _scan(params: Any, operands: list[Held], across: _Across) -> list[Held]:
    constants, start, rows = scan_operands(params, operands)
    is_wide = any(wide for _, wide in operands)

    def spread(values: list[Held]) -> list[Array]:
        return [_wide(value, across.nodes) if is_wide else value[0] for value in values]

    def step(state: list[Array], row: list[Array]) -> Any:
        given = [(value, wide) for value, (_, wide) in zip(row, rows, strict=True)]
        carried = [(value, is_wide) for value in state]
        results = _call(params["jaxpr"], [*constants, *carried, *given], across)
        return tuple(split(spread(results), len(state)))

    scan: Any = lax.scan
    if across.for_gpu:
        # A batch shares each launch, so there it is compile time that counts.
        is_short = params["length"] <= (2 if across.in_batch else _LONGEST_UNROLLED)
        scan = partial(scan, unroll=True) if is_short else partial(bundled_scan, kept=is_wide)
    state, stacked = scan(
        step, spread(start), [a for a, _ in rows], params["length"], params["reverse"]
    )
    return [(result, is_wide) for result in (*state, *stacked)]


def _cond_on_cpu(branches: Any, operands: list[Held], across: _Across) -> list[Held]:
    """Both branches for all nodes, but the first only if some node takes it."""
    holds = operands[0][0] > 0

    def results(branch: Any) -> list[Array]:
        return [_wide(result, across.nodes) for result in _call(branch, operands[1:], across)]

    def mixed(yes: list[Array]) -> list[Array]:
        pairs = zip(yes, results(branches[0]), strict=True)
        return [jnp.where(jnp.broadcast_to(holds, a.shape), a, b) for a, b in pairs]

    chosen = lax.cond(holds.all(), lambda yes: yes, mixed, results(branches[1]))
    return [(result, True) for result in chosen]


def _cond_on_gpu(branches: Any, operands: list[Held], across: _Across) -> list[Held]:
    """All branches, or just the one that is always right: the host must not have to decide."""
    (index, is_wide), *given = operands
    if _is_shortcut(branches):
        return _call(branches[0], given, across)

    def selected(*options: Held) -> Held:
        wide = is_wide or any(wide for _, wide in options)
        values = [_wide(option, across.nodes) if wide else option[0] for option in options]
        return lax.select_n(jnp.broadcast_to(index, jnp.shape(values[0])), *values), wide

    return list(map(selected, *(_call(branch, given, across) for branch in branches)))


def _apply(across: _Across, equation: Any, operands: list[Held]) -> list[Held]:
    params, name, count = equation.params, equation.primitive.name, across.nodes
    if name in _CALLS:
        return _call(params[_CALLS[name]], operands, across)
    is_wide = any(wide for _, wide in operands)
    if name == "scan" and (is_wide or across.for_gpu or across.decisive):
        return _scan(params, operands, across)
    if name == "cond" and across.for_gpu and not params.get("branches_platforms"):
        return _cond_on_gpu(params["branches"], operands, across)
    if name == "cond" and operands[0][1] and len(params["branches"]) == 2:
        return _cond_on_cpu(params["branches"], operands, across)

    def bind(*values: Any) -> list[Any]:
        if id(equation) in across.decisive and name in _ROUNDED:
            return [rounded_alone(lambda *given: bind_again(equation, given)[0], *values)]
        results = bind_again(equation, values)
        # XLA rates these as cheap, and would repeat them in each reader.
        return list(map(materialized, results)) if name in ("sin", "cos") else results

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
        return bind(*(_spread(a, shape, takes_scalar=name != "select_n") for a in operands))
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


def _spread(held: Held, shape: tuple[int, ...], takes_scalar: bool) -> Any:
    """An elementwise operand. Needless broadcasts would be a sixth of the program."""
    value, is_wide = held
    own, end = jnp.shape(value), len(shape) - (not is_wide)
    if (is_wide and own == shape) or (takes_scalar and not own):
        return value
    return lax.broadcast_in_dim(value, shape, range(end - len(own), end))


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
