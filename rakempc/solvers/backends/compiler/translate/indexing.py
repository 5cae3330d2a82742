"""Primitives that index by data. Every index is clamped, also where the caller promised bounds."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jax import lax

from rakempc.solvers.backends.compiler.ir import BOOL, I64, INDEX, Index, Value
from rakempc.solvers.backends.compiler.translate import arrays
from rakempc.solvers.backends.compiler.translate.arrays import (
    Array,
    Place,
    Sparse,
    Stored,
    Unrolled,
)
from rakempc.solvers.backends.compiler.translate.shapes import clamped
from rakempc.solvers.backends.compiler.translate.translator import Translator, result_of, rule

_MOST_SELECTS = 1000  # for a scatter that stays out of memory


def _start(index: Value, highest: int) -> tuple[Index, Value]:
    """The nearest index from 0 to `highest`, and whether that is the one asked for."""
    index = index.astype(I64) if index.dtype.itemsize < 4 else index
    inside = (index >= 0) & (index <= highest)
    start = clamped(index, highest)
    if not isinstance(start, Value):
        return start, inside
    return int(start.data) if start.is_constant else start.astype(INDEX), inside


def _starts(array: Array, sizes: Sequence[int], indices: Sequence[Array]) -> list[Index]:
    limits = zip(indices, array.shape, sizes, strict=True)
    return [_start(index.at(()), length - size)[0] for index, length, size in limits]


@rule("dynamic_slice")
def _dynamic_slice(translator: Translator, equation: Any, array: Array, *indices: Array) -> Array:
    shape, dtype = result_of(equation)
    starts = _starts(array, shape, indices)

    def element(place: Place) -> Value:
        return array.at([i + start for i, start in zip(place, starts, strict=True)])

    return translator.tabulate(shape, dtype, element, [array])


@rule("dynamic_update_slice")
def _dynamic_update(
    translator: Translator, equation: Any, array: Array, update: Array, *indices: Array
) -> Array:
    if not update.size:
        return array
    starts, update = _starts(array, update.shape, indices), arrays.settled(update)

    def element(place: Place) -> Value:
        inside: Any = True
        source = []
        for i, start, size, length in zip(place, starts, update.shape, array.shape, strict=True):
            if size < length:
                inside = inside & (i >= start) & (i < start + size)
            source.append(clamped(i - start, size - 1) if size < length else i)
        return translator.builder.select(inside, update.at(source), array.at(place))

    return translator.tabulate(array.shape, array.dtype, element, [array, update], 2)


def _locator(
    array: Array,
    indices: Array,
    window_shape: Sequence[int],
    axes: tuple[Sequence[int], ...],
) -> Callable[[Place], tuple[list[Index], Value]]:
    """Gather and scatter share their geometry. For a place in the gathered or scattered array,
    this gives the place in `array`, and whether its whole window is within bounds."""
    window_axes, collapsed, indexed, batching, index_batching = axes
    spanned = [k for k in range(len(array.shape)) if k not in (*collapsed, *batching)]
    sizes = dict(zip(spanned, (window_shape[k] for k in window_axes), strict=True))

    def locate(place: Place) -> tuple[list[Index], Value]:
        batch = [i for k, i in enumerate(place) if k not in window_axes]
        found: list[Index] = [0] * len(array.shape)
        inside = array.builder.constant(True, BOOL)
        for axis, k in zip(spanned, window_axes, strict=True):
            found[axis] = place[k]
        for axis, k in zip(batching, index_batching, strict=True):
            found[axis] = batch[k]
        for k, axis in enumerate(indexed):
            start, fits = _start(indices.at((*batch, k)), array.shape[axis] - sizes.get(axis, 1))
            found[axis], inside = found[axis] + start, inside & fits
        return found, inside

    return locate


@rule("gather")
def _gather(translator: Translator, equation: Any, array: Array, indices: Array) -> Array:
    (shape, dtype), params = result_of(equation), equation.params
    array, indices = arrays.settled(array), arrays.settled(indices)
    locate = _locator(array, indices, shape, tuple(params["dimension_numbers"]))
    fills = params["mode"] == lax.GatherScatterMode.FILL_OR_DROP

    def element(place: Place) -> Value:
        source, inside = locate(place)
        value = array.at(source)
        return inside.select(value, params["fill_value"]) if fills else value

    return translator.tabulate(shape, dtype, element, [array, indices], 2)


@rule(
    "scatter",
    *(f"scatter{dash}{op}" for dash in "-_" for op in ("add", "sub", "mul", "min", "max")),
)
def _scatter(
    translator: Translator, equation: Any, array: Array, indices: Array, updates: Array
) -> Array:
    params, builder = equation.params, translator.builder
    indices = arrays.settled(indices)
    locate = _locator(array, indices, updates.shape, tuple(params["dimension_numbers"]))
    clips = params["mode"] == lax.GatherScatterMode.CLIP

    def updated(old: Value, place: Place, applies: Value) -> Value:
        new = updates.at(place)
        if params["update_jaxpr"] is not None:
            operands = [arrays.scalar(old), arrays.scalar(new)]
            new = translator.call(params["update_jaxpr"], operands)[0].at(())
        return applies.select(new, old)

    def target(place: Place) -> tuple[list[Index], Value]:
        found, inside = locate(place)
        return found, inside | clips

    fixed = isinstance(indices, Unrolled) and all(v.is_constant for v in indices.scalars())
    few = fixed or array.size * updates.size <= _MOST_SELECTS
    is_small = max(array.size, updates.size) <= translator.widest
    stays_sparse = fixed and isinstance(array, Sparse) and arrays.is_thin(updates)
    if (few and is_small) or stays_sparse:
        elements = arrays.unrolled(array).elements.copy()
        for place in arrays.places(updates.shape):
            found, inside = target(place)
            moving = [k for k, i in enumerate(found) if isinstance(i, Value)]
            for choice in arrays.places(tuple(array.shape[k] for k in moving)):
                cell, hit = list(found), inside
                for k, i in zip(moving, choice, strict=True):
                    cell[k], hit = i, hit & builder.op("eq", found[k], i)
                elements[tuple(cell)] = updated(elements[tuple(cell)], place, hit)
        if is_small:
            return Unrolled(builder, np.asarray(elements), array.dtype)
        if sparse := translator.sparse_of(elements.flat, array.shape):
            return sparse

    buffer = arrays.store(array).buffer

    def apply(place: Place) -> None:
        found, inside = target(place)
        cell = arrays.address(array.shape, found)
        builder.store(buffer, *cell, updated(builder.read(buffer, *cell), place, inside))

    arrays.visit(builder, updates.shape, apply, arrays.TINY, parallel=False)
    return Stored(builder, array.shape, buffer)
