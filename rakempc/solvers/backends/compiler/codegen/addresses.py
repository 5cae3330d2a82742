"""Where the lanes' cells lie, with as little arithmetic in the innermost loops as may be.

A cell's number is a sum of multiples of indices. Its constant goes into the instruction, and what a
small loop does not change is added before that loop. The cells of a matrix product's tile then
share one pointer for each factor.
"""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from rakempc.solvers.backends.compiler import ir
from rakempc.solvers.backends.compiler.codegen.instructions import literal, type_name
from rakempc.solvers.backends.compiler.codegen.memory import is_a_tile
from rakempc.solvers.backends.compiler.codegen.values import Values
from rakempc.solvers.backends.compiler.ir import BOOL, INDEX, Buffer, Statement, Value

_PAGE = 4096


@dataclass
class Preheader:
    """The lines that go just before a loop."""

    changing: set[Statement]  # in the loop
    lines: list[str] = field(default_factory=list)
    reusable: dict[str, str] = field(default_factory=dict)


class Addresses(Values):
    spare = ""
    workspace = "%work"
    preheader: Preheader | None = None

    def _address(
        self, buffer: Buffer, cell: np.dtype, row: Value, field: Value, writes: bool = False
    ) -> tuple[str, list[str]]:
        """How the lanes' cells lie, and where: `scalar`, one for all; `whole`, side by side and
        all of them ours; `row`, side by side but maybe past the end; `scattered`, at a vector of
        addresses; or `apart`, at one safe address for each lane."""
        layout, width = self.unit.placements[buffer].layout, self.width
        row_stride, field_stride = (self.lanes.strides.get(v, 0) for v in (row, field))
        if row_stride == field_stride == 0:
            way = "whole" if layout == "private" else "scalar"
            return way, self._pointers(buffer, cell, row, field)
        if layout == "tiled" and field_stride == 0 and self._is_a_tile(row, writes):
            return "whole", self._pointers(buffer, cell, row, field, is_a_tile=True)
        is_even = layout == "plain" or (layout == "tiled" and row_stride == 0)
        if is_even and row_stride is not None and field_stride is not None:
            step = row_stride * buffer.fields + field_stride * self._field_step(buffer)
            if step == 1:
                return "row", self._pointers(buffer, cell, row, field)
            if self.mask is None:
                offsets = [lane * step for lane in range(width)]
                return "apart", self._pointers(buffer, cell, row, field, offsets)
        return self._scattered(buffer, cell, row, field, writes)

    def _field_step(self, buffer: Buffer) -> int:
        return 1 if self.unit.placements[buffer].layout == "plain" else self.width

    def _row_step(self, buffer: Buffer) -> int:
        is_private = self.unit.placements[buffer].layout == "private"
        return buffer.fields * (self.width if is_private else 1)

    def _pointers(
        self,
        buffer: Buffer,
        cell: np.dtype,
        row: Value,
        field: Value,
        offsets: Sequence[int] = (0,),
        is_a_tile: bool = False,
    ) -> list[str]:
        """To the cells that lie so many beyond the first lane's. They are reckoned in 64 bits, so
        that the instruction can do the scaling."""
        placement, terms = self.unit.placements[buffer], Counter[Value]()
        in_a_tile = placement.layout == "tiled" and not is_a_tile and buffer.fields > 1
        fixed = _add_terms(terms, field, self._field_step(buffer))
        if in_a_tile:
            terms[row] += 0
        else:
            fixed += _add_terms(terms, row, self._row_step(buffer))
        pointer = self._base(buffer) if placement.offset is None else self.workspace
        preheader = self.preheader
        changing = preheader.changing if preheader else terms.keys()
        for value in sorted(terms, key=lambda v: (v in changing, v.block.depth)):
            once = self._once if value in changing else self._before_the_loop
            index = once(f"sext i32 {self.scalar(value)} to i64")
            parts = [once(f"mul i64 {index}, {terms[value]}")] if terms[value] else []
            if in_a_tile and value is row:
                parts.append(self._within_tiles(buffer, index, "i64", once))
            for part in parts:
                pointer = once(f"getelementptr {type_name(cell)}, ptr {pointer}, i64 {part}")
        start = placement.offset or 0
        return [self._beyond(pointer, start + (fixed + k) * cell.itemsize) for k in offsets]

    def _within_tiles(self, buffer: Buffer, row: str, kind: str, once: Callable[[str], str]) -> str:
        """The number of a row's first cell."""

        def compute(op: str, a: str, number: int) -> str:
            return once(f"{op} {kind} {a}, {number if kind == 'i64' else f'splat (i32 {number})'}")

        tile = compute("mul", compute("and", row, -self.width), buffer.fields)
        return once(f"add {kind} {tile}, {compute('and', row, self.width - 1)}")

    def _before_the_loop(self, expression: str) -> str:
        assert self.preheader
        if (name := self.preheader.reusable.get(expression)) is None:
            name = self.preheader.reusable[expression] = self.text.fresh("%v")
            self.preheader.lines.append(f"{name} = {expression}")
        return name

    def _scattered(
        self, buffer: Buffer, cell: np.dtype, row: Value, field: Value, writes: bool
    ) -> tuple[str, list[str]]:
        placement, kind = self.unit.placements[buffer], type_name(INDEX, self.width)

        def times(index: str, step: int) -> str:
            return self._integers("mul", index, literal(step, INDEX, self.width))

        index = self.vector(row)
        if placement.layout == "tiled" and buffer.fields > 1:
            index = self._within_tiles(buffer, index, kind, self._once)
        elif self._row_step(buffer) > 1:
            index = times(index, self._row_step(buffer))
        moving, fixed = (field, 0) if field in self.lanes.strides else ir.split_constant(field)
        if moving is not None:
            index = self._integers(
                "add", index, times(self.vector(moving), self._field_step(buffer))
            )
        if placement.layout == "private":
            index = self._integers("add", index, self._ramp(1))
        # Constant parts go to the base, where an instruction adds them for nothing.
        element, base = type_name(cell), self._base(buffer)
        offset = fixed * self._field_step(buffer)
        if self.unit.has_masks:
            base = self.text.let(f"getelementptr {element}, ptr {base}, i64 {offset}")
            pointers = self.text.let(f"getelementptr {element}, ptr {base}, {kind} {index}")
            return "scattered", [pointers]
        offset *= cell.itemsize
        if writes and self.mask is not None:
            return "apart", self._own_or_spare(element, base, index, offset)
        if placement.offset is not None:
            base, offset = self.workspace, offset + placement.offset
        if self.mask is not None:  # idle lanes read the first row
            index = self._once(
                f"select {self.mask_type} {self.mask}, {kind} {index}, {kind} zeroinitializer"
            )
        rows = [
            self._once(f"getelementptr {element}, ptr {base}, i32 {one}")
            for one in self._by_lane(index, INDEX)
        ]
        return "apart", [self._beyond(pointer, offset) for pointer in rows]

    def _is_a_tile(self, row: Value, writes: bool) -> bool:
        """A store fills the whole tile, which past a shifted loop's end may be another's rows."""
        return row is self.aligned if writes else is_a_tile(row, self.aligned)

    def _own_or_spare(self, element: str, base: str, index: str, offset: int) -> list[str]:
        """Idle lanes write to a spare page, which is quicker than a branch for each lane."""
        self.spare = self.spare or self._alloca(f"[{_PAGE} x i8]")
        pages, offset = divmod(offset, _PAGE)
        base, pointers = self._once(f"getelementptr i8, ptr {base}, i64 {pages * _PAGE}"), []
        for one, busy in zip(
            self._by_lane(index, INDEX), self._by_lane(self.mask, BOOL), strict=True
        ):
            own = self._once(f"getelementptr {element}, ptr {base}, i32 {one}")
            pointers.append(self._once(f"select i1 {busy}, ptr {own}, ptr {self.spare}"))
        return [self._beyond(pointer, offset) for pointer in pointers]

    def _by_lane(self, vector: str | None, dtype: np.dtype) -> list[str]:
        kind = type_name(dtype, self.width)
        return [self._once(f"extractelement {kind} {vector}, i32 {k}") for k in range(self.width)]

    def _beyond(self, pointer: str, offset: int) -> str:
        return self.text.let(f"getelementptr i8, ptr {pointer}, i64 {offset}")

    def _base(self, buffer: Buffer) -> str:
        if buffer in self.bases:
            return self.bases[buffer]
        name = self.text.fresh("%base")
        if buffer.storage == "register":
            width = self.width if buffer in self.lanes.private else 1
            name = self._alloca(type_name(buffer.dtype, width))
        elif buffer.storage == "table":
            name = self.unit.table(buffer)
        elif (offset := self.unit.placements[buffer].offset) is not None:
            self.entry.append(f"{name} = getelementptr i8, ptr %work, i64 {offset}")
        else:
            at = f"{name}.at = getelementptr ptr, ptr %io, i64 {self.unit.external.index(buffer)}"
            self.entry += [at, f"{name} = load ptr, ptr {name}.at"]
        self.bases[buffer] = name
        return name


def _add_terms(terms: Counter[Value], index: Value, times: int) -> int:
    """Adds a multiple of the index to `terms`, but for its constant part, which it returns."""
    if index.is_constant:
        return times * int(index.data)
    if index.op == "add":
        return sum(_add_terms(terms, part, times) for part in index.args)
    if index.op == "mul":
        for factor, other in (index.args, index.args[::-1]):
            if factor.is_constant:
                return _add_terms(terms, other, times * int(factor.data))
    terms[index] += times
    return 0
