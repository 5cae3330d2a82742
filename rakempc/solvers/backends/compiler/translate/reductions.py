"""Sums, extremes and matrix products. Terms have a fixed order, so no width changes a bit."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from rakempc.solvers.backends.compiler.ir import BOOL, Index, Value
from rakempc.solvers.backends.compiler.translate import arrays, folds
from rakempc.solvers.backends.compiler.translate.arrays import Array, Lazy, Place, Stored, Unrolled
from rakempc.solvers.backends.compiler.translate.elementary import is_nan
from rakempc.solvers.backends.compiler.translate.elementwise import add, maximum, minimum, multiply
from rakempc.solvers.backends.compiler.translate.translator import Translator, result_of, rule

_SHORT = 8  # terms that are unrolled inside a loop
_MOST_PRODUCTS = 1000  # in a matrix product that is unrolled
_ACCUMULATORS = 8  # that keep a core's multipliers busy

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
    small = isinstance(array, Unrolled) or array.size <= arrays.TINY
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


@rule("dot_general")
def _dot(translator: Translator, equation: Any, *operands: Array) -> Array:
    (shape, dtype), builder = result_of(equation), translator.builder
    contracted, batch = equation.params["dimension_numbers"]
    factors = [arrays.settled(array) for array in operands]
    sizes = tuple(factors[0].shape[k] for k in contracted[0])
    count = math.prod(sizes)
    # For each axis of each factor, its position in (the result's place, the summed place).
    positions, free = [], len(batch[0])
    for array, summed, shared in zip(factors, contracted, batch, strict=True):
        own = [k for k in range(len(array.shape)) if k not in (*summed, *shared)]
        position = {k: i for i, k in enumerate(shared)}
        position |= {k: free + i for i, k in enumerate(own)}
        position |= {k: len(shape) + i for i, k in enumerate(summed)}
        positions.append([position[k] for k in range(len(array.shape))])
        free += len(own)

    def sums(places: Sequence[Place], unroll: bool) -> State:
        def product(place: Place, k: Index) -> Value:
            whole = (*place, *arrays.place_of(sizes, k))
            left, right = (
                array.at([whole[i] for i in position]).astype(dtype)
                for array, position in zip(factors, positions, strict=True)
            )
            return multiply(left, right)

        skipped = int(unroll and count > 0)
        start = [product(p, 0) if skipped else builder.constant(0, dtype) for p in places]
        return builder.fold(
            count - skipped,
            start,
            lambda k, state: [
                add(s, product(p, k + skipped)) for s, p in zip(state, places, strict=True)
            ],
            unroll,
        )

    size = math.prod(shape)
    work = size * count * math.prod(map(_density, factors))
    # A loop over a matrix times a vector would have to gather, so at a node that is unrolled too.
    at_hand = all(isinstance(a, Unrolled) for a in factors)
    at_hand |= len(shape) == 1 and translator.widest > arrays.TINY
    if size <= translator.widest and work <= (_MOST_PRODUCTS if at_hand else 4 * arrays.TINY):
        return Unrolled.of(builder, sums(list(arrays.places(shape)), True), shape, dtype)
    if size <= _ACCUMULATORS and (len(shape) < 2 or shape[-1] < 4):
        return Unrolled.of(builder, sums(list(arrays.places(shape)), False), shape, dtype)

    factors[:] = (arrays.settled(array, size * count) for array in factors)
    # Several rows at once, so that their sums overlap and share what they read of the right factor.
    axis = max(len(shape) - 2, 0)
    groups = -(-shape[axis] // _ACCUMULATORS)
    rows = -(-shape[axis] // groups)
    if len(shape) == 1:
        rows = max(k for k in range(1, _ACCUMULATORS + 1) if shape[0] % k == 0)
        rows = rows if shape[0] > 8 * rows else 1
        groups = shape[0] // rows
    buffer = builder.new_buffer(dtype, *arrays.dimensions(shape))

    def fill(place: Place) -> None:
        first = place[axis] * rows
        if groups * rows > shape[axis]:  # the last group repeats some rows of the one before
            first = minimum(builder.index(first), builder.index(shape[axis] - rows))
        places = [(*place[:axis], first + k, *place[axis + 1 :]) for k in range(rows)]
        for at, value in zip(places, sums(places, count * rows <= 2 * _SHORT), strict=True):
            builder.store(buffer, *arrays.address(shape, at), value)

    arrays.visit(builder, (*shape[:axis], groups, *shape[axis + 1 :]), fill, 1)
    return Stored(builder, shape, buffer)


def _density(array: Array) -> float:
    """The share of an operand that is not a structural zero."""
    if not isinstance(array, Unrolled) or not array.builder.sparse or not array.size:
        return 1.0
    return sum(not v.is_constant or v.data != 0 for v in array.scalars()) / array.size
