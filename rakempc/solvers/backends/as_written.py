"""Keeps the arithmetic that a user's decisions rest on as the user wrote it.

A compiler likes to divide by multiplying with a reciprocal, and to fuse a product into a sum. That
moves a result by one rounding, which is harmless until something jumps: at t = T = 4.9,
`t * (1 / T) >= 1` is false. So within `as_written()`, an operation is *decisive* if its result
reaches a comparison, a rounding, an index or the edge of a function's domain. Every back end rounds
each decisive operation on its own, as IEEE and NumPy do. The rest, which includes nearly all of
a derivative, is free to be fast.
"""

from collections.abc import Sequence
from contextlib import AbstractContextManager
from typing import Any

import jax
from jax.extend.core import Literal

from rakempc.solvers.backends.tracing import opened, scan_operands

_SCOPE = "rakempc_as_written"
_JUMPS = frozenset(
    "lt le gt ge eq ne lt_to le_to eq_to sign floor ceil round rem argmax argmin sort top_k "  # noqa: SIM905
    "bitcast_convert_type atan2 sqrt rsqrt log log2 log1p pow asin acos acosh atanh".split()
)
_OUR_OWN = ("tree_pass", "native_call")


def as_written() -> AbstractContextManager[None]:
    """Marks what is traced inside as a user's. The mark survives differentiation."""
    return jax.named_scope(_SCOPE)


def is_marked(equation: Any) -> bool:
    return _SCOPE in str(equation.source_info.name_stack)


def decisive_in(jaxpr: Any) -> set[int]:
    """The ids of the decisive equations among the marked ones, and in their inner programs."""
    found = set[int]()
    _trace_back(list(filter(is_marked, jaxpr.eqns)), set(), found)
    return found


def _trace_back(equations: Sequence[Any], needed: set[Any], found: set[int]) -> None:
    """Adds to the `needed` variables all that those and the jumps are computed from."""
    for equation in reversed(equations):
        wanted = [variable in needed for variable in equation.outvars]
        operands = _through_inner_programs(equation, wanted, found)
        if operands is None:
            is_decisive = any(wanted) or _jumps(equation)
            operands = [is_decisive] * len(equation.invars)
            if is_decisive and equation.primitive.name not in _OUR_OWN:
                found.add(id(equation))
        pairs = zip(equation.invars, operands, strict=True)
        needed.update(v for v, is_needed in pairs if is_needed and type(v) is not Literal)


def _jumps(equation: Any) -> bool:
    if equation.primitive.name == "convert_element_type":
        before, after = equation.invars[0].aval.dtype, equation.outvars[0].aval.dtype
        return before.kind == "f" and after.kind != "f"
    return equation.primitive.name in _JUMPS


def _through_inner_programs(
    equation: Any, wanted: list[bool], found: set[int]
) -> list[bool] | None:
    """Which operands of a call, a branch or a loop are needed."""
    name, params = equation.primitive.name, equation.params

    def inputs(jaxpr: Any, outputs: Sequence[bool]) -> list[bool]:
        body, constants = opened(jaxpr)
        pairs = zip(body.jaxpr.outvars, outputs, strict=True)
        needed = {v for v, is_needed in pairs if is_needed and type(v) is not Literal}
        _trace_back(body.jaxpr.eqns, needed, found)
        return [variable in needed for variable in body.inputs[len(constants) :]]

    def looped(jaxpr: Any, constants: int, state: list[bool], rest: list[bool]) -> list[bool]:
        """What one pass needs of the state, the pass before must deliver."""
        while True:
            given = inputs(jaxpr, state + rest)
            more = list(map(max, state, given[constants:]))
            if more == state:
                return given[:constants] + state + given[constants + len(state) :]
            state = more

    if name == "cond":
        branches = [inputs(branch, wanted) for branch in params["branches"]]
        return [False, *map(any, zip(*branches, strict=True))]
    if name == "scan":
        constants, carried, _ = map(len, scan_operands(params, equation.invars))
        return looped(params["jaxpr"], constants, wanted[:carried], wanted[carried:])
    if name == "while":
        test, own = inputs(params["cond_jaxpr"], [True]), params["cond_nconsts"]
        state = list(map(max, wanted, test[own:]))
        return test[:own] + looped(params["body_jaxpr"], params["body_nconsts"], state, [])
    inner = params.get("call_jaxpr") or (params.get("jaxpr") if name != "reduce" else None)
    if inner is not None and len(opened(inner)[0].results) == len(wanted):
        return inputs(inner, wanted)
    return None
