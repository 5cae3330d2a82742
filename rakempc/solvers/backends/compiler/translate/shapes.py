"""Primitives that rearrange elements in a way that is known when compiling."""

import math
from collections.abc import Callable, Sequence
from functools import lru_cache, partial
from typing import Any

import numpy as np

from rakempc.solvers.backends.compiler.ir import Index, Value
from rakempc.solvers.backends.compiler.translate import arrays
from rakempc.solvers.backends.compiler.translate.arrays import (
    Array,
    AtHand,
    Lazy,
    Place,
    Shape,
    Sparse,
    Stored,
    Unrolled,
)
from rakempc.solvers.backends.compiler.translate.elementary import at_least, at_most
from rakempc.solvers.backends.compiler.translate.translator import Translator, result_of, rule


def clamped(index: Index, highest: int) -> Index:
    if isinstance(index, Value):
        return at_most(at_least(index, 0), highest) if highest else 0
    return min(max(index, 0), highest)


def _view(
    translator: Translator, array: Array, shape: Shape, source: Callable[[Place], Sequence[Index]]
) -> Array:
    def element(place: Place) -> Value:
        return array.at(source(place))

    if not (isinstance(array, AtHand) and translator.may_be_sparse(shape)):
        return translator.tabulate(shape, array.dtype, element, [array])
    flat: Any = arrays.flat_index(array.shape, source(tuple(np.indices(shape))))
    view = Sparse(array.builder, array.elements.ravel()[np.broadcast_to(flat, shape)], array.dtype)
    if len(view.unknowns) > arrays.few_of(shape):
        view.source = Lazy(array.builder, shape, array.dtype, element, 0)
    return view


@rule("copy", "stop_gradient", "device_put", "name", "sharding_constraint")
def _identity(translator: Translator, equation: Any, *operands: Array) -> Sequence[Array]:
    return operands


@rule("optimization_barrier")
def _barrier(translator: Translator, equation: Any, *operands: Array) -> Sequence[Array]:
    """Loads stay in this block, and with them all that is computed from them."""
    return [
        Stored(a.builder, a.shape, a.buffer, a.known)
        if isinstance(a, Stored) and not a.only_upper
        else a
        for a in operands
    ]


@rule("empty", "empty2")
def _zeros(translator: Translator, equation: Any) -> Array:
    shape, dtype = result_of(equation)
    return translator.tabulate(shape, dtype, lambda _: translator.builder.constant(0, dtype))


@rule("iota")
def _iota(translator: Translator, equation: Any) -> Array:
    shape, dtype = result_of(equation)
    axis, builder = equation.params["dimension"], translator.builder
    return translator.tabulate(shape, dtype, lambda p: builder.index(p[axis]).astype(dtype))


@rule("broadcast_in_dim")
def _broadcast(translator: Translator, equation: Any, array: Array) -> Array:
    shape, axes = result_of(equation)[0], equation.params["broadcast_dimensions"]
    if math.prod(shape) > array.size:
        array = arrays.settled(array, math.prod(shape))
    if array.size <= translator.widest and translator.may_be_sparse(shape):
        array = translator.at_hand(array)
    kept = list(zip(axes, array.shape, strict=True))
    return _view(translator, array, shape, lambda p: [p[k] if n > 1 else 0 for k, n in kept])


@rule("transpose")
def _transpose(translator: Translator, equation: Any, array: Array) -> Array:
    return _transposed(translator, array, equation.params["permutation"])


def _transposed(translator: Translator, array: Array, permutation: Sequence[int]) -> Array:
    inverse, shape = np.argsort(permutation).tolist(), tuple(array.shape[k] for k in permutation)
    return _view(translator, array, shape, lambda place: [place[k] for k in inverse])


@rule("reshape", "squeeze")
def _reshape(translator: Translator, equation: Any, array: Array) -> Array:
    shape, builder = result_of(equation)[0], translator.builder
    if equation.primitive.name == "reshape" and equation.params["dimensions"] is not None:
        array = _transposed(translator, array, equation.params["dimensions"])
    if isinstance(array, Unrolled):
        return Unrolled(builder, array.elements.reshape(shape), array.dtype)
    if isinstance(array, Stored) and arrays.dimensions(shape) == arrays.dimensions(array.shape):
        return Stored(builder, shape, array.buffer, array.known, array.contents.block)
    view = _view(translator, array, shape, partial(_same_element, shape, array.shape))
    if len(shape) < len(array.shape) and not isinstance(view, AtHand):
        view.parts = [(array, partial(_same_element, array.shape, shape))]
    return view


def _same_element(shape: Shape, other: Shape, place: Place) -> list[Index]:
    found: list[Index] = []
    for theirs, ours in _matching_axes(other, shape):
        found += arrays.place_of(other[theirs], arrays.flat_index(shape[ours], place[ours]))
    return found + [0] * (len(other) - len(found))


@lru_cache(maxsize=256)
def _matching_axes(old: Shape, new: Shape) -> list[tuple[slice, slice]]:
    """The shortest runs of axes with equal sizes, so that most indices need no division."""
    ends = sorted(set(np.cumprod(old).tolist()) & set(np.cumprod(new).tolist()))
    cuts = [
        [0, *(np.searchsorted(np.cumprod(shape), ends, "right").tolist())] for shape in (old, new)
    ]
    return [
        (slice(cuts[0][k], cuts[0][k + 1]), slice(cuts[1][k], cuts[1][k + 1]))
        for k in range(len(ends))
    ]


@rule("slice")
def _slice(translator: Translator, equation: Any, array: Array) -> Array:
    starts = equation.params["start_indices"]
    strides = equation.params["strides"] or [1] * len(starts)
    steps = [(int(start), int(stride)) for start, stride in zip(starts, strides, strict=True)]

    def source(place: Place) -> list[Index]:
        return [i * stride + start for i, (start, stride) in zip(place, steps, strict=True)]

    return _view(translator, array, result_of(equation)[0], source)


@rule("rev")
def _reverse(translator: Translator, equation: Any, array: Array) -> Array:
    axes, shape = equation.params["dimensions"], array.shape

    def source(place: Place) -> list[Index]:
        return [shape[k] - 1 - i if k in axes else i for k, i in enumerate(place)]

    return _view(translator, array, shape, source)


@rule("tile")
def _tile(translator: Translator, equation: Any, array: Array) -> Array:
    array = arrays.settled(array)

    def source(place: Place) -> list[Index]:
        return [i % size for i, size in zip(place, array.shape, strict=True)]

    return _view(translator, array, result_of(equation)[0], source)


@rule("split", "unstack")
def _split(translator: Translator, equation: Any, array: Array) -> list[Array]:
    axis, keeps_axis = int(equation.params["axis"]), equation.primitive.name == "split"

    def part(shape: Shape, start: int) -> Array:
        def source(place: Place) -> Place:
            index = place[axis] + start if keeps_axis else start
            return (*place[:axis], index, *place[axis + keeps_axis :])

        return _view(translator, array, shape, source)

    shapes = [v.aval.shape for v in equation.outvars]
    starts = np.cumsum([0, *(shape[axis] if keeps_axis else 1 for shape in shapes)]).tolist()
    return [part(shape, int(start)) for shape, start in zip(shapes, starts, strict=False)]


@rule("concatenate", "stack")
def _concatenate(translator: Translator, equation: Any, *operands: Array) -> Array:
    has_axis = equation.primitive.name == "concatenate"
    axis = int(equation.params["dimension" if has_axis else "axis"])
    parts = [array for array in operands if array.size]
    sizes = [array.shape[axis] if has_axis else 1 for array in parts]
    starts = np.cumsum([0, *sizes]).tolist()

    def element(place: Place) -> Value:
        index = place[axis]

        def read(k: int) -> Value:
            within = [clamped(index - starts[k], sizes[k] - 1)] * has_axis
            return parts[k].at((*place[:axis], *within, *place[axis + 1 :]))

        if not isinstance(index, Value):
            return read(int(np.searchsorted(starts, index, "right")) - 1)
        value = read(0)
        for k in range(1, len(parts)):
            value = (index >= starts[k]).select(read(k), value)
        return value

    def shifted(start: int, place: Place) -> Place:
        return (
            *place[:axis],
            place[axis] + start if has_axis else start,
            *place[axis + has_axis :],
        )

    shape, dtype = result_of(equation)
    joined = Lazy(translator.builder, shape, dtype, element, sum(a.cost + 1 for a in parts) - 1)
    at_hand = [array.elements for array in parts if isinstance(array, AtHand)]
    if joined.size <= (translator.widest if len(at_hand) == len(parts) else arrays.TINY):
        return arrays.unrolled(joined)
    if len(at_hand) == len(parts) and translator.may_be_sparse(shape):
        elements = (np.concatenate if has_axis else np.stack)(at_hand, axis)
        if sparse := translator.sparse_of(elements.flat, shape):
            return sparse
    if axis == len(shape) - 1 and shape[axis] <= arrays.TINY:
        # Readers unroll so short an axis, and then read one part only.
        joined.cost = min(joined.cost, max(array.cost for array in parts))
    else:
        joined.parts = [
            (part, partial(shifted, start)) for part, start in zip(parts, starts, strict=False)
        ]
    return joined


@rule("pad")
def _pad(translator: Translator, equation: Any, array: Array, fill: Array) -> Array:
    builder, config = translator.builder, equation.params["padding_config"]

    def element(place: Place) -> Value:
        inside: Any = array.size > 0
        source = []
        for i, (low, _, between), size in zip(place, config, array.shape, strict=True):
            index, step = i - int(low), int(between) + 1
            inside = inside & (index >= 0) & (index <= (size - 1) * step)
            if step > 1:
                inside = inside & (index % step < 1)
            source.append(clamped(index // step, size - 1))
        if inside is False or not array.size:
            return fill.at(())
        return builder.select(inside, array.at(source), fill.at(()))

    return translator.tabulate(*result_of(equation), element, [array], 1)
