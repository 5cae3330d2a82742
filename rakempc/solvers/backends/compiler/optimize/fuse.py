"""Joins passes over the same rows, so that what one stores for the next stays in registers."""

from typing import Any, TypeGuard

from rakempc.solvers.backends.compiler import ir
from rakempc.solvers.backends.compiler.ir import Block, Buffer, Program, Statement, Value
from rakempc.solvers.backends.compiler.optimize.effects import Effects


def fuse_loops(program: Program, longest: int) -> None:
    """Into loops of at most that many statements."""
    for block in ir.all_blocks(program.body):
        if sum(map(_is_a_pass, block.statements)) > 1:
            _fuse_in(block, longest)


def _is_a_pass(statement: Statement) -> TypeGuard[ir.For]:
    if not isinstance(statement, ir.For) or not statement.parallel:
        return False
    return all(isinstance(s, Value | ir.Store) for s in statement.body.statements)


def _fuse_in(block: Block, longest: int) -> None:
    effects = {statement: Effects.of(statement) for statement in block.statements}
    done: list[Statement] = []
    for statement in block.statements:
        if not (_is_a_pass(statement) and _joins_an_earlier(statement, done, effects, longest)):
            done.append(statement)
    block.statements = done


def _joins_an_earlier(
    loop: ir.For, done: list[Statement], effects: dict[Statement, Effects], longest: int
) -> bool:
    """What lies between the two goes before both if this one needs it, and else after them."""
    needed, before = Effects(), list[Statement]()
    for at in reversed(range(len(done))):
        other, its = done[at], effects[done[at]]
        if isinstance(other, ir.Exit):
            break
        if its.shared_with(needed):
            is_needed = True
        elif _is_a_pass(other) and _may_join(other, loop, effects, longest):
            early = set(before)
            done[at:] = [*before[::-1], other, *(s for s in done[at + 1 :] if s not in early)]
            _append(other, loop)
            its.add(effects[loop])
            return True
        else:
            is_needed = bool(its.shared_with(effects[loop]))
        if is_needed:
            needed.add(its)
            before.append(other)
    return False


def _may_join(
    first: ir.For, second: ir.For, effects: dict[Statement, Effects], longest: int
) -> bool:
    """It must save a load, and each pass of the second must need only that pass of the first."""
    if (first.start, first.stop) != (second.start, second.stop):
        return False
    if len(first.body.statements) + len(second.body.statements) > longest:
        return False
    shared = effects[first].shared_with(effects[second])
    rows: list[set[Buffer]] = [set(), set()]
    for loop, own in zip((first, second), rows, strict=True):
        for buffer, row, field in filter(None, map(ir.access_of, loop.body.statements)):
            if row is loop.index and field.is_constant:
                own.update([buffer] if buffer.storage != "table" else ())
            elif buffer in shared:
                return False
    return bool(rows[0] & rows[1])


def _append(first: ir.For, second: ir.For) -> None:
    """What the first has loaded, stored or worked out, the second takes from it."""
    same, known = {second.index: first.index}, dict[tuple[Any, ...], Value]()
    statements, first.body.statements = [*first.body.statements, *second.body.statements], []
    accesses = list(filter(None, map(ir.access_of, statements)))
    # A store to these may hit a cell that goes by another index elsewhere.
    roaming = {
        b for b, row, field in accesses if row not in (*same, first.index) or not field.is_constant
    }
    roaming &= {s.buffer for s in statements if isinstance(s, ir.Store)}
    for statement in statements:
        ir.replace_operands(statement, lambda value: same.get(value, value))
        if isinstance(statement, ir.Store):
            value = statement.value
            known["load", value.dtype, statement.buffer, statement.row, statement.field] = value
        elif isinstance(statement, Value) and statement.data not in roaming:
            key = statement.op, statement.dtype, statement.data, *statement.args
            if known.setdefault(key, statement) is not statement:
                same[statement] = known[key]
                continue
        first.body.statements.append(statement)
    first.over_an_axis = False
