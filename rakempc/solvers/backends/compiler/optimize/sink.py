"""Moves into a branch what only that branch needs. The builder puts all as early as it can."""

from collections import Counter

from rakempc.solvers.backends.compiler import ir
from rakempc.solvers.backends.compiler.ir import Block, Program, Value
from rakempc.solvers.backends.compiler.optimize.effects import Effects


def sink_into_branches(program: Program) -> None:
    uses = Counter(v for s in ir.walk(program.body.statements) for v in ir.operands_of(s))
    for block in ir.all_blocks(program.body):  # outer blocks first, so that a value can sink twice
        for branch in [s for s in block.statements if isinstance(s, ir.If)][::-1]:
            for arm in ir.blocks_of(branch):
                _sink(block, branch, arm, uses)


def _sink(block: Block, branch: ir.If, arm: Block, uses: Counter[Value]) -> None:
    inside = Counter(v for s in ir.walk(arm.statements) for v in ir.operands_of(s))
    passed, moved = Effects(), dict[ir.Statement, None]()
    for statement in block.statements[: block.statements.index(branch)][::-1]:
        if not isinstance(statement, Value):
            passed.add(Effects.of(statement))
        elif inside[statement] == uses[statement] and not (
            statement.op == "load" and statement.data in passed.writes
        ):
            inside.update(statement.args)
            moved[statement] = None
    block.statements = [s for s in block.statements if s not in moved]
    arm.statements[:0] = reversed(moved)
