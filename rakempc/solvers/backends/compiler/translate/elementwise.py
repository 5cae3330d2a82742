"""Primitives that act on each element alone, with XLA's answers for every special value."""

import math
from collections.abc import Callable
from functools import cache, partial, reduce
from typing import Any

import numpy as np
from jax import lax

from rakempc.solvers.backends.compiler.ir import BOOL, F64, I32, Value
from rakempc.solvers.backends.compiler.translate import arrays, elementary
from rakempc.solvers.backends.compiler.translate.arrays import Array, AtHand, Place, Unrolled
from rakempc.solvers.backends.compiler.translate.elementary import at_least, at_most, is_nan
from rakempc.solvers.backends.compiler.translate.translator import Translator, result_of, rule

_COSTLY = 25  # operations in an elementary function


def maximum(a: Value, b: Value) -> Value:
    return _extreme("max", at_least, a, b)


def minimum(a: Value, b: Value) -> Value:
    return _extreme("min", at_most, a, b)


def _extreme(op: str, bounded: Callable[[Value, Value], Value], a: Value, b: Value) -> Value:
    """NaN wins. Only where zeros have a sign does that take the slower instruction."""
    if a.dtype == BOOL:
        return a | b if op == "max" else a & b
    a, b = (b, a) if a.is_constant else (a, b)
    may_tie_at_zero = not a.is_constant and (not b.is_constant or b.data == 0)
    if a.dtype.kind == "f" and may_tie_at_zero and not a.block.builder.sparse:
        return a.apply(op, b)
    return is_nan(b).select(b, bounded(a, b))


def add(a: Value, b: Value) -> Value:
    return a | b if a.dtype == BOOL else a + b


def multiply(a: Value, b: Value) -> Value:
    return a & b if a.dtype == BOOL else a * b


def convert(x: Value, dtype: np.dtype) -> Value:
    """Floats saturate, and NaN becomes zero."""
    if x.dtype.kind != "f" or dtype.kind not in "iu":
        return x.astype(dtype)
    limits = np.iinfo(dtype)
    too_large = x >= float(limits.max + 1)
    safe = (too_large | is_nan(x)).select(0.0, at_least(x, float(limits.min)))
    return too_large.select(limits.max, safe.astype(dtype))


def _divide(a: Value, b: Value) -> Value:
    if a.dtype.kind != "f":
        return b.apply("eq", 0).select(~a.like(0), a / _safe_divisor(a, b))
    # Derivatives and barriers divide many numbers by one, and a division is slow.
    builder, by_constant = a.block.builder, b.is_constant and 1e-30 < abs(b.data) < 1e30
    return a * (1 / b) if (by_constant or builder.sparse) and not builder.decisive else a / b


def _remainder(a: Value, b: Value) -> Value:
    if a.dtype.kind == "f":
        return _in_float64(partial(elementary.library, "fmod"))(a, b)
    return b.apply("eq", 0).select(a, a % _safe_divisor(a, b))


def _safe_divisor(a: Value, b: Value) -> Value:
    """One, where the processor would trap."""
    traps = b.apply("eq", 0)
    if a.dtype.kind == "i":
        traps |= a.apply("eq", np.iinfo(a.dtype).min) & b.apply("eq", -1)
    return traps.select(1, b)


def _integer_power(x: Value, y: int) -> Value:
    if y < 0:
        return 1 / _integer_power(x, -y)
    if y < 2:
        return x if y else x.like(1)
    half = _integer_power(x * x, y // 2)
    return half * x if y % 2 else half


def _power(x: Value, y: Value) -> Value:
    if y.is_constant and y.data in (-1, 0, 1, 2):  # which round once, as the library does
        return _integer_power(x, int(y.data))
    return elementary.library("pow", x, y)


def _atan2(y: Value, x: Value) -> Value:
    diagonal = y.apply("eq", 0).select(y.like(0), 1.0)
    angle = elementary.atan(abs(y).apply("eq", abs(x)).select(diagonal, abs(y) / abs(x)))
    behind = x.like(1).apply("copysign", x) < 0
    return behind.select(np.pi - angle, angle).apply("copysign", y)


def _round(x: Value, rounding_method: lax.RoundingMethod) -> Value:
    if rounding_method == lax.RoundingMethod.TO_NEAREST_EVEN:
        return x.apply("rint")
    below = abs(x).apply("floor")
    return (abs(x) - below >= 0.5).select(below + 1, below).apply("copysign", x)


def _sign(x: Value) -> Value:
    return (x > 0).select(1, x if x.dtype.kind == "u" else (x < 0).select(-1, x))


def _shift(kind: str, op: str, x: Value, amount: Value) -> Value:
    """A shift by the whole width or more leaves only the sign, or nothing."""
    dtype, bits = np.dtype(f"{kind}{x.dtype.itemsize}"), 8 * x.dtype.itemsize
    amount = amount.view(np.dtype(f"u{x.dtype.itemsize}"))
    moved = x.view(dtype).apply(op, at_most(amount, bits - 1).view(dtype))
    return (moved if kind == "i" else (amount < bits).select(moved, 0)).view(x.dtype)


def _totally_ordered(op: str, a: Value, b: Value) -> Value:
    def key(x: Value) -> Value:
        if x.dtype.kind != "f":
            return x
        bits = x.view(np.dtype(f"i{x.dtype.itemsize}"))
        return (bits < 0).select(bits ^ np.iinfo(bits.dtype).max, bits)

    return key(a).apply(op, key(b))


def _select(which: Value, *cases: Value) -> Value:
    if which.dtype == BOOL:
        return which.select(cases[-1], cases[0])
    chosen = cases[0]
    for k, case in enumerate(cases[1:], 1):
        chosen = (which.astype(I32) >= k).select(case, chosen)
    return chosen


def _in_float64(function: Callable[..., Value]) -> Callable[..., Value]:
    return lambda *values: function(*(v.astype(F64) for v in values)).astype(values[0].dtype)


def _operation(op: str) -> Callable[..., Value]:
    return lambda first, *rest: first.apply(op, *rest)


_SIMPLE: dict[str, Callable[..., Value]] = {
    **{
        op: _operation(op)
        for op in "sub neg abs sqrt floor ceil lt le eq ne and or xor not".split()  # noqa: SIM905
    },
    **{f"{op}_to": partial(_totally_ordered, op) for op in ("lt", "le", "eq")},
    "add": add,
    "add_any": add,
    "div": _divide,
    "rem": _remainder,
    "max": maximum,
    "min": minimum,
    "gt": lambda a, b: a > b,
    "ge": lambda a, b: a >= b,
    "sign": _sign,
    "square": lambda x: x * x,
    "one_minus_square": lambda x: (1 + x) * (1 - x),
    "rsqrt": lambda x: 1 / x.apply("sqrt"),
    "fma": elementary.fma,
    "fmuladd": lambda a, b, c: a * b + c,
    "polynomial": lambda x, *terms: reduce(lambda total, term: total * x + term, terms[::-1]),
    "is_finite": lambda x: abs(x) < np.inf,
    "clamp": lambda low, x, high: minimum(maximum(x, low), high),
    "select_n": _select,
    "shift_left": partial(_shift, "u", "shl"),
    "shift_right_logical": partial(_shift, "u", "shr"),
    "shift_right_arithmetic": partial(_shift, "i", "shr"),
}
_OURS = ("exp", "expm1", "tanh", "logistic", "log", "log1p", "sin", "cos", "tan", "atan")
_FROM_LIBRARY = ("asin", "acos", "sinh", "cosh", "asinh", "acosh", "atanh", "cbrt", "erf", "erfc")
_ELEMENTARY: dict[str, Callable[..., Value]] = {
    **{name: getattr(elementary, name) for name in _OURS},
    **{name: partial(elementary.library, name) for name in (*_FROM_LIBRARY, "exp2", "log2")},
    "atan2": _atan2,
    "pow": _power,
}


def _mapped(
    translator: Translator,
    equation: Any,
    function: Callable[..., Value],
    operands: tuple[Array, ...],
    cost: int = 1,
) -> Array:
    shape, dtype = result_of(equation)
    if cost == 1 and all(isinstance(a, Unrolled) and a.shape == shape for a in operands):
        scalars = list(map(function, *(a.scalars() for a in operands)))
        return Unrolled.of(translator.builder, scalars, shape, dtype)
    sources = [a if a.shape == shape else arrays.settled(a, math.prod(shape)) for a in operands]
    if cost == 1 and any(isinstance(a, AtHand) and a.shape == shape for a in sources):
        sources = [a if a.shape == shape else translator.at_hand(a) for a in sources]
    at_hand = [np.broadcast_to(a.elements, shape).flat for a in sources if isinstance(a, AtHand)]
    is_block = cost == 1 and len(at_hand) == len(sources) and translator.may_be_sparse(shape)
    if is_block and (sparse := translator.sparse_of(map(cache(function), *at_hand), shape)):
        return sparse

    def read(array: Array, place: Place) -> Value:
        return array.at([i if size > 1 else 0 for i, size in zip(place, array.shape, strict=False)])

    return translator.tabulate(
        shape, dtype, lambda place: function(*(read(a, place) for a in sources)), sources, cost
    )


@rule(*_SIMPLE)
def _simple(translator: Translator, equation: Any, *operands: Array) -> Array:
    name = equation.primitive.name
    result = _mapped(translator, equation, _SIMPLE[name], operands)
    result.only_upper = name in ("add", "sub") and any(a.only_upper for a in operands)
    return result


@rule(*_ELEMENTARY)
def _elementary(translator: Translator, equation: Any, *operands: Array) -> Array:
    function = _in_float64(_ELEMENTARY[equation.primitive.name])
    with translator.builder.rounding(translator.builder.sparse, decisive=False):
        return _mapped(translator, equation, function, operands, _COSTLY)


@rule("mul", "integer_pow", "round", "convert_element_type", "bitcast_convert_type")
def _with_parameters(translator: Translator, equation: Any, *operands: Array) -> Array:
    params, dtype = equation.params, result_of(equation)[1]
    functions: dict[str, Callable[..., Value]] = {
        "mul": lambda a, b: multiply(a.astype(dtype), b.astype(dtype)),
        "integer_pow": lambda x: _integer_power(x, params["y"]),
        "round": lambda x: _round(x, params["rounding_method"]),
        "convert_element_type": lambda x: convert(x, dtype),
        "bitcast_convert_type": lambda x: x.view(dtype),
    }
    if equation.primitive.name == "convert_element_type" and operands[0].dtype == dtype:
        return operands[0]
    return _mapped(translator, equation, functions[equation.primitive.name], operands)
