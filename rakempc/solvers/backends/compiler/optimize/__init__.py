"""Rewrites of a Program. They run before lanes are chosen, so they cannot make widths differ."""

from rakempc.solvers.backends.compiler.ir import Program
from rakempc.solvers.backends.compiler.optimize.coalesce import coalesce, expand_copies, tradable
from rakempc.solvers.backends.compiler.optimize.dead_code import remove_dead_code, renumber_fields
from rakempc.solvers.backends.compiler.optimize.fuse import fuse_loops
from rakempc.solvers.backends.compiler.optimize.hoist import hoist_constant_stores
from rakempc.solvers.backends.compiler.optimize.order import fuse_multiplies, shorten_lives
from rakempc.solvers.backends.compiler.optimize.sink import sink_into_branches


def optimize(program: Program) -> Program:
    """The copies that it leaves are for a target to `expand_copies` or to `alternate_buffers`."""
    remove_dead_code(program)
    sink_into_branches(program)
    fuse_loops(program)
    remove_dead_code(program)
    coalesce(program)
    expand_copies(program, but=tradable(program))
    hoist_constant_stores(program)
    renumber_fields(program, remove_dead_code(program))
    fuse_multiplies(program)
    shorten_lives(program)
    return program
