"""Matrix products. Each element adds its terms in order, so no width or tile changes a bit.

A small product is unrolled. A large one is made tile by tile, as BLAS does: a tile is some rows of
one vector's columns, its sums stay in registers, and each step reads one vector for all of them.
"""

import math
from collections.abc import Sequence
from typing import Any

from rakempc.solvers.backends.compiler.ir import Buffer, Index, Value
from rakempc.solvers.backends.compiler.translate import arrays
from rakempc.solvers.backends.compiler.translate.arrays import Array, Place, Stored, Unrolled
from rakempc.solvers.backends.compiler.translate.elementary import at_most
from rakempc.solvers.backends.compiler.translate.elementwise import add, multiply
from rakempc.solvers.backends.compiler.translate.translator import Translator, result_of, rule

_MOST_PRODUCTS = 1000  # in a product that is unrolled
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

    def in_registers(self, unroll: bool) -> Unrolled:
        scalars = self.sums(list(arrays.places(self.shape)), unroll)
        return Unrolled.of(self.builder, scalars, self.shape, self.dtype)

    def in_tiles(self, only_upper: bool) -> Stored:
        reads = math.prod(self.shape) * self.count
        self.factors = [arrays.settled(array, reads) for array in self.factors]
        buffer = self.builder.new_buffer(self.dtype, *arrays.dimensions(self.shape))
        result = Stored(self.builder, self.shape, buffer)
        result.only_upper = only_upper and len(self.shape) == 2
        if len(self.shape) == 1:
            self._vector(buffer)
        else:
            self._matrix(buffer, result.only_upper)
        return result

    def _tile(self, buffer: Buffer, places: Sequence[Place]) -> None:
        sums = self.sums(places, self.count * len(places) <= _SHORT_TILE)
        for place, value in zip(places, sums, strict=True):
            self.builder.store(buffer, *arrays.address(self.shape, place), value)

    def _vector(self, buffer: Buffer) -> None:
        """A tile's sums lie a whole number of vectors apart."""
        (size,) = self.shape
        apart = min(size, _WIDEST_VECTOR * math.ceil(size / (_WIDEST_VECTOR * _BUSY)))
        starts = [min(start, size - apart) for start in range(0, size, apart)]

        def fill(place: Place) -> None:
            self._tile(buffer, [(place[0] + start,) for start in starts])

        arrays.visit(self.builder, (apart,), fill, 1)

    def _matrix(self, buffer: Buffer, only_upper: bool) -> None:
        *outer, height, width = self.shape
        groups = math.ceil(height / (_BUSY if only_upper else _ACCUMULATORS))
        rows = math.ceil(height / groups)

        def first_row(group: Index) -> Index:
            """The last group may repeat some rows of the one before."""
            first = self.builder.index(group * rows)
            return at_most(first, height - rows) if groups * rows > height else first

        def fill(place: Place) -> None:
            *batch, group, column = place
            self._tile(buffer, [(*batch, first_row(group) + k, column) for k in range(rows)])

        if only_upper and groups > 1:
            arrays.visit_upper(self.builder, (groups, width), fill, slope=rows)
        else:
            arrays.visit(self.builder, (*outer, groups, width), fill, 1)


@rule("dot_general")
def _dot(translator: Translator, equation: Any, *operands: Array) -> Array:
    product = _Product(equation, operands)
    shape, size = product.shape, math.prod(product.shape)
    work = size * product.count * math.prod(map(_density, product.factors))
    at_hand = all(isinstance(a, Unrolled) for a in product.factors)
    if size <= translator.widest and work <= (_MOST_PRODUCTS if at_hand else 4 * arrays.TINY):
        return product.in_registers(unroll=True)
    if size <= _BUSY and (len(shape) < 2 or shape[-1] < 4):
        return product.in_registers(unroll=False)
    return product.in_tiles(translator.only_upper)


def _density(array: Array) -> float:
    """The share of an operand that is not a structural zero."""
    if not isinstance(array, Unrolled) or not array.builder.sparse or not array.size:
        return 1.0
    return sum(not v.is_constant or v.data != 0 for v in array.scalars()) / array.size
