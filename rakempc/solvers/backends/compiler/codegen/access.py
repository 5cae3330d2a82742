"""Loads and stores, as whole vectors where the lanes' cells lie side by side."""

import numpy as np

from rakempc.solvers.backends.compiler import ir
from rakempc.solvers.backends.compiler.codegen.instructions import literal, suffix, type_name
from rakempc.solvers.backends.compiler.codegen.prefetch import Prefetching
from rakempc.solvers.backends.compiler.ir import BOOL, Value

_BYTE = np.dtype("u1")


class Access(Prefetching):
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
