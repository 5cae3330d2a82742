"""Rewrites of a Program. They run before lanes are chosen, so they cannot make widths differ."""

from rakempc.solvers.backends.compiler.ir import Program
from rakempc.solvers.backends.compiler.optimize.coalesce import coalesce, expand_copies
from rakempc.solvers.backends.compiler.optimize.dead_code import remove_dead_code, renumber_fields
from rakempc.solvers.backends.compiler.optimize.order import fuse_multiplies, shorten_lives


def optimize(program: Program) -> Program:
    remove_dead_code(program)
    coalesce(program)
    expand_copies(program)
    renumber_fields(program, remove_dead_code(program))
    fuse_multiplies(program)
    shorten_lives(program)
    return program
