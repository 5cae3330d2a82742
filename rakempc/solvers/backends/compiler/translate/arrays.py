"""An array under translation is a function from indices to scalars.

A small one is `Unrolled` into its scalars, which is where zeros fold. A large one is `Stored` in
a buffer, or `Lazy`: computed by whichever loop reads it, so that a chain of operations is one loop.
A node's block that is large but mostly constant, as a Jacobian often is, is `Sparse`: its scalars
are at hand as well, and it is written to memory only if some loop wants to read it.
"""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack
from functools import cached_property
from typing import Any, TypeGuard

import numpy as np

from rakempc.solvers.backends.compiler.builder import Builder, Contents
from rakempc.solvers.backends.compiler.ir import Block, Buffer, Index, Value

Shape = tuple[int, ...]
Place = tuple[Index, ...]

TINY = 16  # scalars that are always unrolled
WIDEST_ROW = 130  # scalars of one node's block that are unrolled
_LARGEST_SPARSE = 8192  # scalars of a sparse block
MOST_UNKNOWNS = 400  # among them, which are not constant
CHEAP = 4  # operations that each reader repeats rather than have them stored
_OFTEN = 8  # reads of each element, from which on no operation is worth repeating
_SHORT = 3  # candidates among which selects beat a trip through memory


class Array:
    cost = 0  # operations per element read
    only_upper = False  # whether it is a matrix with nothing of use below its diagonal
    # Arrays that make up this one, each with the way from its places to ours. Writing them one by
    # one needs none of the tests and divisions that reading this one does.
    parts: Sequence[tuple["Array", Callable[[Place], Sequence[Index]]]] = ()

    def __init__(self, builder: Builder, shape: Shape, dtype: np.dtype) -> None:
        self.builder, self.shape, self.dtype = builder, tuple(map(int, shape)), dtype

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def at(self, place: Sequence[Index]) -> Value:
        """Every index must be in range, whatever the data."""
        return self._at(
            tuple(int(i.data) if type(i) is Value and i.is_constant else i for i in place)
        )

    def _at(self, place: Place) -> Value:
        raise NotImplementedError

    def scalars(self) -> list[Value]:
        return [self._at(place) for place in places(self.shape)]


class AtHand(Array):
    """An array that is a Value for each element."""

    def __init__(self, builder: Builder, elements: np.ndarray, dtype: np.dtype) -> None:
        super().__init__(builder, elements.shape, dtype)
        self.elements: Any = elements
        self.source: Array | None = None  # the same values, for indices that are not constant

    def scalars(self) -> list[Value]:
        return self.elements.ravel().tolist()

    def _at(self, place: Place) -> Value:
        moving = [i for i in place if type(i) is Value]
        if not moving:
            return self.elements[place]
        candidates = self.elements[tuple(slice(None) if type(i) is Value else i for i in place)]
        chosen = candidates.flat[0]
        if all(other is chosen for other in candidates.flat):
            return chosen
        if len(moving) > 1 or len(candidates) > _SHORT:
            return self._in_memory()._at(place)
        for k in range(1, len(candidates)):
            chosen = moving[0].apply("eq", k).select(candidates[k], chosen)
        return chosen

    def _in_memory(self) -> Array:
        if self.source is None:
            scalars, builder = self.scalars(), self.builder
            if all(value.is_constant for value in scalars):
                self.source = self._constants()
            else:
                with builder.inside(max((v.block for v in scalars), key=lambda b: b.depth)):
                    self.source = self._stored()
        return self.source

    def _constants(self) -> "Stored":
        """With zeros for the other elements."""
        numbers = np.array([v.data if v.is_constant else 0 for v in self.scalars()], self.dtype)
        return table(self.builder, numbers.reshape(self.shape))

    def _stored(self) -> "Stored":
        return store(self)


class Unrolled(AtHand):
    @staticmethod
    def of(builder: Builder, scalars: Sequence[Value], shape: Shape, dtype: np.dtype) -> "Unrolled":
        elements = np.fromiter(scalars, object, len(scalars))
        return Unrolled(builder, elements.reshape(shape), dtype)


class Sparse(AtHand):
    """One that has many unknowns, as a broadcast may, needs a `source`."""

    @cached_property
    def unknowns(self) -> list[int]:
        return [k for k, value in enumerate(self.scalars()) if value.op != "const"]

    @staticmethod
    def of(builder: Builder, scalars: Iterable[Value], shape: Shape, room: int) -> "Sparse | None":
        """None as soon as there is no `room` for their unknowns."""
        found = []
        for value in scalars:
            found.append(value)
            if (room := room - (value.op != "const")) < 0:
                return None
        return Sparse(builder, np.fromiter(found, object).reshape(shape), found[0].dtype)

    def _stored(self) -> "Stored":
        buffer = store(self._constants()).buffer
        for k in self.unknowns:
            cell = address(self.shape, place_of(self.shape, k))
            self.builder.store(buffer, *cell, self.elements.flat[k])
        return Stored(self.builder, self.shape, buffer)


def few_of(shape: Shape) -> int:
    """Up to so many elements of a block, code for each beats vectors along its rows."""
    return min(math.prod(shape) // 2, MOST_UNKNOWNS)


def may_be_sparse(shape: Shape) -> bool:
    return max(shape, default=0) <= WIDEST_ROW < math.prod(shape) <= _LARGEST_SPARSE


def is_thin(array: Array) -> TypeGuard[AtHand]:
    """Whether code for each of its scalars would be short."""
    is_sparse = isinstance(array, Sparse) and len(array.unknowns) <= MOST_UNKNOWNS
    return is_sparse or isinstance(array, Unrolled)


class Stored(Array):
    """The first axis is the buffer's row. `known` says of some fields, in every row, what their
    value is or which other field they repeat. Stores that it makes needless are dropped later."""

    def __init__(
        self,
        builder: Builder,
        shape: Shape,
        buffer: Buffer,
        known: dict[int, Index] | None = None,
        since: Block | None = None,
    ) -> None:
        super().__init__(builder, shape, buffer.dtype)
        self.buffer, self.known = buffer, known or {}
        self.contents = Contents(buffer, since or builder.block)

    def _at(self, place: Place) -> Value:
        row, field = address(self.shape, place)
        if type(field) is int:
            field = self.known.get(field, field)
            if type(field) is Value:
                return field
        return self.builder.load(self.contents, row, field)


class Lazy(Array):
    def __init__(
        self,
        builder: Builder,
        shape: Shape,
        dtype: np.dtype,
        element: Callable[[Place], Value],
        cost: int,
    ) -> None:
        super().__init__(builder, shape, dtype)
        self.element, self.cost = element, cost
        self.rounding = builder.sparse, builder.decisive

    def _at(self, place: Place) -> Value:
        with self.builder.rounding(*self.rounding):
            return self.element(place)


def places(shape: Shape) -> Iterator[tuple[int, ...]]:
    return itertools.product(*map(range, shape))


def flat_index(shape: Shape, place: Sequence[Index]) -> Index:
    flat: Index = 0
    for size, index in zip(shape, place, strict=True):
        flat = flat * size + index
    return flat


def place_of(shape: Shape, flat: Index) -> Place:
    place: list[Index] = [0] * len(shape)
    axes = [axis for axis, size in enumerate(shape) if size != 1]
    for axis in axes[:0:-1]:
        place[axis], flat = flat % shape[axis], flat // shape[axis]
    for axis in axes[:1]:
        place[axis] = flat
    return tuple(place)


def address(shape: Shape, place: Sequence[Index]) -> tuple[Index, Index]:
    return (place[0], flat_index(shape[1:], place[1:])) if shape else (0, 0)


def dimensions(shape: Shape) -> tuple[int, int]:
    """The rows and fields of the buffer that holds an array."""
    return math.prod(shape[:1]), math.prod(shape[1:])


def scalar(value: Value) -> Unrolled:
    return Unrolled.of(value.block.builder, [value], (), value.dtype)


def unrolled(array: Array) -> Unrolled:
    if isinstance(array, Unrolled):
        return array
    return Unrolled.of(array.builder, array.scalars(), array.shape, array.dtype)


def table(builder: Builder, numbers: np.ndarray) -> Stored:
    cells = np.ascontiguousarray(numbers).reshape(dimensions(numbers.shape))
    bits = cells.view(f"u{cells.itemsize}")
    is_narrow = len(cells) and cells.shape[1] <= WIDEST_ROW
    steady: Any = np.flatnonzero((bits == bits[:1]).all(0)) if is_narrow else []
    known: dict[int, Index] = {int(k): builder.constant(cells[0, k], cells.dtype) for k in steady}
    buffer = Buffer("table", cells.dtype, *dimensions(numbers.shape), cells)
    return Stored(builder, numbers.shape, buffer, known, builder.root)


def store(array: Array) -> Stored:
    """A new buffer with the array's values, written here."""
    buffer = array.builder.new_buffer(array.dtype, *dimensions(array.shape))
    write(buffer, array)
    stored = Stored(array.builder, array.shape, buffer)
    stored.only_upper = array.only_upper
    return stored


def settled(array: Array, reads: int = 0) -> Array:
    """The same values, cheap to read many times. `reads` counts them in all, if that is known."""
    return store(array) if array.cost > (0 if reads >= _OFTEN * array.size else CHEAP) else array


def write(buffer: Buffer, array: Array, row: Index | None = None) -> None:
    """Fill the buffer with the array, or one row of it."""

    def cell(place: Place) -> tuple[Index, Index]:
        return address(array.shape, place) if row is None else (row, flat_index(array.shape, place))

    _write(buffer, array, cell)


def _write(buffer: Buffer, array: Array, cell: Callable[[Place], tuple[Index, Index]]) -> None:
    def put(place: Place) -> None:
        array.builder.store(buffer, *cell(place), array.at(place))

    if isinstance(array, Unrolled) or array.size <= TINY:
        for place in places(array.shape):
            put(place)
    elif array.only_upper:
        visit_upper(array.builder, array.shape, put)
    elif array.parts:
        for part, way in array.parts:
            _write(buffer, part, lambda place, way=way: cell(tuple(way(place))))  # type: ignore[misc]
    else:
        visit(array.builder, array.shape, put, WIDEST_ROW if array.cost <= CHEAP else TINY)


def visit_upper(
    builder: Builder, shape: Shape, action: Callable[[Place], None], slope: int = 1
) -> None:
    """Loops over a matrix's places from column `slope * row` on, and maybe over some before."""
    with (
        builder.counting(shape[0], over_an_axis=True) as row,
        builder.counting(shape[1], row * slope, parallel=True, over_an_axis=True) as column,
    ):
        action((row, column))


def visit(
    builder: Builder,
    shape: Shape,
    action: Callable[[Place], None],
    unroll: int,
    parallel: bool = True,
) -> None:
    """Loops over all places, the longest axis in parallel. What follows that axis is unrolled if
    it has at most `unroll` places."""
    longest = max(range(len(shape)), key=lambda axis: (shape[axis], axis), default=0)
    looped = longest + 1 if math.prod(shape[longest + 1 :]) <= unroll else len(shape)
    with ExitStack() as loops:
        outer = [
            loops.enter_context(
                builder.counting(size, 0, parallel and axis == longest, over_an_axis=parallel)
            )
            if size != 1
            else 0
            for axis, size in enumerate(shape[:looped])
        ]
        for inner in places(shape[looped:]):
            action((*outer, *inner))
