"""One LLVM function for a list of statements, with a mask wherever lanes go different ways.

A loop in the lanes takes one vector of passes at a time. Where the passes do not fill the last
vector, it is moved back to repeat some of them if that does no harm, and is masked if not. A branch
runs if any lane takes it, and a loop goes on while any lane does.
"""

from collections.abc import Iterator
from contextlib import contextmanager

from rakempc.solvers.backends.compiler import ir
from rakempc.solvers.backends.compiler.codegen.access import Access
from rakempc.solvers.backends.compiler.codegen.addresses import Preheader
from rakempc.solvers.backends.compiler.codegen.instructions import literal, type_name
from rakempc.solvers.backends.compiler.codegen.memory import is_aligned
from rakempc.solvers.backends.compiler.ir import BOOL, Statement, Value

_COPY_OF_WORKSPACE = 'call ptr asm sideeffect "", "=r,0"(ptr %work)'
_SMALL_LOOP = 200  # statements. A longer one has no registers to spare for pointers
_SHORT_ROW, _FEW_VECTORS = 64, 4  # statements in all the passes of a loop, and the passes


class Function(Access):
    """It takes the table of external pointers, the workspace and the mask of lanes in use, and
    returns a mask."""

    loop: tuple[str, str | None] = ("", None)  # the innermost one's exit, and where its mask is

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
            self.text.end_block_if_crowded()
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
        end, running = self.text.fresh("end"), self._alloca(self.mask_type)
        with self._nested(self.mask, loop.body.depth):
            self.loop = (end, running)
            self.write(loop.body.statements)
        self.text.lines.append(f"br label %{end}")
        self.text.begin(end)
        return self.text.let(f"load {self.mask_type}, ptr {running}")

    @contextmanager
    def _nested(self, mask: str | None, diverged: int | None = None) -> Iterator[None]:
        outer = self.mask, self.diverged, self.reusable, self.aligned, self.loop
        self.mask, self.reusable = mask, self.reusable.copy()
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
        if self._is_worth_unrolling(loop):
            self._unroll(loop)
        else:
            self._count_through(loop)

    def _is_worth_unrolling(self, loop: ir.For) -> bool:
        """A few vectors along a block's row take fewer instructions than counting them does."""
        if not (loop in self.lanes.loops and loop.over_an_axis and _preheader_of(loop)):
            return False
        vectors = -(-loop.stop.data // self.width)
        is_short = vectors * len(loop.body.statements) <= _SHORT_ROW
        is_unmasked = self._has_no_tail(loop) or self._may_overlap(loop)
        return is_short and is_unmasked and (is_aligned(loop) or vectors <= _FEW_VECTORS)

    def _unroll(self, loop: ir.For) -> None:
        self._advance_streams(loop, is_inside=False)
        for first in range(0, loop.stop.data, self.width):
            self.names[loop.index] = str(min(first, loop.stop.data - self.width))
            with self._nested(self.mask):
                self._advance_streams(loop, is_inside=True)
                self.aligned = loop.index if is_aligned(loop) else None
                self.write(loop.body.statements)

    def _count_through(self, loop: ir.For) -> None:
        text, (start, step), stop = self.text, self._first_and_step(loop), self.scalar(loop.stop)
        outer, self.workspace = self.workspace, self._workspace_for_a_loop()
        before, inside, after = text.label, text.fresh("for"), text.fresh("after")
        self._advance_streams(loop, is_inside=False)
        self.preheader, opening = _preheader_of(loop), len(text.lines)
        enters = text.let(f"icmp slt i32 {start}, {stop}")
        text.lines.append(f"br i1 {enters}, label %{inside}, label %{after}")
        text.begin(inside)
        index, phi = text.fresh("%index"), len(text.lines)
        self.names[loop.index] = index
        with self._nested(self.mask):
            self._advance_streams(loop, is_inside=True)
            self._open_streams(loop)
            self._pass_of(loop)
        self.workspace = outer
        following = text.let(f"add i32 {index}, {step}")
        text.lines.insert(
            phi, f"{index} = phi i32 [{start}, %{before}], [{following}, %{text.label}]"
        )
        if self.preheader:
            text.lines[opening:opening], self.preheader = self.preheader.lines, None
        again = text.let(f"icmp slt i32 {following}, {stop}")
        text.lines.append(f"br i1 {again}, label %{inside}, label %{after}")
        text.begin(after)

    def _first_and_step(self, loop: ir.For) -> tuple[str, str]:
        return self.scalar(loop.start), str(self.width if loop in self.lanes.loops else 1)

    def _workspace_for_a_loop(self) -> str:
        """LLVM spills a pointer that lives throughout. It keeps a copy for one loop at hand."""
        return self.text.let(_COPY_OF_WORKSPACE)

    def _pass_of(self, loop: ir.For) -> None:
        if loop in self.lanes.loops:
            self.aligned = loop.index if is_aligned(loop) else None
            if self._may_overlap(loop):
                index, last = self.names[loop.index], loop.stop.data - self.width
                beyond = self.text.let(f"icmp sgt i32 {index}, {last}")
                self.names[loop.index] = self.text.let(
                    f"select i1 {beyond}, i32 {last}, i32 {index}"
                )
            elif not self._has_no_tail(loop):
                ends = self.vector(loop.index), self.vector(loop.stop)
                self.mask = self._integers("icmp slt", *ends)
        self.write(loop.body.statements)

    def _has_no_tail(self, loop: ir.For) -> bool:
        return is_aligned(loop) and loop.stop.is_constant and loop.stop.data % self.width == 0

    def _may_overlap(self, loop: ir.For) -> bool:
        """Whether the last vector can repeat some passes of the one before, and so need no mask."""
        is_long = loop.stop.is_constant and loop.stop.data >= self.width
        if not (is_long and (is_aligned(loop) or loop.over_an_axis)) or self._has_no_tail(loop):
            return False
        read, written = set[ir.Buffer](), set[ir.Buffer]()
        for statement in ir.walk(loop.body.statements):
            access = ir.access_of(statement)
            if access and self.lanes.lives[access[0]].home.depth < loop.body.depth:
                (written if isinstance(statement, ir.Store) else read).add(access[0])
                place = self.unit.placements.get(access[0])
                if place and place.layout != "plain" and access[1] in self.lanes.strides:
                    return False
        return not read & written

    def _loop(self, loop: ir.Loop) -> None:
        text, running = self.text, None
        inside, after = text.fresh("loop"), text.fresh("after")
        if self.lanes.diverges(loop):
            running, everyone = self._alloca(self.mask_type), literal(True, BOOL, self.width)
            text.lines.append(f"store {self.mask_type} {self.mask or everyone}, ptr {running}")
        text.lines.append(f"br label %{inside}")
        text.begin(inside)
        mask = text.let(f"load {self.mask_type}, ptr {running}") if running else self.mask
        with self._nested(mask, loop.body.depth if running else None):
            self.loop = (after, running)
            self.write(loop.body.statements)
        text.lines.append(f"br label %{inside}")
        text.begin(after)

    def _exit(self, statement: ir.Exit) -> None:
        text, (after, running) = self.text, self.loop
        if running:
            self.mask = self._narrowed(self.vector(statement.unless))
            text.lines.append(f"store {self.mask_type} {self.mask}, ptr {running}")
            stays = text.any(self.mask, self.width)
        else:
            stays = self.scalar(statement.unless)
        rest = text.fresh("rest")
        text.lines.append(f"br i1 {stays}, label %{rest}, label %{after}")
        text.begin(rest)


def _preheader_of(loop: ir.For) -> Preheader | None:
    statements = loop.body.statements
    is_small = len(statements) <= _SMALL_LOOP and not any(map(ir.blocks_of, statements))
    return Preheader({loop.index, *statements}) if is_small else None
