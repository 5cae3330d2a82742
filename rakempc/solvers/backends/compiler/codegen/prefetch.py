"""Asks for the rows that a later pass will need, where the data are too many for the cache."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from rakempc.solvers.backends.compiler import ir
from rakempc.solvers.backends.compiler.codegen.addresses import Addresses
from rakempc.solvers.backends.compiler.codegen.memory import ALIGNMENT
from rakempc.solvers.backends.compiler.codegen.values import Unit
from rakempc.solvers.backends.compiler.ir import Buffer, Value

_PASSES_AHEAD = 2
# The hints for reading data. A vector's rows would push what is in use out of the first cache.
_INTO_SECOND_CACHE = [("i32", "0"), ("i32", "2"), ("i32", "1")]
_SMALL = 4096  # bytes of a buffer that is surely in the cache
_LONGEST_STREAM = 32 << 10  # bytes of a row. The work on a longer one dwarfs the wait for it
_FEWEST_SHARES = 4  # a loop with less than this part of the busiest one's work fetches nothing


class Prefetching(Addresses):
    def __init__(self, unit: Unit, masked: bool) -> None:
        super().__init__(unit, masked)
        # For an inner loop, the cursors that it moves, and by how many bytes in each pass.
        self.streams: dict[ir.For, list[tuple[str, float]]] = {}

    def _prefetch(self, buffer: Buffer, cell: np.dtype, row: Value, field: Value) -> None:
        """The processor cannot guess rows that come from a schedule, nor look past a gather. So ask
        for the cache lines that a later pass will want in place of these."""
        moving, line = ir.split_constant(field)
        is_in_a_block = moving is not None and moving.block.depth >= row.block.depth
        if not self.unit.fetches_ahead or is_in_a_block:
            return
        if (placement := self.unit.placements[buffer]).size <= _SMALL:
            return
        turn = _turn_of(row)
        if turn.op != "index" or placement.layout == "private":
            return
        distances = self._distances(buffer, turn, is_scheduled=turn is not row)
        if placement.layout == "plain":
            line = line * cell.itemsize // ALIGNMENT
        if (buffer, row, moving, line) in self.reusable:
            return
        self.reusable[buffer, row, moving, line] = "fetched"
        for distance in distances:
            self._fetch(self._address(buffer, cell, self._later(row, distance), field)[1][0])

    def _fetch(self, pointer: str) -> None:
        self.text.call("void", "llvm.prefetch.p0", ("ptr", pointer), *_INTO_SECOND_CACHE)

    def _open_streams(self, loop: ir.For) -> None:
        """At the start of a turn. Large blocks are read by columns as well as by rows, and in short
        bursts. So the next ones are fetched in order, a little in each of its inner loops."""
        if not self.unit.fetches_ahead or loop in self.lanes.loops:
            return
        hosts = dict(self._innermost(loop.body, 1))
        rows = {
            (buffer, row): None
            for host in hosts
            for buffer, row, field in filter(None, map(ir.access_of, host.body.statements))
            if _turn_of(row) is loop.index and not field.is_constant and self._is_streamed(buffer)
        }
        if not rows:
            return
        work = {host: len(host.body.statements) * runs for host, runs in hosts.items()}
        work = {host: w for host, w in work.items() if w * _FEWEST_SHARES > max(work.values())}
        for buffer, row in rows:
            cursor, start = self._alloca("ptr"), loop.body.builder.index(0)
            later = self._later(row, _PASSES_AHEAD)
            (pointer,) = self._pointers(buffer, buffer.dtype, later, start)
            self.text.lines.append(f"store ptr {pointer}, ptr {cursor}")
            for host, own in work.items():
                share = _row_bytes(buffer) * own / sum(work.values())
                self.streams.setdefault(host, []).append((cursor, share / hosts[host]))

    def _advance_streams(self, loop: ir.For, is_inside: bool) -> None:
        """In each pass, or before all of them if a pass's share is only a part of a cache line."""
        for cursor, step in self.streams.get(loop, ()):
            if is_inside == (step >= ALIGNMENT / 3):
                size = math.ceil(step * (1 if is_inside else self._passes(loop)))
                pointer = self.text.let(f"load ptr, ptr {cursor}")
                for offset in range(0, size, ALIGNMENT):
                    self._fetch(self._beyond(pointer, offset))
                self.text.lines.append(f"store ptr {self._beyond(pointer, size)}, ptr {cursor}")

    def _innermost(self, block: ir.Block, runs: float) -> Iterator[tuple[ir.For, float]]:
        """The loops that hold no other, each with how often its body runs."""
        for loop in block.statements:
            if isinstance(loop, ir.For) and loop.stop.is_constant:
                if any(map(ir.blocks_of, loop.body.statements)):
                    yield from self._innermost(loop.body, runs * self._passes(loop))
                else:
                    yield loop, runs * self._passes(loop)

    def _passes(self, loop: ir.For) -> float:
        """On average. A loop whose start moves goes over a triangle."""
        count = math.ceil(ir.passes_of(loop) / (self.width if loop in self.lanes.loops else 1))
        return count if loop.start.is_constant else (count + 1) / 2

    def _is_streamed(self, buffer: Buffer) -> bool:
        place = self.unit.placements.get(buffer)
        is_large = bool(place and place.layout == "plain" and place.size > _SMALL)
        return is_large and ALIGNMENT < _row_bytes(buffer) <= _LONGEST_STREAM

    def _distances(self, buffer: Buffer, turn: Value, is_scheduled: bool) -> Sequence[int]:
        """How many turns ahead the rows to fetch are. In the lanes, they are the next vector's."""
        width, layout = self.width, self.unit.placements[buffer].layout
        if turn not in self.lanes.strides:
            return [_PASSES_AHEAD] if is_scheduled and layout == "plain" else []
        if layout == "tiled":  # a schedule's rows are mostly neighbours, and so in two tiles
            return [width, 2 * width - 1] if is_scheduled else [width]
        rows_in_line = ALIGNMENT // _row_bytes(buffer)
        return range(width, 2 * width, max(rows_in_line, 1))

    def _later(self, row: Value, distance: int) -> Value:
        """What `row` will be in so many turns. Past a schedule's end, any row will do."""
        later, turn = Value("index", (), row.dtype, row.block), _turn_of(row)
        name = self._once(f"add i32 {self.scalar(turn)}, {distance}")
        if turn is not row:
            schedule, column = row.data, row.args[1]
            fits = self._once(f"icmp slt i32 {name}, {schedule.rows}")
            name = self._once(f"select i1 {fits}, i32 {name}, i32 0")
            table = f"[{schedule.fields} x i32], ptr {self._base(schedule)}"
            entry = self._once(f"getelementptr {table}, i32 {name}, i32 {column.data}")
            name = self._once(f"load i32, ptr {entry}")
        self.names[later] = name
        if self.preheader:
            self.preheader.changing.add(later)
        return later


def _turn_of(row: Value) -> Value:
    """The index at which a schedule holds the row, or else the row itself."""
    is_scheduled = row.op == "load" and row.data.storage == "table" and row.args[1].is_constant
    return row.args[0] if is_scheduled else row


def _row_bytes(buffer: Buffer) -> int:
    return buffer.fields * buffer.dtype.itemsize
