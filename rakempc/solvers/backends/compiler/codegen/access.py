"""Loads and stores, as whole vectors where the lanes' cells lie side by side."""

from collections.abc import Sequence

import numpy as np

from rakempc.solvers.backends.compiler import ir
from rakempc.solvers.backends.compiler.codegen.instructions import literal, suffix, type_name
from rakempc.solvers.backends.compiler.codegen.memory import ALIGNMENT, is_a_tile
from rakempc.solvers.backends.compiler.codegen.values import Values
from rakempc.solvers.backends.compiler.ir import BOOL, INDEX, Buffer, Value

_BYTE = np.dtype("u1")
_PASSES_AHEAD = 2
# The hints for reading data. A vector's rows would push what is in use out of the first cache.
_INTO_SECOND_CACHE = [("i32", "0"), ("i32", "2"), ("i32", "1")]
_PAGE = 4096
_SMALL = 4096  # bytes of a buffer that is surely in the cache


class Access(Values):
    spare = ""
    workspace = "%work"
    # Or LLVM turns a selection between the old and a new value into a slow masked store, and pairs
    # up scalars, which stalls a load that follows two separate stores.
    stores_as_written = True

    def _load(self, value: Value) -> str:
        text, buffer = self.text, value.data
        width = self.width if value in self.lanes.strides else 1
        if buffer.storage == "register":
            return text.let(f"load {type_name(buffer.dtype, width)}, ptr {self._base(buffer)}")
        cell = _BYTE if buffer.dtype == BOOL else buffer.dtype
        kind, name = type_name(cell, width), suffix(cell, width)
        row, field = value.args
        way, pointers = self._address(buffer, cell, row, field)
        pointer = pointers[0]
        self._prefetch(buffer, cell, row, field)
        if way in ("scalar", "whole") or (way == "row" and self.mask is None):
            found = text.let(f"load {kind}, ptr {pointer}, align {cell.itemsize}")
        elif way == "apart":
            found, element = "poison", type_name(cell)
            for lane, pointer in enumerate(pointers):
                one = text.let(f"load {element}, ptr {pointer}")
                found = text.let(f"insertelement {kind} {found}, {element} {one}, i32 {lane}")
        else:
            intrinsic, target = self._masked(way, "load", "gather", name, pointer)
            found = text.call(
                kind, intrinsic, target, *self._guard(cell), (kind, "zeroinitializer")
            )
        return self._truth(found, width) if buffer.dtype == BOOL else found

    def _truth(self, byte: str, width: int) -> str:
        text, kind = self.text, type_name(_BYTE, width)
        if width == 1 or self.unit.has_masks:
            return text.let(f"icmp ne {kind} {byte}, zeroinitializer")
        # A blend reads the sign of a whole lane. Compared as bytes, each use would be widened anew.
        wide = f"<{width} x i64>"
        lanes = text.let(f"zext {kind} {byte} to {wide}")
        signs = text.let(f"shl {wide} {lanes}, splat (i64 63)")
        return text.let(f"icmp slt {wide} {signs}, zeroinitializer")

    def _store(self, store: ir.Store) -> None:
        text, buffer = self.text, store.buffer
        # What lives inside the block that some lanes skip is of no use to those lanes.
        keeps = self.mask is not None and self.lanes.lives[buffer].home.depth < self.diverged
        if buffer.storage == "register":
            cell, pointers = buffer.dtype, [self._base(buffer)]
            way = "whole" if buffer in self.lanes.private else "scalar"
        else:
            cell = _BYTE if buffer.dtype == BOOL else buffer.dtype
            way, pointers = self._address(buffer, cell, store.row, store.field, writes=True)
            self._prefetch(buffer, cell, store.row, store.field)
        width = 1 if way == "scalar" else self.width
        kind, pointer = type_name(cell, width), pointers[0]
        value = self.scalar(store.value) if way == "scalar" else self.vector(store.value)
        if cell != buffer.dtype:
            value = text.let(f"zext {type_name(BOOL, width)} {value} to {kind}")
        if way == "whole" and keeps and (buffer.storage == "register" or not self.unit.has_masks):
            old = text.let(f"load {kind}, ptr {pointer}, align {cell.itemsize}")
            value, keeps = (
                text.let(f"select {self.mask_type} {self.mask}, {kind} {value}, {kind} {old}"),
                False,
            )
        if (
            way == "scalar"
            or (way == "whole" and not keeps)
            or (way == "row" and self.mask is None)
        ):
            as_written = "volatile" * (self.stores_as_written and buffer.storage != "register")
            text.lines.append(
                f"store {as_written} {kind} {value}, ptr {pointer}, align {cell.itemsize}"
            )
        elif way == "apart":
            for lane, pointer in enumerate(pointers):
                one = text.let(f"extractelement {kind} {value}, i32 {lane}")
                text.lines.append(f"store {type_name(cell)} {one}, ptr {pointer}")
        else:
            intrinsic, target = self._masked(way, "store", "scatter", suffix(cell, width), pointer)
            text.call("void", intrinsic, (kind, value), target, *self._guard(cell))

    def _prefetch(self, buffer: Buffer, cell: np.dtype, row: Value, field: Value) -> None:
        """The processor cannot guess rows that come from a schedule, nor look past a gather. So ask
        for the cache lines that a later pass will want in place of these."""
        moving, line = ir.split_constant(field)
        if not self.unit.fetches_ahead or (
            moving is not None and moving.block.depth >= row.block.depth
        ):
            return
        if (placement := self.unit.placements[buffer]).size <= _SMALL:
            return
        is_scheduled = row.op == "load" and row.data.storage == "table" and row.args[1].is_constant
        turn = row.args[0] if is_scheduled else row
        if turn.op != "index" or placement.layout == "private":
            return
        distances = self._distances(buffer, turn, is_scheduled)
        if placement.layout == "plain":
            line = line * cell.itemsize // ALIGNMENT
        if (buffer, row, moving, line) in self.reusable:
            return
        self.reusable[buffer, row, moving, line] = "fetched"
        for distance in distances:
            later = Value("index", (), row.dtype, row.block)
            ahead = self._once(f"add i32 {self.scalar(turn)}, {distance}")
            self.names[later] = self._scheduled(row, ahead) if is_scheduled else ahead
            pointer = self._address(buffer, cell, later, field)[1][0]
            self.text.call("void", "llvm.prefetch.p0", ("ptr", pointer), *_INTO_SECOND_CACHE)

    def _distances(self, buffer: Buffer, turn: Value, is_scheduled: bool) -> Sequence[int]:
        """How many turns ahead the rows to fetch are. In the lanes, they are the next vector's."""
        width, layout = self.width, self.unit.placements[buffer].layout
        if turn not in self.lanes.strides:
            return [_PASSES_AHEAD] if is_scheduled and layout == "plain" else []
        if layout == "tiled":  # a schedule's rows are mostly neighbours, and so in two tiles
            return [width, 2 * width - 1] if is_scheduled else [width]
        rows_in_line = ALIGNMENT // (buffer.fields * buffer.dtype.itemsize)
        return range(width, 2 * width, max(rows_in_line, 1))

    def _scheduled(self, row: Value, turn: str) -> str:
        """What `row` will be in that turn. Past the schedule's end, any row will do."""
        schedule, column = row.data, row.args[1]
        fits = self._once(f"icmp slt i32 {turn}, {schedule.rows}")
        turn = self._once(f"select i1 {fits}, i32 {turn}, i32 0")
        table = f"[{schedule.fields} x i32], ptr {self._base(schedule)}"
        entry = self._once(f"getelementptr {table}, i32 {turn}, i32 {column.data}")
        return self._once(f"load i32, ptr {entry}")

    def _masked(
        self, way: str, adjacent: str, scattered: str, name: str, pointer: str
    ) -> tuple[str, tuple[str, str]]:
        if way == "scattered":
            kind = f"<{self.width} x ptr>"
            return f"llvm.masked.{scattered}.{name}.v{self.width}p0", (kind, pointer)
        return f"llvm.masked.{adjacent}.{name}.p0", ("ptr", pointer)

    def _guard(self, cell: np.dtype) -> list[tuple[str, str]]:
        mask = self.mask or literal(True, BOOL, self.width)
        return [("i32", str(cell.itemsize)), (self.mask_type, mask)]

    def _address(
        self, buffer: Buffer, cell: np.dtype, row: Value, field: Value, writes: bool = False
    ) -> tuple[str, list[str]]:
        """How the lanes' cells lie, and where: `scalar`, one for all; `whole`, side by side and
        all of them ours; `row`, side by side but maybe past the end; `scattered`, at a vector of
        addresses; or `apart`, at one safe address for each lane."""
        layout, width, fields = self.unit.placements[buffer].layout, self.width, buffer.fields
        row_stride, field_stride = (self.lanes.strides.get(v, 0) for v in (row, field))
        field_step = 1 if layout == "plain" else width
        row_step = fields * width if layout == "private" else fields
        if row_stride == field_stride == 0:
            way = "whole" if layout == "private" else "scalar"
        elif layout == "tiled" and field_stride == 0 and self._is_a_tile(row, writes):
            way = "whole"
        elif layout != "plain" or row_stride is None or field_stride is None:
            way = "scattered"
        else:
            way = "row" if row_stride * fields + field_stride == 1 else "scattered"

        wide = way == "scattered"
        # One address is reckoned in 64 bits, so that the instruction can do the scaling.
        kind = type_name(INDEX, width) if wide else "i64"

        def name(value: Value) -> str:
            if wide:
                return self.vector(value)
            return self._once(f"sext i32 {self.scalar(value)} to i64")

        def compute(op: str, a: str, b: str | int) -> str:
            b = literal(b, INDEX, width if wide else 1) if isinstance(b, int) else b
            return self._once(f"{op} {kind} {a}, {b}")

        index = name(row)
        if layout == "tiled" and way != "whole" and fields > 1:
            tile = compute("mul", compute("and", index, -width), fields)
            index = compute("add", tile, compute("and", index, width - 1))
        elif row_step > 1:
            index = compute("mul", index, row_step)
        moving, fixed = ir.split_constant(field) if field_stride == 0 else (field, 0)
        if moving is not None:
            index = compute("add", index, compute("mul", name(moving), field_step))
        if wide and layout == "private":
            index = compute("add", index, self._ramp(1))
        # Constant parts go to the base, where an instruction adds them for nothing.
        element = type_name(cell)
        offset = fixed * field_step
        base = self._base(buffer)
        if wide and self.unit.has_masks:
            base = self.text.let(f"getelementptr {element}, ptr {base}, i64 {offset}")
            return way, [self.text.let(f"getelementptr {element}, ptr {base}, {kind} {index}")]
        offset *= cell.itemsize
        if wide and writes and self.mask is not None:
            return "apart", self._own_or_spare(element, base, index, offset)
        if (start := self.unit.placements[buffer].offset) is not None:
            base, offset = self.workspace, offset + start
        if wide and self.mask is not None:  # idle lanes read the first row
            index = self._once(
                f"select {self.mask_type} {self.mask}, {kind} {index}, {kind} zeroinitializer"
            )
        indices = (
            [f"i32 {one}" for one in self._by_lane(index, INDEX)] if wide else [f"i64 {index}"]
        )
        rows = [self._once(f"getelementptr {element}, ptr {base}, {one}") for one in indices]
        return "apart" if wide else way, [self._beyond(pointer, offset) for pointer in rows]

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
            slot = f"{name}.at = getelementptr ptr, ptr %io, i64 {self.unit.external.index(buffer)}"
            self.entry += [slot, f"{name} = load ptr, ptr {name}.at"]
        self.bases[buffer] = name
        return name
