"""A whole LLVM module: the program's functions, and the driver that takes a batch through them."""

import mmap
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

from rakempc.solvers.backends.compiler import assembly, ir
from rakempc.solvers.backends.compiler.codegen.function import Function
from rakempc.solvers.backends.compiler.codegen.lanes import Lanes, lives_of
from rakempc.solvers.backends.compiler.codegen.memory import ALIGNMENT, place_buffers, round_up
from rakempc.solvers.backends.compiler.codegen.values import Unit
from rakempc.solvers.backends.compiler.ir import Buffer, Program, Statement, Value
from rakempc.solvers.backends.compiler.optimize.alternate import alternate_buffers
from rakempc.solvers.backends.compiler.optimize.coalesce import expand_copies

_CACHE_BYTES = 3 << 19  # a quarter of a solver's workspace is for its recovery, and lies idle
_template = partial(assembly.template, __package__)


class Module(NamedTuple):
    text: str
    workspace: int  # bytes


def footprint(program: Program) -> int:
    """The bytes of workspace that one problem needs."""
    return place_buffers(Lanes(1, lives_of(program)))[1]


def problems_in_turn(
    program: Program, batched: Sequence[bool], width: int, has_masks: bool
) -> Module:
    """Parallel loops fill the lanes. `batched` says which inputs differ between problems."""
    alternate_buffers(program)
    lanes = Lanes(width, lives_of(program))
    lanes.fill_with_passes(program.body)
    placements, workspace = place_buffers(lanes)
    unit = Unit(lanes, placements, [*program.inputs, *program.outputs], has_masks)
    unit.fetches_ahead = workspace + sum(map(_bytes, unit.external)) > _CACHE_BYTES
    function = Function(unit, masked=False)
    function.write(program.body.statements)
    moving = [*batched, *[True] * len(program.outputs)]
    advance = [
        f"call void @advance(ptr %io, i64 {k}, i64 {_bytes(buffer)})"
        for k, buffer in enumerate(unit.external)
        if moving[k]
    ]
    driver = _template("in_turn", width=width, advance="\n".join(advance))
    return _module(program, unit, [function.definition("solve"), driver], workspace)


def problems_in_lanes(
    program: Program, batched: Sequence[bool], width: int, has_masks: bool
) -> Module:
    """The program is cut around its main loop, so that a lane which leaves that loop can take the
    next problem. What comes before and after runs for a full set of lanes at a time."""
    expand_copies(program)  # each lane would trade its buffers at a time of its own
    parts = _around_main_loop(program)
    handed_over = _hand_over_through_memory(program, parts)
    before, loop, after = parts
    program.body.statements = [*before, *loop, *after]
    given = [buffer for buffer, differs in zip(program.inputs, batched, strict=True) if differs]
    touched = [_buffers(part) for part in parts]
    given = [buffer for buffer in given if any(buffer in part for part in touched)]
    touched[0] |= dict.fromkeys(given)
    touched[2] |= dict.fromkeys(program.outputs)
    own = {
        b: None
        for part in touched
        for b in part
        if b.storage not in ("table", "input") or b in given
    }
    entering = [b for b in own if b in touched[0] and (b in touched[1] or b in touched[2])]
    leaving = [b for b in own if b in touched[2] and (b in touched[0] or b in touched[1])]
    crossing = [*entering, *leaving] if loop else []
    for buffer in crossing:
        buffer.storage = "scratch" if buffer.storage == "register" else buffer.storage

    lanes = Lanes(width, lives_of(program))
    lanes.fill_with_problems(program, [*given, *program.outputs, *crossing], handed_over)
    placements, workspace = place_buffers(lanes)
    unit = Unit(lanes, placements, [*program.inputs, *program.outputs], has_masks)
    definitions = []
    for name, statements in zip(("before", "step", "after"), parts, strict=True):
        function, result = Function(unit, masked=True), "zeroinitializer"
        if name == "step" and statements:
            result = function.one_pass(statements[0])  # type: ignore[arg-type]
        else:
            function.write(statements)
        definitions.append(function.definition(name, result))

    def copies(buffers: Sequence[Buffer], call: str) -> str:
        return "\n".join(
            f"call void @{call}{b.dtype.itemsize}(ptr %to, i64 %to.at, ptr %from, i64 %from.at, "
            f"i64 {placements[b].offset}, i64 {b.rows * b.fields}, "
            f"i64 {unit.external.index(b) if b in unit.external else 0})"
            for b in buffers
        )

    workspace = round_up(workspace, ALIGNMENT)
    driver = _template(
        "refilling" if loop else "in_groups",
        width=width,
        workspace=workspace,
        enter=copies(entering if loop else [], "move"),
        leave=copies(leaving if loop else [], "move"),
    )
    transfers = _template(
        "transfers",
        width=width,
        fetch=copies(given, "fetch"),
        deliver=copies(program.outputs, "deliver"),
    )
    cells = [_template("cells", width=width, size=size, bits=8 * size) for size in (1, 2, 4, 8)]
    return _module(
        program, unit, [*definitions, driver, transfers, *cells], workspace * (3 if loop else 1)
    )


def _around_main_loop(program: Program) -> list[list[Statement]]:
    statements = program.body.statements
    loops = [s for s in statements if isinstance(s, ir.Loop)]
    if not loops:
        return [list(statements), [], []]
    at = statements.index(max(loops, key=lambda loop: len(ir.walk([loop]))))
    return [statements[:at], statements[at : at + 1], statements[at + 1 :]]


def _hand_over_through_memory(program: Program, parts: list[list[Statement]]) -> list[Value]:
    """Each part becomes a function, so a value from the first is stored and then loaded again.
    Returns the loads."""
    made, builder = set(parts[0]), program.body.builder
    zero, cells, loads = builder.index(0), dict[Value, Buffer](), list[Value]()
    for part in parts[1:]:
        again: dict[Value, Value] = {}

        def reloaded(value: Value, again: dict[Value, Value] = again) -> Value:
            if value in made and value not in again:
                cell = cells.setdefault(value, Buffer("scratch", value.dtype))
                again[value] = Value("load", (zero, zero), value.dtype, program.body, cell)
            return again.get(value, value)

        for statement in ir.walk(part):
            ir.replace_operands(statement, reloaded)
        # Every pass of the main loop is a call of its own, and so loads them for itself.
        first = part[0].body.statements if part is parts[1] and part else part  # type: ignore[union-attr]
        first[:0] = again.values()
        loads += again.values()
    parts[0] += [ir.Store(cell, zero, zero, value) for value, cell in cells.items()]
    return loads


def _buffers(statements: list[Statement]) -> dict[Buffer, None]:
    return {access[0]: None for access in map(ir.access_of, ir.walk(statements)) if access}


def _bytes(buffer: Buffer) -> int:
    return buffer.rows * buffer.fields * buffer.dtype.itemsize


def _module(program: Program, unit: Unit, definitions: list[str], workspace: int) -> Module:
    workspace += ALIGNMENT  # for the block's size, and the padding after it
    message = f"the native back end could not get {workspace} bytes of working memory"
    handler = _template(
        "handler",
        inputs=len(program.inputs),
        outputs=len(program.outputs),
        workspace=workspace,
        alignment=ALIGNMENT,
        message=message,
        message_size=len(message) + 1,
        prepare_outputs="\n".join(
            f"call void @prepare_output(ptr %results, i64 {k}, i64 {_bytes(buffer)}, i64 %count)"
            for k, buffer in enumerate(program.outputs)
        ),
    )
    blocks = _template("workspace", advice=getattr(mmap, "MADV_HUGEPAGE", mmap.MADV_NORMAL))
    return Module("\n".join([*unit.shared.values(), *definitions, blocks, handler]), workspace)
