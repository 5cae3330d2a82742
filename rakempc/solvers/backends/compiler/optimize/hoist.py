"""Stores once, before the main loop, what each of its rounds would store again.

Linear dynamics and constraints have constant Jacobians, and a quadratic cost a constant Hessian.
"""

from collections import Counter

from rakempc.solvers.backends.compiler import ir
from rakempc.solvers.backends.compiler.ir import Block, Buffer, Program, Statement, Value
from rakempc.solvers.backends.compiler.optimize.dead_code import ANY, field_of
from rakempc.solvers.backends.compiler.optimize.effects import Effects


def hoist_constant_stores(program: Program) -> None:
    writers: Counter[tuple[Buffer, int | None]] = Counter()
    for statement in ir.walk(program.body.statements):
        if isinstance(statement, ir.Store):
            writers[statement.buffer, field_of(statement.field)] += 1
        elif isinstance(statement, ir.Copy):
            writers.update([(statement.buffer, ANY), (statement.source, ANY)])
    alone = {cell for cell, count in writers.items() if count == 1 and not writers[cell[0], ANY]}

    for block, loop in ir.main_loops(program.body):
        at = block.statements.index(loop)
        block.statements[at:at] = _hoisted(loop, alone)


def _hoisted(loop: ir.Loop, alone: set[tuple[Buffer, int | None]]) -> list[Statement]:
    """`alone` are the fields that only one statement writes."""
    changing = Effects.of(loop).writes | {s for s in loop.body.statements if isinstance(s, Value)}
    found: list[Statement] = []
    for inner in loop.body.statements:
        if (
            isinstance(inner, ir.For)
            and inner.parallel
            and not {inner.start, inner.stop} & changing
        ):
            found += _first_round(inner, changing, alone)
    kept = {statement.buffer for statement in found if isinstance(statement, ir.Define)}
    loop.body.statements = [
        s for s in loop.body.statements if not (isinstance(s, ir.Define) and s.buffer in kept)
    ]
    return found


def _first_round(
    loop: ir.For, changing: set[Buffer | Value], alone: set[tuple[Buffer, int | None]]
) -> list[Statement]:
    """A copy of all that does not change, most of which is dead code. The stores move."""
    body = Block(loop.body.builder, loop.body.depth - 1)
    copies = {loop.index: Value("index", (), ir.INDEX, body)}
    local = {s.buffer for s in ir.walk([loop]) if isinstance(s, ir.Define)}
    moved: dict[Statement, Buffer] = {}
    for statement in loop.body.statements:
        if not changing.isdisjoint(Effects.of(statement).reads):
            changing.update([statement] if isinstance(statement, Value) else ())
        elif isinstance(statement, Value):
            args = tuple(copies.get(a, a) for a in statement.args)
            copies[statement] = Value(statement.op, args, statement.dtype, body, statement.data)
            body.statements.append(copies[statement])
        elif isinstance(statement, ir.Store) and statement.row is loop.index:
            buffer, field = statement.buffer, field_of(statement.field)
            if (buffer, field) in alone and buffer not in local:
                ir.replace_operands(statement, lambda value: copies.get(value, value))
                body.statements.append(statement)
                moved[statement] = buffer
    loop.body.statements = [s for s in loop.body.statements if s not in moved]
    defines = [ir.Define(buffer) for buffer in dict.fromkeys(moved.values())]
    return [*defines, ir.For(copies[loop.index], loop.start, loop.stop, body, parallel=True)]
