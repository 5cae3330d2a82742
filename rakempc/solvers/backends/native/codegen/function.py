"""One LLVM function for a list of statements, with a mask wherever lanes go different ways."""

from collections import ChainMap
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from rakempc.solvers.backends.native import ir
from rakempc.solvers.backends.native.codegen.instructions import Text, literal, suffix, type_name
from rakempc.solvers.backends.native.codegen.lanes import Lanes
from rakempc.solvers.backends.native.codegen.memory import ALIGNMENT, Placement, is_aligned
from rakempc.solvers.backends.native.ir import BOOL, INDEX, Buffer, Statement, Value

_BYTE = np.dtype("u1")


@dataclass
class Unit:
    """What the functions of one module share."""

    lanes: Lanes
    placements: dict[Buffer, Placement]
    external: list[Buffer]  # in the order of the pointers in %io
    has_masks: bool  # whether the processor stores under a mask as fast as without
    shared: dict[str, str] = field(default_factory=dict)
    tables: dict[bytes, str] = field(default_factory=dict)

    def table(self, buffer: Buffer) -> str:
        assert buffer.table is not None
        content = buffer.table.tobytes()
        if content not in self.tables:
            name = self.tables[content] = f"@table{len(self.tables)}"
            escaped = "\\" + content.hex("\\") if content else ""
            kind = f"[{len(content)} x i8]"
            self.shared[name] = f'{name} = private constant {kind} c"{escaped}", align {ALIGNMENT}'
        return self.tables[content]


class Function:
    """It takes the table of external pointers, the workspace and the mask of lanes in use, and
    returns a mask."""

    def __init__(self, unit: Unit, masked: bool) -> None:
        self.unit, self.lanes, self.width = unit, unit.lanes, unit.lanes.width
        self.text = Text(unit.shared)
        self.mask_type = type_name(BOOL, self.width)
        self.names: dict[Value, str] = {}
        self.entry: list[str] = []
        self.bases: dict[Buffer, str] = {}
        self.reusable: ChainMap[Any, str] = ChainMap()
        self.mask: str | None = "%mask" if masked else None
        self.diverged = 0  # the depth of the innermost block that some lanes skip
        self.aligned: Value | None = None  # the index of the loop in the lanes, if it starts at 0
        self.loop: tuple[str, str | None] = ("", None)  # its exit, and where it keeps its mask

    def definition(self, name: str, result: str = "zeroinitializer") -> str:
        header = f"@{name}(ptr %io, ptr noalias %work, {self.mask_type} %mask)"
        return "\n".join(
            [
                f"define internal {self.mask_type} {header} #0 {{\nentry:",
                *self.entry,
                *self.text.lines,
                f"ret {self.mask_type} {result}\n}}",
            ]
        )

    def write(self, statements: list[Statement]) -> None:
        for statement in statements:
            match statement:
                case Value(op="load"):
                    self.names[statement] = self._load(statement)
                case Value():
                    wide = self.lanes.strides.get(statement, 0) is None
                    names = [self.vector(a) if wide else self.scalar(a) for a in statement.args]
                    width = self.width if wide else 1
                    self.names[statement] = self.text.operation(statement, names, width)
                case ir.Store():
                    self._store(statement)
                case ir.If():
                    self._if(statement)
                case ir.For():
                    self._for(statement)
                case ir.Loop():
                    self._loop(statement)
                case ir.Exit():
                    self._exit(statement)

    def one_pass(self, loop: ir.Loop) -> str:
        """A loop's body without the loop. Returns the mask of the lanes that go on."""
        end, slot = self.text.fresh("end"), self._alloca(self.mask_type)
        with self._nested(self.mask, loop.body.depth):
            self.loop = (end, slot)
            self.write(loop.body.statements)
        self.text.lines.append(f"br label %{end}")
        self.text.begin(end)
        return self.text.let(f"load {self.mask_type}, ptr {slot}")

    def scalar(self, value: Value) -> str:
        """The value in the first lane."""
        return literal(value.data, value.dtype) if value.is_constant else self.names[value]

    def vector(self, value: Value) -> str:
        if value.is_constant:
            return literal(value.data, value.dtype, self.width)
        if (stride := self.lanes.strides.get(value, 0)) is None:
            return self.names[value]
        spread = self._splat(self.names[value], value.dtype)
        return self._integers("add", spread, self._ramp(stride)) if stride else spread

    # Control flow.

    @contextmanager
    def _nested(self, mask: str | None, diverged: int | None = None) -> Iterator[None]:
        outer = self.mask, self.diverged, self.reusable, self.aligned, self.loop
        self.mask, self.reusable = mask, self.reusable.new_child()
        self.diverged = self.diverged if diverged is None else diverged
        yield
        self.mask, self.diverged, self.reusable, self.aligned, self.loop = outer

    def _narrowed(self, condition: str) -> str:
        if self.mask is None:
            return condition
        return self.text.let(f"and {self.mask_type} {self.mask}, {condition}")

    def _if(self, statement: ir.If) -> None:
        text, diverges = self.text, self.lanes.diverges(statement)
        width = self.width if diverges else 1
        condition = (self.vector if diverges else self.scalar)(statement.condition)
        opposite = text.let(
            f"xor {type_name(BOOL, width)} {condition}, {literal(True, BOOL, width)}"
        )
        for block, test in ((statement.then, condition), (statement.otherwise, opposite)):
            if not block.statements:
                continue
            inside, after = text.fresh("then"), text.fresh("after")
            test = self._narrowed(test) if diverges else test
            text.lines.append(f"br i1 {text.any(test, width)}, label %{inside}, label %{after}")
            text.begin(inside)
            with self._nested(test, block.depth) if diverges else self._nested(self.mask):
                self.write(block.statements)
            text.lines.append(f"br label %{after}")
            text.begin(after)

    def _for(self, loop: ir.For) -> None:
        text, in_lanes = self.text, loop in self.lanes.loops
        start, stop = self.scalar(loop.start), self.scalar(loop.stop)
        before, inside, after = text.label, text.fresh("for"), text.fresh("after")
        enters = text.let(f"icmp slt i32 {start}, {stop}")
        text.lines.append(f"br i1 {enters}, label %{inside}, label %{after}")
        text.begin(inside)
        index, phi = text.fresh("%index"), len(text.lines)
        self.names[loop.index] = index
        with self._nested(self.mask):
            if in_lanes:
                self.aligned = loop.index if is_aligned(loop) else None
                if not self.aligned_end(loop):
                    self.mask = self._integers(
                        "icmp slt", self.vector(loop.index), self.vector(loop.stop)
                    )
            self.write(loop.body.statements)
        following = text.let(f"add i32 {index}, {self.width if in_lanes else 1}")
        text.lines.insert(
            phi, f"{index} = phi i32 [{start}, %{before}], [{following}, %{text.label}]"
        )
        again = text.let(f"icmp slt i32 {following}, {stop}")
        text.lines.append(f"br i1 {again}, label %{inside}, label %{after}")
        text.begin(after)

    def aligned_end(self, loop: ir.For) -> bool:
        return is_aligned(loop) and loop.stop.is_constant and loop.stop.data % self.width == 0

    def _loop(self, loop: ir.Loop) -> None:
        text, slot = self.text, None
        inside, after = text.fresh("loop"), text.fresh("after")
        if self.lanes.diverges(loop):
            slot, everyone = self._alloca(self.mask_type), literal(True, BOOL, self.width)
            text.lines.append(f"store {self.mask_type} {self.mask or everyone}, ptr {slot}")
        text.lines.append(f"br label %{inside}")
        text.begin(inside)
        mask = text.let(f"load {self.mask_type}, ptr {slot}") if slot else self.mask
        with self._nested(mask, loop.body.depth if slot else None):
            self.loop = (after, slot)
            self.write(loop.body.statements)
        text.lines.append(f"br label %{inside}")
        text.begin(after)

    def _exit(self, statement: ir.Exit) -> None:
        text, (after, slot) = self.text, self.loop
        if slot:
            self.mask = self._narrowed(self.vector(statement.unless))
            text.lines.append(f"store {self.mask_type} {self.mask}, ptr {slot}")
            stays = text.any(self.mask, self.width)
        else:
            stays = self.scalar(statement.unless)
        rest = text.fresh("rest")
        text.lines.append(f"br i1 {stays}, label %{rest}, label %{after}")
        text.begin(rest)

    # Memory.

    def _load(self, value: Value) -> str:
        text, buffer = self.text, value.data
        width = self.width if value in self.lanes.strides else 1
        if buffer.storage == "register":
            return text.let(f"load {type_name(buffer.dtype, width)}, ptr {self._base(buffer)}")
        cell = _BYTE if buffer.dtype == BOOL else buffer.dtype
        kind, name = type_name(cell, width), suffix(cell, width)
        way, pointer = self._address(buffer, cell, *value.args)
        if way in ("scalar", "whole") or (way == "row" and self.mask is None):
            found = text.let(f"load {kind}, ptr {pointer}, align {cell.itemsize}")
        else:
            intrinsic, target = self._masked(way, "load", "gather", name, pointer)
            found = text.call(
                kind, intrinsic, target, *self._guard(cell), (kind, "zeroinitializer")
            )
        return (
            text.let(f"icmp ne {kind} {found}, zeroinitializer") if buffer.dtype == BOOL else found
        )

    def _store(self, store: ir.Store) -> None:
        text, buffer = self.text, store.buffer
        # What lives inside the block that some lanes skip is of no use to those lanes.
        keeps = self.mask is not None and self.lanes.lives[buffer].home.depth < self.diverged
        if buffer.storage == "register":
            cell, pointer = buffer.dtype, self._base(buffer)
            way = "whole" if buffer in self.lanes.private else "scalar"
        else:
            cell = _BYTE if buffer.dtype == BOOL else buffer.dtype
            way, pointer = self._address(buffer, cell, store.row, store.field)
        width = 1 if way == "scalar" else self.width
        kind = type_name(cell, width)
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
            text.lines.append(f"store {kind} {value}, ptr {pointer}, align {cell.itemsize}")
        else:
            intrinsic, target = self._masked(way, "store", "scatter", suffix(cell, width), pointer)
            text.call("void", intrinsic, (kind, value), target, *self._guard(cell))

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

    def _address(self, buffer: Buffer, cell: np.dtype, row: Value, field: Value) -> tuple[str, str]:
        """How the lanes' cells lie, and where: `scalar`, one for all; `whole`, side by side and
        all of them ours; `row`, side by side but maybe past the end; or `scattered`."""
        layout, width, fields = self.unit.placements[buffer].layout, self.width, buffer.fields
        row_stride, field_stride = (self.lanes.strides.get(v, 0) for v in (row, field))
        field_step = 1 if layout == "plain" else width
        row_step = fields * width if layout == "private" else fields
        if row_stride == field_stride == 0:
            way = "whole" if layout == "private" else "scalar"
        elif layout == "tiled" and row is self.aligned and field_stride == 0:
            way = "whole"
        elif layout != "plain" or row_stride is None or field_stride is None:
            way = "scattered"
        else:
            way = "row" if row_stride * fields + field_stride == 1 else "scattered"

        wide = way == "scattered"
        count = width if wide else 1
        name = self.vector if wide else self.scalar

        def compute(op: str, a: str, b: str | int) -> str:
            b = literal(b, INDEX, count) if isinstance(b, int) else b
            return self._once(f"{op} {type_name(INDEX, count)} {a}, {b}")

        index = name(row)
        if layout == "tiled" and way != "whole" and fields > 1:
            tile = compute("mul", compute("and", index, -width), fields)
            index = compute("add", tile, compute("and", index, width - 1))
        elif row_step > 1:
            index = compute("mul", index, row_step)
        if not field.is_constant:
            index = compute("add", index, compute("mul", name(field), field_step))
        if wide and layout == "private":
            index = compute("add", index, self._ramp(1))
        # Constant parts go to the base, where an instruction adds them for nothing.
        element = type_name(cell)
        offset = int(field.data) * field_step if field.is_constant else 0
        base = self._base(buffer)
        if wide:
            base = self.text.let(f"getelementptr {element}, ptr {base}, i64 {offset}")
            return way, self.text.let(
                f"getelementptr {element}, ptr {base}, {type_name(INDEX, count)} {index}"
            )
        offset *= cell.itemsize
        if (start := self.unit.placements[buffer].offset) is not None:
            base, offset = "%work", offset + start
        pointer = self._once(f"getelementptr {element}, ptr {base}, i32 {index}")
        return way, self.text.let(f"getelementptr i8, ptr {pointer}, i64 {offset}")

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

    def _alloca(self, kind: str) -> str:
        name = self.text.fresh("%slot")
        self.entry.append(f"{name} = alloca {kind}, align {ALIGNMENT}")
        return name

    def _once(self, expression: str) -> str:
        if (name := self.reusable.get(expression)) is None:
            name = self.reusable[expression] = self.text.let(expression)
        return name

    def _splat(self, name: str, dtype: np.dtype) -> str:
        kind, order = type_name(dtype, self.width), type_name(INDEX, self.width)
        first = self._once(f"insertelement {kind} poison, {type_name(dtype)} {name}, i32 0")
        return self._once(f"shufflevector {kind} {first}, {kind} poison, {order} zeroinitializer")

    def _ramp(self, step: int) -> str:
        return f"<{', '.join(f'i32 {step * lane}' for lane in range(self.width))}>"

    def _integers(self, op: str, a: str, b: str) -> str:
        return self._once(f"{op} {type_name(INDEX, self.width)} {a}, {b}")
