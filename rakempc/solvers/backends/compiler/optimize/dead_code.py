"""Removes what no output depends on, down to single fields of a buffer.

This is how a symmetric or sparse block comes to take only the work and memory that it needs.
"""

from collections import defaultdict

from rakempc.solvers.backends.compiler import ir
from rakempc.solvers.backends.compiler.ir import Buffer, Program, Statement, Value

ANY = None  # a field that is only known at run time
Fields = dict[Buffer, set[int | None]]


def field_of(index: Value) -> int | None:
    return int(index.data) if index.is_constant else ANY


def remove_dead_code(program: Program) -> Fields:
    """Return the fields of each buffer that are still in use."""
    writers: dict[Buffer, dict[int | None, list[Statement]]] = defaultdict(dict)
    copies: dict[Buffer, list[ir.Copy]] = defaultdict(list)
    owner: dict[Statement, Statement] = {}
    for statement in ir.walk(program.body.statements):
        if isinstance(statement, ir.Store):
            writers[statement.buffer].setdefault(field_of(statement.field), []).append(statement)
        elif isinstance(statement, ir.Copy):
            copies[statement.buffer].append(statement)
        elif not isinstance(statement, Value):
            for block in ir.blocks_of(statement):
                owner |= dict.fromkeys(block.statements, statement)

    live: set[Statement] = set()
    pending: list[Statement] = []
    read: Fields = defaultdict(set)

    def need(buffer: Buffer, field: int | None) -> None:
        if field in read[buffer] or ANY in read[buffer]:
            return
        read[buffer].add(field)
        for written in writers[buffer] if field is ANY else (field, ANY):
            pending.extend(writers[buffer].get(written, ()))
        for copy in copies[buffer]:
            pending.append(copy)
            need(copy.source, field)

    for output in program.outputs:
        need(output, ANY)
    while pending:
        if (statement := pending.pop()) in live:
            continue
        live.add(statement)
        pending += ir.operands_of(statement)
        if statement in owner:
            pending.append(owner[statement])
        if isinstance(statement, Value) and statement.op == "load":
            need(statement.data, field_of(statement.args[1]))
        elif isinstance(statement, ir.Loop):
            pending += [s for s in statement.body.statements if isinstance(s, ir.Exit)]

    for block in ir.all_blocks(program.body):
        block.statements = [
            s
            for s in block.statements
            if s in live or (isinstance(s, ir.Define) and read[s.buffer])
        ]
    return read


def renumber_fields(program: Program, read: Fields) -> None:
    """Close the gaps that unused fields leave in scratch buffers."""
    statements = ir.walk(program.body.statements)
    fixed = {s.buffer for s in statements if isinstance(s, ir.Store) and not s.field.is_constant}
    for copy in (s for s in statements if isinstance(s, ir.Copy)):  # both ends get one numbering
        read[copy.buffer] = read[copy.source] = read[copy.buffer] | read[copy.source]
        fixed.update((copy.buffer, copy.source) if {copy.buffer, copy.source} & fixed else ())
    numbers = {
        buffer: {field: k for k, field in enumerate(sorted(fields))}  # type: ignore[type-var]
        for buffer, fields in read.items()
        if buffer.storage == "scratch" and ANY not in fields and buffer not in fixed
    }
    for buffer, fields in numbers.items():
        buffer.fields = len(fields)
    for statement in statements:
        if (access := ir.access_of(statement)) and access[0] in numbers:
            field = program.body.builder.index(numbers[access[0]][field_of(access[2])])
            if isinstance(statement, ir.Store):
                statement.field = field
            elif isinstance(statement, Value):
                statement.args = (access[1], field)
