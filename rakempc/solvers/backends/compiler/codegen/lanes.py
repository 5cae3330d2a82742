"""Decides what fills the SIMD lanes, and which values and buffers then differ between lanes.

Either each lane holds a problem of the batch, or problems take turns and each lane holds one pass
of a parallel loop, such as one node.
"""

from collections.abc import Iterable
from dataclasses import dataclass

from rakempc.solvers.backends.compiler import ir
from rakempc.solvers.backends.compiler.ir import Block, Buffer, Program, Statement, Value


@dataclass
class Life:
    """The innermost block around all accesses to a buffer, and when the first and last happen."""

    home: Block
    start: int
    end: int


def lives_of(program: Program) -> dict[Buffer, Life]:
    # Paths from the root to a buffer's first and last access, as (block, statement) pairs.
    paths: dict[Buffer, list[tuple[tuple[Block, Statement], ...]]] = {}
    span: dict[Statement, tuple[int, int]] = {}

    def visit(block: Block, above: tuple[tuple[Block, Statement], ...], clock: int) -> int:
        for statement in block.statements:
            start, path = clock, (*above, (block, statement))
            access = (
                (statement.buffer,) if isinstance(statement, ir.Define) else ir.access_of(statement)
            )
            if access:
                paths.setdefault(access[0], [path, path])[1] = path
            for inner in ir.blocks_of(statement):
                clock = visit(inner, path, clock)
            span[statement], clock = (start, clock), clock + 1
        return clock

    end = visit(program.body, (), 0)
    lives = {}
    for buffer, (first, last) in paths.items():
        shared = [(a, b) for a, b in zip(first, last, strict=False) if a[0] is b[0]]
        (home, opening), (_, closing) = shared[-1]
        lives[buffer] = Life(home, span[opening][0], span[closing][1])
        if buffer.storage == "input":
            lives[buffer] = Life(program.body, -1, span[last[0][1]][1])
    for buffer in program.outputs:
        lives[buffer] = Life(
            program.body, span[paths[buffer][0][0][1]][0] if buffer in paths else end, end
        )
    return lives


class Lanes:
    """`strides` holds the values that differ between lanes: by how much from one lane to the next,
    or None if arbitrarily. A buffer in `private` has each of its cells once for every lane."""

    def __init__(self, width: int, lives: dict[Buffer, Life]) -> None:
        self.width, self.lives = width, lives
        self.strides: dict[Value, int | None] = {}
        self.private: set[Buffer] = set()
        self.loops: dict[ir.For, int] = {}  # those in the lanes, and about how often each body runs

    def fill_with_problems(
        self, program: Program, private: Iterable[Buffer], varying: Iterable[Value]
    ) -> None:
        self.private.update(private)
        self.strides |= dict.fromkeys(varying)
        self._settle(program.body)

    def fill_with_passes(self, block: Block, repeats: int = 1) -> None:
        """Take the outermost parallel loops that are long enough."""
        for statement in block.statements:
            count = ir.passes_of(statement)
            if (
                isinstance(statement, ir.For)
                and statement.parallel
                and statement.for_lanes
                and count > 2
            ):
                self.loops[statement] = repeats * count
                self.strides[statement.index] = 1
                self._settle(statement.body)
            else:
                for inner in ir.blocks_of(statement):
                    self.fill_with_passes(inner, repeats * count)

    def _settle(self, top: Block) -> None:
        known = -1
        while known != (known := len(self.private)):
            self._spread(top, top.depth, 0)

    def _spread(self, block: Block, top: int, diverged: int) -> None:
        """`diverged` is the depth of the innermost block that some lanes may skip."""
        strides = self.strides
        for statement in block.statements:
            if isinstance(statement, Value):
                if statement.op == "load" and statement.data in self.private:
                    strides[statement] = None
                elif not strides.keys().isdisjoint(statement.args):
                    strides[statement] = self._stride(statement)
            elif isinstance(statement, ir.Store):
                home = self.lives[statement.buffer].home.depth
                differs = home < diverged or any(v in strides for v in ir.operands_of(statement))
                if differs and home >= top:
                    self.private.add(statement.buffer)
            elif isinstance(statement, ir.Loop):
                self._spread(statement.body, top, diverged)
                if self.diverges(statement):
                    self._spread(statement.body, top, statement.body.depth)
            else:
                for inner in ir.blocks_of(statement):
                    self._spread(inner, top, inner.depth if self.diverges(statement) else diverged)

    def diverges(self, statement: Statement) -> bool:
        if isinstance(statement, ir.Loop):
            exits = (s for s in statement.body.statements if isinstance(s, ir.Exit))
            return next(exits).unless in self.strides
        return isinstance(statement, ir.If) and statement.condition in self.strides

    def _stride(self, value: Value) -> int | None:
        if value.dtype != ir.INDEX or value.op not in ("add", "sub", "mul"):
            return None
        (a, b), (first, second) = value.args, (self.strides.get(v, 0) for v in value.args)
        if first is None or second is None:
            return None
        if value.op != "mul":
            return first + second if value.op == "add" else first - second
        return (
            first * int(b.data)
            if b.is_constant
            else second * int(a.data)
            if a.is_constant
            else None
        )
