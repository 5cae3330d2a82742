"""Rewrites of a Program. Every target and every width of vector gets the same bits from them."""

from rakempc.solvers.backends.compiler.ir import Program
from rakempc.solvers.backends.compiler.optimize.coalesce import coalesce, expand_copies, tradable
from rakempc.solvers.backends.compiler.optimize.dead_code import remove_dead_code, renumber_fields
from rakempc.solvers.backends.compiler.optimize.fuse import fuse_loops
from rakempc.solvers.backends.compiler.optimize.hoist import hoist_constant_stores
from rakempc.solvers.backends.compiler.optimize.order import fuse_multiplies, shorten_lives
from rakempc.solvers.backends.compiler.optimize.sink import sink_into_branches


def optimize(program: Program, longest_loop: int = 6000) -> Program:
    """Passes are fused up to that many statements. The copies that it leaves are for a target to
    `expand_copies` or to `alternate_buffers`."""
    remove_dead_code(program)
    sink_into_branches(program)
    fuse_multiplies(program)  # which changes the rounding, and so must not depend on the target
    fuse_loops(program, longest_loop)
    remove_dead_code(program)
    coalesce(program)
    expand_copies(program, but=tradable(program))
    hoist_constant_stores(program)
    renumber_fields(program, remove_dead_code(program))
    shorten_lives(program)
    return program
