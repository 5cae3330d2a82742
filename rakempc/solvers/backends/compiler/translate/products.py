"""Matrix products. Each element adds its terms in order, so no width or tile changes a bit.

A small product is unrolled. A large one is made tile by tile, as BLAS does: a tile is some rows of
one vector's columns, its sums stay in registers, and each step reads one vector for all of them.
If a factor is mostly zeros, only its other elements get code.
"""

import math
from collections.abc import Iterator, Sequence
from functools import reduce
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rakempc.solvers.backends.compiler.ir import Index, Value
from rakempc.solvers.backends.compiler.translate import arrays
from rakempc.solvers.backends.compiler.translate.arrays import (
    Array,
    AtHand,
    Lazy,
    Place,
    Sparse,
    Stored,
    Unrolled,
)
from rakempc.solvers.backends.compiler.translate.elementary import at_most
from rakempc.solvers.backends.compiler.translate.elementwise import add, multiply
from rakempc.solvers.backends.compiler.translate.translator import Translator, result_of, rule

_MOST_PRODUCTS = 1000  # in a product that is unrolled
_LARGEST_MASK = 1 << 16  # elements of a factor among which zeros are looked for
_SHORT_TILE = 32  # products in a tile that is unrolled
_ACCUMULATORS = 13  # which leave three of the sixteen registers that AVX2 has
_BUSY = 8  # sums that keep a core's multipliers busy
_WIDEST_VECTOR = 8


class _Product:
    def __init__(self, equation: Any, operands: Sequence[Array]) -> None:
        self.shape, self.dtype = result_of(equation)
        self.builder = operands[0].builder
        contracted, batch = equation.params["dimension_numbers"]
        self.factors = [arrays.settled(array) for array in operands]
        self.sizes = tuple(operands[0].shape[k] for k in contracted[0])
        self.count = math.prod(self.sizes)
        self.batch = math.prod(self.shape[: len(batch[0])])
        # For each axis of each factor, its position in (the result's place, the summed place).
        self.positions, free = [], len(batch[0])
        for array, summed, shared in zip(operands, contracted, batch, strict=True):
            own = [k for k in range(len(array.shape)) if k not in (*summed, *shared)]
            position = {k: i for i, k in enumerate(shared)}
            position |= {k: free + i for i, k in enumerate(own)}
            position |= {k: len(self.shape) + i for i, k in enumerate(summed)}
            self.positions.append([position[k] for k in range(len(array.shape))])
            free += len(own)

    def term(self, place: Place, k: Index) -> Value:
        whole = (*place, *arrays.place_of(self.sizes, k))
        left, right = (
            array.at([whole[i] for i in position]).astype(self.dtype)
            for array, position in zip(self.factors, self.positions, strict=True)
        )
        return multiply(left, right)

    def sums(self, places: Sequence[Place], unroll: bool) -> Sequence[Value]:
        skipped = int(unroll and self.count > 0)
        zero = self.builder.constant(0, self.dtype)
        return self.builder.fold(
            self.count - skipped,
            [self.term(p, 0) if skipped else zero for p in places],
            lambda k, state: [
                add(s, self.term(p, k + skipped)) for s, p in zip(state, places, strict=True)
            ],
            unroll,
        )

    def in_registers(self) -> Unrolled:
        scalars = self.sums(list(arrays.places(self.shape)), unroll=False)
        return Unrolled.of(self.builder, scalars, self.shape, self.dtype)

    def nonzeros(self, side: int) -> np.ndarray:
        """Where a factor may not be zero, by batch, free and summed index."""
        factor, position = self.factors[side], self.positions[side]
        found = np.ones(factor.shape, bool)
        if isinstance(factor, AtHand) and self.builder.sparse:
            found.flat[:] = [v.op != "const" or v.data != 0 for v in factor.scalars()]
        return found.transpose(np.argsort(position)).reshape(self.batch, -1, self.count)

    def sum_of(self, place: Place, terms: ArrayLike) -> Value:
        products = [self.term(place, k) for k in np.flatnonzero(terms).tolist()]
        return reduce(add, products) if products else self.builder.constant(0, self.dtype)

    def without_zeros(
        self, left: np.ndarray, right: np.ndarray, is_symmetric: bool
    ) -> Iterator[Value]:
        """Of two elements that mirror each other, the one with fewer terms serves for both."""
        zero, counts = self.builder.constant(0, self.dtype), left.astype(np.int32) @ right.mT
        for place, (b, i, j) in zip(
            arrays.places(self.shape), np.ndindex(counts.shape), strict=True
        ):
            if is_symmetric and (counts[b, j, i], j) < (counts[b, i, j], i):
                place, i, j = (j, i), j, i
            yield self.sum_of(place, left[b, i] & right[b, j]) if counts[b, i, j] else zero

    def by_sparse(self, side: int, nonzeros: np.ndarray, is_symmetric: bool) -> Array:
        """One loop over the other factor's free axis, along which the result is stored."""
        builder, shape = self.builder, (self.shape[side], self.shape[1 - side])
        self.factors[1 - side] = arrays.settled(self.factors[1 - side])
        buffer = builder.new_buffer(self.dtype, *shape)

        def fill(place: Place) -> None:
            for row, terms in enumerate(nonzeros):
                total = self.sum_of((*place, row) if side else (row, *place), terms)
                builder.store(buffer, row, place[0], total)

        arrays.visit(builder, shape[1:], fill, 1)
        stored = Stored(builder, shape, buffer)
        if side == 0 or is_symmetric:
            return stored
        return Lazy(builder, self.shape, self.dtype, lambda place: stored.at(place[::-1]), 0)

    def in_tiles(self, only_upper: bool) -> Stored:
        builder, shape = self.builder, self.shape
        reads = math.prod(shape) * self.count
        self.factors = [arrays.settled(array, reads) for array in self.factors]
        result = Stored(builder, shape, builder.new_buffer(self.dtype, *arrays.dimensions(shape)))
        *outer, height, width = (1, *shape) if len(shape) == 1 else shape
        result.only_upper = only_upper and height > _BUSY
        groups = math.ceil(height / (_BUSY if result.only_upper else _ACCUMULATORS))
        rows = math.ceil(height / groups)
        apart = width if result.only_upper else _distance(width, _ACCUMULATORS // rows)
        # The last of a tile's columns, and the last group of rows, may repeat some of the others.
        columns = [min(start, width - apart) for start in range(0, width, apart)]

        def fill(place: Place) -> None:
            *batch, group, column = place
            first = builder.index(group * rows)
            first = at_most(first, height - rows) if groups * rows > height else first
            tile = [
                (*batch, first + i, column + j)[-len(shape) :] for i in range(rows) for j in columns
            ]
            sums = self.sums(tile, self.count * len(tile) <= _SHORT_TILE)
            for cell, value in zip(tile, sums, strict=True):
                builder.store(result.buffer, *arrays.address(shape, cell), value)

        if result.only_upper:
            arrays.visit_upper(builder, (groups, width), fill, slope=rows)
        else:
            arrays.visit(builder, (*outer, groups, apart), fill, 1)
        return result


def _distance(width: int, most: int) -> int:
    """Between a tile's columns, of which it has at most so many. It is a whole number of vectors,
    and leaves none of them idle."""
    vectors = math.ceil(width / _WIDEST_VECTOR)
    count = max(k for k in range(1, most + 1) if vectors % k == 0)
    return min(width, _WIDEST_VECTOR * vectors // count)


@rule("dot_general")
def _dot(translator: Translator, equation: Any, *operands: Array) -> Array:
    if any(isinstance(array, Sparse) for array in operands):
        operands = tuple(map(translator.at_hand, operands))
    product = _Product(equation, operands)
    shape, size, builder = product.shape, math.prod(product.shape), translator.builder
    at_hand = [isinstance(array, AtHand) for array in product.factors]
    if not product.count:
        return translator.tabulate(shape, product.dtype, lambda place: product.sum_of(place, []))
    is_symmetric = translator.only_upper and len(shape) == 2
    is_tiny = size * product.count <= 4 * arrays.TINY
    if (is_tiny or any(at_hand)) and max(array.size for array in operands) <= _LARGEST_MASK:
        masks = [product.nonzeros(side) for side in (0, 1)]
        work = (masks[0].sum(1) * masks[1].sum(1)).sum()
        if work <= (_MOST_PRODUCTS if all(at_hand) else 4 * arrays.TINY):
            scalars = product.without_zeros(masks[0], masks[1], is_symmetric)
            if size <= translator.widest:
                return Unrolled.of(builder, list(scalars), shape, product.dtype)
            if sparse := translator.sparse_of(scalars, shape):
                return sparse
        side = int(masks[1].mean() < masks[0].mean())
        is_plain = all(len(array.shape) == 2 for array in operands) and len(shape) == 2
        is_plain &= product.batch == 1 and translator.widest > arrays.TINY
        if is_plain and masks[side].sum() <= arrays.few_of(operands[side].shape):
            return product.by_sparse(side, masks[side][0], is_symmetric)
    if size <= _BUSY and (len(shape) < 2 or shape[-1] < 4):
        return product.in_registers()
    return product.in_tiles(is_symmetric)
