"""Lets two buffers trade places where one would be copied to the other and then be overwritten.

An iterate is made from the one before, which must survive until the new one is accepted. The two
become the halves of one buffer, and a register says which half is which.
"""

from rakempc.solvers.backends.compiler import ir
from rakempc.solvers.backends.compiler.ir import INDEX, Block, Buffer, Program, Statement, Value


def alternate_buffers(program: Program) -> None:
    """For the copies that `coalesce` left. No later rewrite could tell the halves apart."""
    pairs = {
        (s.buffer, s.source): None for s in ir.walk(program.body.statements) if type(s) is ir.Copy
    }
    for pair in pairs:
        _Halves(program, *pair).rewrite(program.body)


class _Halves:
    def __init__(self, program: Program, first: Buffer, second: Buffer) -> None:
        self.builder, self.pair = program.body.builder, (first, second)
        self.whole = Buffer("scratch", first.dtype, max(first.rows, second.rows), 2 * first.fields)
        self.zero, self.half = self.builder.index(0), self.builder.index(first.fields)
        self.turn = Buffer("register", INDEX)  # the field at which the first of the pair starts
        program.body.statements.insert(0, ir.Store(self.turn, self.zero, self.zero, self.zero))

    def rewrite(self, block: Block, starts: list[Value] | None = None) -> None:
        """`starts` are the halves' first fields, if those are known here."""
        statements, block.statements = block.statements, []

        def new(op: str, *args: Value, data: Buffer | None = None) -> Value:
            block.statements.append(value := Value(op, args, INDEX, block, data))
            return value

        for statement in statements:
            inner = ir.walk([statement])
            trades = any(map(self._is_the_copy, inner))
            if not trades and not any(self._half_of(s) is not None for s in inner):
                block.statements.append(statement)
                continue
            if not starts and (not trades or self._is_the_copy(statement)):
                first = new("load", self.zero, self.zero, data=self.turn)
                starts = [first, new("sub", self.half, first)]
            if starts and self._is_the_copy(statement):
                statement = ir.Store(self.turn, self.zero, self.zero, starts[1])
            elif starts and (half := self._half_of(statement)) is not None:
                _, row, field = ir.access_of(statement)  # type: ignore[misc]
                self._redirect(statement, row, new("add", starts[half], field))
            starts = None if trades else starts
            for nested in ir.blocks_of(statement):
                self.rewrite(nested, starts)
            block.statements.append(statement)
        block.statements = [
            s for s in block.statements if not (isinstance(s, ir.Define) and s.buffer in self.pair)
        ]

    def _is_the_copy(self, statement: Statement) -> bool:
        return isinstance(statement, ir.Copy) and (statement.buffer, statement.source) == self.pair

    def _half_of(self, statement: Statement) -> int | None:
        access = ir.access_of(statement)
        return self.pair.index(access[0]) if access and access[0] in self.pair else None

    def _redirect(self, access: Statement, row: Value, field: Value) -> None:
        if isinstance(access, Value):
            access.data, access.args = self.whole, (row, field)
        elif isinstance(access, ir.Store):
            access.buffer, access.field = self.whole, field
