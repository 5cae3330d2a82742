"""Cuts a Program into phases, so that a team of threads can run it.

A phase is a loop whose passes are dealt out to the threads, and a barrier follows it. Parallel
loops are phases as they stand. What lies between them becomes a loop of one pass, which so falls
to the first thread. All threads run the branches and loops around the phases, and go the same way.

    total = a + b                       phase of 1 pass:  cell = a + b
    parallel for i: y[i] = total x[i]   phase of n passes: y[i] = cell x[i]

As there, a value that a later phase needs is handed over through a cell in memory. The exception
is the schedule: whole numbers that follow from loop indices and tables, which each thread works
out for itself.
"""

from typing import NamedTuple

from rakempc.solvers.backends.compiler import ir
from rakempc.solvers.backends.compiler.ir import INDEX, Block, Buffer, Program, Statement, Value


class Phases(NamedTuple):
    spread: list[ir.For]
    alone: list[ir.For]  # those of one pass
    cells: set[Buffer]


def cut_into_phases(program: Program) -> Phases:
    """Changes the program."""
    cutter = _Cutter(program)
    cutter.cut(program.body)
    return Phases(cutter.spread, cutter.alone, set(cutter.cells.values()))


class _Cutter:
    def __init__(self, program: Program) -> None:
        self.builder = program.body.builder
        self.zero = self.builder.index(0)
        self.spread: list[ir.For] = []
        self.alone: list[ir.For] = []
        self.schedule: set[Value] = set()
        self.made_in: dict[Value, Block] = {}
        self.cells: dict[Value, Buffer] = {}

    def cut(self, block: Block) -> None:
        statements, block.statements = block.statements, []
        serial: list[Statement] = []
        for statement in statements:
            if isinstance(statement, Value) and self._is_schedule(statement):
                self.schedule.add(statement)
                block.statements.append(statement)
            elif isinstance(statement, ir.Exit) or any(map(_is_spread, ir.walk([statement]))):
                self._add_serial(block, serial)
                self._add_shared(block, statement)
                serial = []
            else:
                serial.append(statement)
        self._add_serial(block, serial)

    def _is_schedule(self, value: Value) -> bool:
        is_fixed = value.op != "load" or value.data.storage == "table"
        known = all(a.is_constant or a in self.schedule for a in value.args)
        return value.dtype.kind != "f" and is_fixed and known

    def _add_serial(self, block: Block, statements: list[Statement]) -> None:
        # A Define does nothing, but tells where a buffer's life begins.
        if all(isinstance(statement, ir.Define) for statement in statements):
            block.statements += statements
            return
        body = Block(self.builder, block.depth + 1, self._with_cells(statements))
        self.made_in |= {value: body for value in statements if isinstance(value, Value)}
        index = Value("index", (), INDEX, body)
        self.alone.append(ir.For(index, self.zero, self.builder.index(1), body, parallel=True))
        block.statements.append(self.alone[-1])

    def _add_shared(self, block: Block, statement: Statement) -> None:
        block.statements += self._with_cells([statement], nested=False)
        if isinstance(statement, ir.For) and _is_spread(statement):
            _flatten(statement)
            statement.body.statements = self._with_cells(statement.body.statements)
            self.spread.append(statement)
            return
        if isinstance(statement, ir.For):
            self.schedule.add(statement.index)
        for inner in ir.blocks_of(statement):
            self.cut(inner)

    def _with_cells(self, statements: list[Statement], nested: bool = True) -> list[Statement]:
        """Each value from an earlier phase is loaded just before its first use."""
        found: list[Statement] = []
        loads: dict[Value, Value] = {}

        def reloaded(value: Value) -> Value:
            if value in self.made_in and value not in loads:
                place = self.zero, self.zero
                loads[value] = Value("load", place, value.dtype, value.block, self._cell(value))
                found.append(loads[value])
            return loads.get(value, value)

        for statement in statements:
            for inner in ir.walk([statement]) if nested else [statement]:
                ir.replace_operands(inner, reloaded)
            found.append(statement)
        return found

    def _cell(self, value: Value) -> Buffer:
        if value not in self.cells:
            cell = self.cells[value] = Buffer("scratch", value.dtype)
            maker = self.made_in[value].statements
            maker.insert(maker.index(value) + 1, ir.Store(cell, self.zero, self.zero, value))
        return self.cells[value]


def _is_spread(statement: Statement) -> bool:
    if not isinstance(statement, ir.For):
        return False
    if inner := _nested_in(statement):
        return inner.parallel or _is_spread(inner) or statement.parallel
    return statement.parallel and ir.passes_of(statement) > 2


def _nested_in(loop: ir.For) -> ir.For | None:
    """The loop over the next axis of an array, if this one holds nothing else but arithmetic."""
    match loop.body.statements:
        case [*before, ir.For(over_an_axis=True) as last] if loop.over_an_axis:
            return last if all(isinstance(s, Value) for s in before) else None
    return None


def _flatten(loop: ir.For) -> None:
    """One loop for a nest over several axes, each of which alone may leave most threads idle.
    Neighbouring threads get neighbours on the first axis, which lie side by side in memory."""
    builder = loop.body.builder
    while inner := _nested_in(loop):
        outer, flat = loop.index, Value("index", (), INDEX, loop.body)
        outer.op, outer.args = "rem", (flat, loop.stop)
        inner.index.op, inner.index.args = "div", (flat, loop.stop)
        *before, _ = loop.body.statements
        loop.body.statements = [outer, inner.index, *before, *inner.body.statements]
        loop.index, loop.stop = flat, builder.index(ir.passes_of(loop) * ir.passes_of(inner))
