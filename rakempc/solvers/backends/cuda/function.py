"""LLVM's text for one thread: a function for each phase, and one for the control flow between.

The text calls a few functions that it does not define. `drivers/card.ll` makes them a card's
instructions or nothing, and `drivers/emulator.ll` makes them checks and counts.
"""

import enum
import itertools
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from rakempc.solvers.backends.compiler import ir
from rakempc.solvers.backends.compiler.codegen.function import Function
from rakempc.solvers.backends.compiler.codegen.instructions import type_name
from rakempc.solvers.backends.compiler.codegen.values import Unit
from rakempc.solvers.backends.compiler.ir import Buffer, Statement, Value
from rakempc.solvers.backends.cuda.memory import Memory
from rakempc.solvers.backends.cuda.phases import Phases

# What every function is told: the thread's place in its team, and where the three spaces begin.
THREAD = "i32 %thread, i32 %threads, ptr %work, ptr %shared, ptr %own"
_FLOPS = {"add": 1, "sub": 1, "mul": 1, "div": 1, "sqrt": 1, "fma": 2}


class Counted(enum.IntEnum):
    """What the emulator adds up, over all threads."""

    # Loaded and stored, without tables, a thread's own data and the cells between phases.
    BYTES = 0
    GLOBAL_BYTES = 1  # of all that is loaded and stored, what is not in shared memory
    FLOPS = 2
    SERIAL_PASSES = 3  # of loops that one thread runs while its team waits
    PHASES = 4


@dataclass
class Plan:
    """What the functions of one kernel share."""

    unit: Unit
    phases: Phases
    memory: Memory
    barrier: str  # a call, with {} for the number of its place in the text
    sites: Iterator[int] = field(default_factory=lambda: itertools.count(1))
    definitions: list[str] = field(default_factory=list)


class _Thread(Function):
    stores_as_written = False

    def __init__(self, plan: Plan) -> None:
        super().__init__(plan.unit, masked=False)
        self.plan = plan

    def defined(self, name: str, parameters: str, attributes: str) -> str:
        header = f"define internal void @{name}({parameters}) {attributes} {{\nentry:"
        return "\n".join([header, *self.entry, *self.text.lines, "ret void\n}"])

    def _count(self, what: Counted, amount: int) -> None:
        self.text.lines.append(f"call void @count(i32 {what.value}, i64 {amount})")

    def _workspace_for_a_loop(self) -> str:
        return self.workspace

    def _address(
        self, buffer: Buffer, cell: np.dtype, row: Value, field: Value, writes: bool = False
    ) -> tuple[str, list[str]]:
        if place := self.plan.memory.places.get(buffer):
            base, offset, steps = f"%{place.space}", place.offset, (1, place.pitch)
        elif buffer.storage == "table":
            base, offset, steps = self.unit.table(buffer), 0, (buffer.fields, 1)
        else:
            base, offset, steps = (
                f"%io{self.unit.external.index(buffer)}",
                0,
                (buffer.fields, 1),
            )
        for index, size, step in zip(
            (row, field), (buffer.rows, buffer.fields), steps, strict=True
        ):
            if index.is_constant:
                offset += int(index.data) * step * cell.itemsize
            else:
                at = self._once(f"call i32 @in_range(i32 {self.scalar(index)}, i32 {size})")
                stride = f"[{step * cell.itemsize} x i8]"
                base = self._once(f"getelementptr {stride}, ptr {base}, i32 {at}")
        return "scalar", [self._beyond(base, offset)]


class Control(_Thread):
    """The loops and branches that all threads of a team run together."""

    def write(self, statements: list[Statement]) -> None:
        for statement in statements:
            super().write([statement])
            # A slow thread must have read a condition before the first thread writes the next.
            if (access := ir.access_of(statement)) and access[0] in self.plan.phases.cells:
                self._barrier()

    def _barrier(self) -> None:
        self.text.lines.append(self.plan.barrier.format(next(self.plan.sites)))

    def _for(self, loop: ir.For) -> None:
        plan = self.plan
        if loop not in plan.phases.spread and loop not in plan.phases.alone:
            super()._for(loop)
            return
        statements = ir.walk([loop])
        schedule = {v: None for s in statements for v in ir.operands_of(s) if v in self.names}
        touched = {access[0] for access in map(ir.access_of, statements) if access}
        external = [f"ptr %io{k}" for k, b in enumerate(self.unit.external) if b in touched]

        def parameters(writer: _Thread) -> str:
            values = (f"{type_name(value.dtype)} {writer.names[value]}" for value in schedule)
            return ", ".join([THREAD, *external, *values])

        phase, name = _Phase(plan, loop), f"phase{len(plan.definitions)}"
        phase.names |= {value: f"%given{k}" for k, value in enumerate(schedule)}
        phase.write([loop])
        plan.definitions.append(phase.defined(name, parameters(phase), "#1"))
        self.text.lines.append(f"call void @{name}({parameters(self)})")
        first = self.text.let("icmp eq i32 %thread, 0")
        once = self.text.let(f"zext i1 {first} to i64")
        self.text.lines.append(f"call void @count(i32 {Counted.PHASES.value}, i64 {once})")
        self._barrier()


class _Phase(_Thread):
    def __init__(self, plan: Plan, loop: ir.For) -> None:
        super().__init__(plan)
        self.own_loop, self.is_alone = loop, loop in plan.phases.alone

    def write(self, statements: list[Statement]) -> None:
        """Counts each run of statements at its start, since an Exit may skip those that follow."""
        for _, group in itertools.groupby(statements, lambda s: isinstance(s, ir.Exit)):
            run = list(group)
            for what, amount in sum(map(self._counts, run), Counter[Counted]()).items():
                self._count(what, amount)
            super().write(run)

    def _counts(self, statement: Statement) -> Counter[Counted]:
        counts = Counter[Counted]()
        if access := ir.access_of(statement):
            buffer, size = access[0], access[0].dtype.itemsize
            place = self.plan.memory.places.get(buffer)
            space = place.space if place else buffer.storage
            if space not in ("register", "table", "own"):
                counts[Counted.BYTES] = size * (buffer not in self.plan.phases.cells)
                counts[Counted.GLOBAL_BYTES] = size * (space != "shared")
        elif isinstance(statement, Value) and statement.dtype.kind == "f":
            counts[Counted.FLOPS] = _FLOPS.get(statement.op, 0)
        return counts

    def _first_and_step(self, loop: ir.For) -> tuple[str, str]:
        if loop is not self.own_loop:
            return super()._first_and_step(loop)
        return self.text.let(f"add i32 {self.scalar(loop.start)}, %thread"), "%threads"

    def _pass_of(self, loop: ir.For) -> None:
        if self.is_alone:
            self._count(Counted.SERIAL_PASSES, int(loop is not self.own_loop))
        super()._pass_of(loop)
