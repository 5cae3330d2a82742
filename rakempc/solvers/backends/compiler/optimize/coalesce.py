"""Gives the two ends of a copy one buffer where their contents are never both needed.

A loop's state is then updated in place, although the maths only ever makes new arrays.
"""

from collections import defaultdict
from collections.abc import Container, Iterable, Iterator

from rakempc.solvers.backends.compiler import ir
from rakempc.solvers.backends.compiler.ir import Buffer, Program, Statement, Value
from rakempc.solvers.backends.compiler.translate import arrays


class _Clashes:
    """Which buffers are written while which others are still to be read."""

    def __init__(self, program: Program, among: set[Buffer]) -> None:
        self.among = among
        self.of: dict[Buffer, set[Buffer]] = defaultdict(set)
        self.source_lives_on: set[ir.Copy] = set()
        self._backwards(program.body.statements, set(program.outputs), set())

    def _backwards(
        self, statements: list[Statement], after: set[Buffer], at_exit: set[Buffer]
    ) -> set[Buffer]:
        """The buffers that are live before the statements."""
        live = set(after)
        for statement in reversed(statements):
            match statement:
                case Value():
                    if statement.op == "load" and statement.data in self.among:
                        live.add(statement.data)
                case ir.Store():
                    self._written(statement.buffer, live)
                case ir.Define():
                    live.discard(statement.buffer)
                case ir.Copy():
                    self.source_lives_on.update([statement] if statement.source in live else ())
                    live -= {statement.buffer, statement.source}
                    self._written(statement.buffer, live)
                    live.add(statement.source)
                case ir.Exit():
                    live |= at_exit
                case ir.If():
                    arms = (
                        self._backwards(b.statements, live, at_exit)
                        for b in ir.blocks_of(statement)
                    )
                    live = set().union(*arms)
                case ir.Loop():
                    body = statement.body.statements
                    live = self._backwards(body, self._backwards(body, set(), live), live)
                case ir.For():
                    body = statement.body.statements
                    again = self._backwards(body, live, at_exit) - _row_by_row(statement)
                    live |= self._backwards(body, live | again, at_exit)
        return live

    def _written(self, buffer: Buffer, live: set[Buffer]) -> None:
        if buffer in self.among:
            self.of[buffer] |= live


def _row_by_row(loop: ir.For) -> set[Buffer]:
    """Buffers whose row a pass may overwrite once it has read it, since no later pass reads it."""
    own, other = set[Buffer](), set[Buffer]()
    statements = ir.walk(loop.body.statements)
    local = {s.buffer for s in statements if isinstance(s, ir.Define)}
    for statement in statements:
        if isinstance(statement, ir.Copy):
            return set()
        if not (access := ir.access_of(statement)) or access[0].storage == "register":
            continue
        buffer, row, _ = access
        if row is not loop.index and isinstance(statement, ir.Store) and buffer not in local:
            return set()
        (own if row is loop.index else other).add(buffer)
    return own - other


def coalesce(program: Program) -> None:
    # The copies that run most often choose first.
    often = dict(_copies(program.body, 1.0))
    copies = sorted(often, key=often.__getitem__, reverse=True)
    clashes = _Clashes(program, {b for copy in copies for b in (copy.buffer, copy.source)}).of
    # An output has the caller's layout, which is too slow for what a loop keeps using.
    loops = [s for s in ir.walk(program.body.statements) if isinstance(s, ir.Loop)]
    busy = {b for loop in loops for b in _buffers(ir.walk(loop.body.statements))}
    groups = {b: {b} for copy in copies for b in (copy.buffer, copy.source)}
    for copy in copies:
        first, second = groups[copy.buffer], groups[copy.source]
        both = first | second
        outputs = sum(buffer.storage == "output" for buffer in both)
        apart = any(clashes[a] & second for a in first) or any(clashes[b] & first for b in second)
        fits = not outputs or len({buffer.rows for buffer in both}) == 1
        if first is not second and not apart and fits and outputs + bool(both & busy) < 2:
            groups |= dict.fromkeys(both, both)

    leaders: dict[Buffer, Buffer] = {}
    for buffer in sorted(groups, key=lambda buffer: buffer.storage != "output"):
        if buffer not in leaders:
            leaders |= dict.fromkeys(groups[buffer], buffer)
            buffer.rows = max(member.rows for member in groups[buffer])
    for block in ir.all_blocks(program.body):
        for statement in block.statements:
            if isinstance(statement, Value) and statement.op == "load":
                statement.data = leaders.get(statement.data, statement.data)
            elif isinstance(statement, ir.Store | ir.Copy | ir.Define):
                statement.buffer = leaders.get(statement.buffer, statement.buffer)
            if isinstance(statement, ir.Copy):
                statement.source = leaders.get(statement.source, statement.source)
        block.statements = [
            s for s in block.statements if not (isinstance(s, ir.Copy) and s.buffer is s.source)
        ]


def _copies(block: ir.Block, runs: float) -> Iterator[tuple[ir.Copy, float]]:
    """Each with about how often it runs."""
    for statement in block.statements:
        if isinstance(statement, ir.Copy) and statement.source.storage == "scratch":
            yield statement, runs
        arms = ir.blocks_of(statement)
        for inner in arms:
            yield from _copies(inner, runs * ir.passes_of(statement) / len(arms))


def _buffers(statements: Iterable[Statement]) -> set[Buffer]:
    return {access[0] for access in map(ir.access_of, statements) if access}


def tradable(program: Program) -> set[ir.Copy]:
    """The copies in a main loop whose two ends may as well trade places."""
    loops: list[Statement] = [loop for _, loop in ir.main_loops(program.body)]
    in_a_for = {s for loop in ir.walk(loops) if type(loop) is ir.For for s in ir.walk([loop])}
    copies = [s for s in ir.walk(loops) if isinstance(s, ir.Copy) and s not in in_a_for]
    needed = _Clashes(program, {copy.source for copy in copies}).source_lives_on
    partner: dict[Buffer, tuple[Buffer, Buffer]] = {}
    found = set()
    for copy in reversed(copies):  # a loop's usual way comes last
        pair = copy.buffer, copy.source
        is_free = all(b.storage == "scratch" and partner.get(b, pair) == pair for b in pair)
        if is_free and copy not in needed:
            partner |= dict.fromkeys(pair, pair)
            found.add(copy)
    return found


def expand_copies(program: Program, but: Container[ir.Copy] = ()) -> None:
    """Turn the copies that remain into loops."""
    builder = program.body.builder
    for block in ir.all_blocks(program.body):
        statements, block.statements = block.statements, []
        with builder.inside(block):
            for statement in statements:
                if isinstance(statement, ir.Copy) and statement not in but:
                    rows = min(statement.buffer.rows, statement.source.rows)
                    shape = (rows, statement.buffer.fields)
                    arrays.write(statement.buffer, arrays.Stored(builder, shape, statement.source))
                else:
                    builder.emit(statement)
