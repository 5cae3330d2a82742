"""Sums and extremes. Terms have a fixed order, so no width changes a bit."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from rakempc.solvers.backends.compiler.ir import BOOL, Index, Value
from rakempc.solvers.backends.compiler.translate import arrays, folds
from rakempc.solvers.backends.compiler.translate.arrays import Array, Lazy, Place, Unrolled
from rakempc.solvers.backends.compiler.translate.elementary import is_nan
from rakempc.solvers.backends.compiler.translate.elementwise import add, maximum, minimum, multiply
from rakempc.solvers.backends.compiler.translate.translator import Translator, result_of, rule

_SHORT = 8  # terms that are unrolled inside a loop

State = Sequence[Value]
OPERATIONS: dict[str, Callable[[Value, Value], Value]] = {
    "sum": add,
    "prod": multiply,
    "max": maximum,
    "min": minimum,
    "and": lambda a, b: a & b,
    "or": lambda a, b: a | b,
    "xor": lambda a, b: a ^ b,
}


def neutral(name: str, dtype: np.dtype) -> Any:
    if dtype == BOOL:
        return name in ("prod", "min", "and")
    if name in ("max", "min"):
        ends = (
            (-np.inf, np.inf) if dtype.kind == "f" else (np.iinfo(dtype).min, np.iinfo(dtype).max)
        )
        return ends[name == "min"]
    return ~dtype.type(0) if name == "and" else int(name == "prod")


def over_rows(translator: Translator, reductions: Sequence[tuple[Array, str]]) -> list[Array]:
    """Arrays of as many rows, each reduced along them by the operation of that name. All that are
    narrow share their loops, in which the chains of additions overlap."""
    builder, found = translator.builder, dict[int, Array]()

    def start(array: Array, name: str) -> Value:
        return builder.constant(neutral(name, array.dtype), array.dtype)

    def one_by_one(array: Array, name: str) -> Array:
        def element(place: Place) -> Value:
            def step(row: Index, total: State) -> State:
                return [OPERATIONS[name](total[0], array.at((row, *place)))]

            return builder.fold(array.shape[0], [start(array, name)], step, unroll=False)[0]

        return arrays.store(Lazy(builder, array.shape[1:], array.dtype, element, array.shape[0]))

    terms = []
    for k, (array, name) in enumerate(reductions):
        if math.prod(array.shape[1:]) > arrays.WIDEST_ROW:
            found[k] = one_by_one(array, name)
        else:
            terms += [(array, name, place) for place in arrays.places(array.shape[1:])]
    totals = iter(
        folds.folded(
            builder,
            max((array.shape[0] for array, _ in reductions), default=0),
            lambda row: [array.at((row, *place)) for array, _, place in terms],
            [start(array, name) for array, name, _ in terms],
            [OPERATIONS[name] for _, name, _ in terms],
        )
    )
    for k, (array, _) in enumerate(reductions):
        if k not in found:
            scalars = [next(totals) for _ in arrays.places(array.shape[1:])]
            found[k] = Unrolled.of(builder, scalars, array.shape[1:], array.dtype)
    return [found[k] for k in range(len(reductions))]


def _reduced(
    translator: Translator,
    equation: Any,
    array: Array,
    start: State,
    step: Callable[[State, Value, Index], State],
    from_first: bool = False,
) -> Array:
    """The first part of the state after all terms. `from_first` starts at the first term."""
    axes = sorted(equation.params.get("axes", equation.params.get("dimensions")))
    sizes = tuple(array.shape[k] for k in axes)
    count = math.prod(sizes)
    small = arrays.is_thin(array) or array.size <= arrays.TINY
    unroll = small or count * (1 + array.cost // arrays.CHEAP) <= _SHORT

    def element(place: Place) -> Value:
        def term(k: Index) -> Value:
            source = list(place)
            for axis, i in zip(axes, arrays.place_of(sizes, k), strict=True):
                source.insert(axis, i)
            return array.at(source)

        skipped = int(from_first and unroll and count > 0)
        return translator.builder.fold(
            count - skipped,
            [term(0)] if skipped else start,
            lambda k, state: step(state, term(k + skipped), k),
            unroll,
        )[0]

    return translator.tabulate(*result_of(equation), element, [array], 1 if small else count)


@rule(*(f"reduce_{name}" for name in OPERATIONS))
def _reduce(translator: Translator, equation: Any, array: Array) -> Array:
    name = equation.primitive.name.removeprefix("reduce_")
    shape, axes = result_of(equation)[0], equation.params["axes"]
    is_long = 0 in axes and array.shape[0] > folds.SERIAL and translator.widest == arrays.TINY
    if is_long and math.prod(array.shape[1:]) <= arrays.TINY:
        (total,) = over_rows(translator, [(array, name)])
        array = Unrolled.of(translator.builder, total.scalars(), (1, *total.shape), array.dtype)
    elif is_long and not shape:
        whole = array

        def element(place: Place) -> Value:
            return whole.at(arrays.place_of(whole.shape[::-1], place[0])[::-1])

        flat = Lazy(translator.builder, (whole.size,), whole.dtype, element, whole.cost)
        return over_rows(translator, [(flat, name)])[0]
    start, combine = (
        translator.builder.constant(neutral(name, array.dtype), array.dtype),
        OPERATIONS[name],
    )
    return _reduced(translator, equation, array, [start], lambda s, x, _: [combine(s[0], x)], True)


@rule("reduce")
def _custom_reduce(translator: Translator, equation: Any, array: Array, start: Array) -> Array:
    def step(state: State, term: Value, _: Index) -> State:
        operands = [arrays.scalar(state[0]), arrays.scalar(term)]
        return [translator.call(equation.params["jaxpr"], operands)[0].at(())]

    return _reduced(translator, equation, array, [start.at(())], step)


@rule("argmax", "argmin")
def _extreme_place(translator: Translator, equation: Any, array: Array) -> Array:
    """The first of equals, and NaN before all numbers."""
    name, dtype = equation.primitive.name.removeprefix("arg"), result_of(equation)[1]
    builder = translator.builder

    def step(state: State, term: Value, k: Index) -> State:
        place, best = state
        wins = (term > best if name == "max" else term < best) | (is_nan(term) & ~is_nan(best))
        return [wins.select(builder.index(k).astype(dtype), place), wins.select(term, best)]

    start = [builder.constant(0, dtype), builder.constant(neutral(name, array.dtype), array.dtype)]
    return _reduced(translator, equation, array, start, step)
