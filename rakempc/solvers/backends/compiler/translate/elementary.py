"""Elementary functions of a float64, from operations that every SIMD unit has.

Each reduces its argument and sums a Taylor series, the same way at every width. The rarer
functions call the C library lane by lane.
"""

import math
from collections.abc import Sequence

import numpy as np

from rakempc.solvers.backends.compiler.ir import BOOL, F64, I64, U64, Value

# Adding this rounds to a whole number, and leaves that number in the low bits.
_ROUNDER = 1.5 * 2.0**52
# Constants as sums of doubles, each the rounding of what the ones before leave over.
_LN2 = (0.6931471805599453, 2.3190468138462996e-17)
_HALF_PI = (1.5707963267948966, 6.123233995736766e-17, -1.4973849048591698e-33)
_LARGEST_ANGLE = 1e9  # up to which those three terms of pi / 2 are enough


def library(name: str, *args: Value) -> Value:
    return args[0].block.builder.pure("libm", args, F64, name)


def fma(a: Value, b: Value | float, c: Value | float) -> Value:
    return a.apply("fma", b, c)


def is_nan(x: Value) -> Value:
    return x.apply("ne", x) if x.dtype.kind == "f" else x.block.builder.constant(False, BOOL)


def at_least(x: Value, lowest: Value | float) -> Value:
    """NaN in `x` stays."""
    return (x < lowest).select(lowest, x)


def at_most(x: Value, highest: Value | float) -> Value:
    return (x > highest).select(highest, x)


def exp(x: Value) -> Value:
    count, growth = _exp_parts(at_most(at_least(x, -746.0), 710.0))
    # In two factors, so that neither overflows before the result does.
    half = fma(count, 0.5, _ROUNDER) - _ROUNDER
    return (1 + growth) * _power_of_two(half) * _power_of_two(count - half)


def expm1(x: Value) -> Value:
    count, growth = _exp_parts(at_most(at_least(x, -40.0), 710.0))
    half = _power_of_two(count - 1)
    return _keeping_zero(x, 2 * fma(growth, half, half - 0.5))


def tanh(x: Value) -> Value:
    count, growth = _exp_parts(2 * at_most(abs(x), 20.0))
    power = _power_of_two(count)
    grown = fma(growth, power, power - 1)
    return (grown / (grown + 2)).apply("copysign", x)


def logistic(x: Value) -> Value:
    return 1 / (1 + exp(-x))


def log(x: Value) -> Value:
    # x = 2^exponent (1 + f), with 1 + f between the square roots of 1/2 and 2.
    lowest = int(np.float64(math.sqrt(0.5)).view(I64))
    subnormal = x < 2.0**-1022
    bits = subnormal.select(x * 2.0**54, x).view(U64) + ((1023 << 52) - lowest)
    exponent = ((bits >> 52) | (0x433 << 52)).view(F64) - (2.0**52 + 1023)
    exponent = subnormal.select(exponent - 54, exponent)
    f = ((bits & ((1 << 52) - 1)) + lowest).view(F64) - 1
    # log(1 + f) = 2 atanh(s), and 2 s = f - s f, which leaves the leading term exact.
    s = f / (2 + f)
    rest = s * s * _polynomial(s * s, [2 / (2 * k + 3) for k in range(10)])
    small = fma(s, rest - f, exponent * _LN2[1])
    usual = fma(exponent, _LN2[0], f + small)
    special = x.apply("eq", 0).select(-np.inf, (x < 0).select(np.nan, x))
    return ((x > 0) & (x < np.inf)).select(usual, special)


def log1p(x: Value) -> Value:
    rounded = 1 + x
    lost = (x - (rounded - 1)) / rounded
    return _keeping_zero(x, log(rounded) + ((x > -1) & (x < np.inf)).select(lost, 0.0))


def sin(x: Value) -> Value:
    quadrant, sine, cosine = _circle(x)
    return _unless_huge("sin", x, _keeping_zero(x, _turned(quadrant, sine, cosine)))


def cos(x: Value) -> Value:
    quadrant, sine, cosine = _circle(x)
    return _unless_huge("cos", x, _turned(quadrant + 1, sine, cosine))


def tan(x: Value) -> Value:
    return sin(x) / cos(x)


def atan(x: Value) -> Value:
    # Three ranges, around the angles 0, pi / 4 and pi / 2.
    size = abs(x)
    middle, steep = size > math.tan(math.pi / 8), size > math.tan(3 * math.pi / 8)
    t = steep.select(-1.0, middle.select(size - 1, size)) / steep.select(
        size, middle.select(size + 1, 1.0)
    )
    quarters = steep.select(1.0, middle.select(x.like(0.5), 0.0))
    series = _polynomial(t * t, [(-1) ** (k + 1) / (2 * k + 3) for k in range(20)])
    angle = t + fma(t * (t * t), series, quarters * _HALF_PI[1])
    return fma(quarters, _HALF_PI[0], angle).apply("copysign", x)


def _polynomial(x: Value, coefficients: Sequence[float]) -> Value:
    """From the constant term up. Even and odd terms are two chains, which a core overlaps."""
    square, chains = x * x, []
    for terms in (coefficients[::2], coefficients[1::2]):
        total = x.like(terms[-1])
        for term in terms[-2::-1]:
            total = fma(total, square, term)
        chains.append(total)
    return fma(chains[1], x, chains[0])


def _exp_parts(x: Value) -> tuple[Value, Value]:
    """A whole number k and a small g with exp(x) = 2^k (1 + g)."""
    count = fma(x, 1 / _LN2[0], _ROUNDER) - _ROUNDER
    r = fma(count, -_LN2[1], fma(count, -_LN2[0], x))
    return count, fma(r * r, _polynomial(r, [1 / math.factorial(k) for k in range(2, 14)]), r)


def _power_of_two(count: Value) -> Value:
    return ((count + (_ROUNDER + 1023)).view(U64) << 52).view(F64)


def _circle(x: Value) -> tuple[Value, Value, Value]:
    """The quarter turns in x, and the sine and cosine of the rest."""
    rounded = fma(x, 1 / _HALF_PI[0], _ROUNDER)
    r = x
    for part in _HALF_PI:
        r = fma(rounded - _ROUNDER, -part, r)
    square = r * r
    odd = _polynomial(square, [(-1) ** k / math.factorial(2 * k + 1) for k in range(1, 9)])
    even = _polynomial(square, [(-1) ** k / math.factorial(2 * k) for k in range(2, 9)])
    return rounded.view(U64), fma(r * square, odd, r), fma(square, fma(square, even, -0.5), 1.0)


def _turned(quadrant: Value, sine: Value, cosine: Value) -> Value:
    size = (quadrant & 1).astype(BOOL).select(cosine, sine)
    return (size.view(U64) ^ ((quadrant & 2) << 62)).view(F64)


def _unless_huge(name: str, x: Value, usual: Value) -> Value:
    return x.block.builder.pure("rarely", (abs(x) > _LARGEST_ANGLE, x, usual), F64, name)


def _keeping_zero(x: Value, result: Value) -> Value:
    return x.apply("eq", 0).select(x, result)
