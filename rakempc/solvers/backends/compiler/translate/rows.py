"""What a pass over a tree writes, a row for each node, and the loop in which it does."""

import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from rakempc.solvers.backends.compiler.ir import Buffer, Index, Value
from rakempc.solvers.backends.compiler.translate import arrays
from rakempc.solvers.backends.compiler.translate.arrays import Array, AtHand, Lazy, Stored, Unrolled
from rakempc.solvers.backends.compiler.translate.translator import Translator, dtype_of
from rakempc.solvers.trees.tree import Indices

# If a block is this large both ways, nodes take turns and the block's own loops get the lanes.
# Those of a long and thin one, such as many constraints on few states, are sums, and gain nothing.
_WIDE_BLOCK = 32


class Rows:
    """Buffers with a row for each node, which remember what is the same in all rows."""

    def __init__(
        self, translator: Translator, count: int, like: Sequence[Any], given: Sequence[Buffer] = ()
    ) -> None:
        self.translator, self.builder = translator, translator.builder
        self.shapes = [(count, *a.shape) for a in like]
        self.buffers = list(given) or [
            self.builder.new_buffer(dtype_of(a), *arrays.dimensions(shape))
            for a, shape in zip(like, self.shapes, strict=True)
        ]
        self.known: list[dict[int, Index]] = [{} for _ in like]
        self.depth = self.builder.block.depth

    def put(self, row: Index, values: Sequence[Array]) -> None:
        for buffer, array in zip(self.buffers, values, strict=True):
            arrays.write(buffer, array, row)

    def put_every(self, row: Index, values: Sequence[Array]) -> None:
        """For the one statement that writes all rows."""
        values = [arrays.unrolled(array) if arrays.is_thin(array) else array for array in values]
        self.put(row, values)
        first: dict[tuple[Value, ...], int] = {}
        for k, (known, array) in enumerate(zip(self.known, values, strict=True)):
            scalars = array.scalars() if isinstance(array, Unrolled) else []
            fields: dict[Value, int] = {}
            for field, value in enumerate(scalars):
                invariant = value.block.depth <= self.depth
                known[field] = value if invariant else fields.setdefault(value, field)
            if scalars:  # an array that repeats an earlier one is read from there
                self.buffers[k] = self.buffers[first.setdefault(tuple(scalars), k)]

    def allow_sums(self) -> None:
        """Keeps what still holds if rows are added up or zeroed: twin fields, and zeros."""
        self.known = [
            {
                field: same
                for field, same in known.items()
                if not isinstance(same, Value) or (same.is_constant and same.data == 0)
            }
            for known in self.known
        ]

    def get(self, row: Index) -> list[Array]:
        """What a row holds now, safe from later writes."""
        found = [self.translator.row(array, row) for array in self.arrays()]
        return [
            type(a)(self.builder, a.elements, a.dtype) if isinstance(a, AtHand) else arrays.store(a)
            for a in found
        ]

    def arrays(self) -> list[Array]:
        parts = zip(self.shapes, self.buffers, self.known, strict=True)
        return [Stored(self.builder, *part) for part in parts]


def picked(translator: Translator, sources: Sequence[Array], rows: Indices) -> list[Array]:
    """The given rows of each array, which whoever needs them reads where they are."""
    table = arrays.table(translator.builder, rows)

    def of(array: Array) -> Array:
        def element(place: arrays.Place) -> Value:
            return array.at((table.at(place[:1]), *place[1:]))

        shape = (len(rows), *array.shape[1:])
        return Lazy(translator.builder, shape, array.dtype, element, array.cost)

    return [of(arrays.settled(array)) for array in sources]


def turns(translator: Translator, table: Indices) -> Iterator[list[Value]]:
    """Yields once, inside a loop over the table's rows, or never if it has none."""
    if len(table):
        schedule = arrays.table(translator.builder, table)
        with translator.builder.counting(len(table)) as turn, translator.at_one_node():
            yield [schedule.at((turn, k)) for k in range(table.shape[1])]


def is_narrow(blocks: Iterable[Any]) -> bool:
    """Of a node's arguments and results, as arrays or as their types."""
    shapes = (block.shape for block in blocks if not arrays.is_thin(block))
    return all(math.prod(shape) < _WIDE_BLOCK * max((1, *shape)) for shape in shapes)
