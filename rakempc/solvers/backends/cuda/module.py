"""A whole kernel as LLVM's text, and how many threads and blocks suit it."""

import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

from rakempc.solvers.backends.compiler import assembly, ir
from rakempc.solvers.backends.compiler.codegen.lanes import Lanes
from rakempc.solvers.backends.compiler.codegen.memory import round_up
from rakempc.solvers.backends.compiler.codegen.values import Unit
from rakempc.solvers.backends.compiler.ir import Block, Program
from rakempc.solvers.backends.compiler.optimize.alternate import alternate_buffers
from rakempc.solvers.backends.cuda.function import THREAD, Control, Plan
from rakempc.solvers.backends.cuda.memory import lay_out
from rakempc.solvers.backends.cuda.phases import cut_into_phases

template = partial(assembly.template, __package__)

LINE = 128  # bytes of a cache line, which the queue and each team's counters have to themselves
_WARP = 32
# A thread takes all the registers that it may, so a multiprocessor holds only 256 of them.
_THREADS = 128
# Past this many nodes several blocks share a problem. Small blocks then reach more multiprocessors.
_WIDEST_FOR_A_BLOCK, _THREADS_IN_A_TEAM = 512, 64
_MOST_RESIDENT_THREADS = 1 << 17  # more than any card holds of such a kernel
_MOST_WORKSPACE = 2 << 30  # bytes, unless one problem needs more


class Grid(NamedTuple):
    teams: int
    team_blocks: int

    @property
    def blocks(self) -> int:
        return self.teams * self.team_blocks

    @property
    def counter_bytes(self) -> int:
        """At the start of the workspace. They must be zero at a launch."""
        return LINE * (1 + self.teams)


class Needs(NamedTuple):
    """What a launch must know of a kernel."""

    threads: int  # in a block
    most_blocks: int  # that can share one problem
    work: int  # bytes for each team
    shared: int  # for each block
    own: int  # for each thread
    pointers: int  # inputs and outputs

    def most_teams(self, problems: int) -> int:
        by_memory = max(_MOST_WORKSPACE // self.work, 1)
        return min(problems, _MOST_RESIDENT_THREADS // self.threads, by_memory)

    def workspace(self, problems: int) -> int:
        """Bytes that are enough on any card."""
        return LINE + self.most_teams(problems) * (LINE + self.work)

    def grid(self, problems: int, resident: int) -> Grid:
        """For a card that holds `resident` blocks at once. Blocks that wait for each other must
        all be running, and any more would only find the queue empty."""
        teams = min(self.most_teams(problems), resident)
        return Grid(teams, min(self.most_blocks, resident // teams))


class Module(NamedTuple):
    text: str
    needs: Needs
    library: list[str]  # the C library's functions that it calls


def write_kernel(program: Program, batched: Sequence[bool]) -> Module:
    """`batched` says which inputs differ between problems. The program is used up."""
    alternate_buffers(program)
    phases = cut_into_phases(program)
    width = _usual_width(program.body, set(phases.spread))
    is_one_block = width <= _WIDEST_FOR_A_BLOCK
    threads = min(round_up(width, _WARP), _THREADS) if is_one_block else _THREADS_IN_A_TEAM
    memory, external = lay_out(program, phases, is_one_block), [*program.inputs, *program.outputs]
    barrier = (
        "call void @block_barrier(i32 {})"
        if is_one_block
        else "call void @team_barrier(i32 {}, ptr %arrivals, i32 %team.blocks)"
    )
    plan = Plan(Unit(Lanes(1, {}), {}, external, has_masks=False), phases, memory, barrier)
    control = Control(plan)
    control.write(program.body.statements)

    pointers = "".join(f", ptr %io{k}" for k in range(len(external)))
    parameters = f"{THREAD}, ptr %arrivals, i32 %team.blocks{pointers}"
    strides = [
        buffer.rows * buffer.fields * buffer.dtype.itemsize * differs
        for buffer, differs in zip(
            external, [*batched, *[True] * len(program.outputs)], strict=True
        )
    ]
    needs = Needs(
        threads,
        1 if is_one_block else math.ceil(width / threads),
        round_up(max(memory.bytes["work"], 1), LINE),
        memory.bytes["shared"],
        memory.bytes["own"],
        len(external),
    )
    queue = template(
        "queue",
        **needs._asdict(),
        line=LINE,
        parameters=", ".join(parameters_of(needs)),
        members="\n".join(
            f"%io{k} = getelementptr [{stride} x i8], ptr %batch{k}, i32 %problem"
            for k, stride in enumerate(strides)
        ),
        arguments=parameters,
        taken=barrier.format(next(plan.sites)),
        read=barrier.format(next(plan.sites)),
    )
    solve = control.defined("solve", parameters, "alwaysinline convergent")
    parts = [*plan.unit.shared.values(), *plan.definitions, solve]
    calls = (s for s in ir.walk(program.body.statements) if isinstance(s, ir.Value))
    library = sorted({value.data for value in calls if value.op in ("libm", "rarely")})
    return Module("\n".join([*parts, queue]), needs, library)


def parameters_of(needs: Needs) -> list[str]:
    """A kernel's: the problems, the blocks of a team, the workspace, the inputs and the outputs."""
    arrays = (f"ptr %batch{k}" for k in range(needs.pointers))
    return ["i32 %count", "i32 %team.blocks", "ptr %workspace", *arrays]


def _usual_width(body: Block, spread: set[ir.For]) -> int:
    """The passes of the phases in which most of the work lies: their median, weighted by work."""
    work: dict[int, int] = {1: 0}

    def add(block: Block, repeats: int) -> None:
        for statement in block.statements:
            passes = ir.passes_of(statement)
            if statement not in spread:
                for inner in ir.blocks_of(statement):
                    add(inner, repeats * passes)
            elif isinstance(statement, ir.For) and statement.stop.is_constant:
                size = len(ir.walk(statement.body.statements))
                work[passes] = work.get(passes, 0) + repeats * passes * size

    add(body, 1)
    half = sum(work.values()) / 2
    return next(width for width in sorted(work) if (half := half - work[width]) <= 0)
