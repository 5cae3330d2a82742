"""What a back end is told about a pass over a tree. `passes` builds these and says what they mean.

A pass's operands are what its bodies closed over, in order, and then its own arguments.
"""

from dataclasses import dataclass

from rakempc.solvers.backends.tracing import Body
from rakempc.solvers.trees.tree import Tree


@dataclass(frozen=True, eq=False)
class Each:
    body: Body
    count: int
    reductions: tuple[str | None, ...]  # "sum", "max" or None, for each result


@dataclass(frozen=True)
class AtParent:
    tree: Tree


@dataclass(frozen=True)
class SumChildren:
    tree: Tree


@dataclass(frozen=True, eq=False)
class Sweep:
    """The body takes what is passed along and a node's rows, and gives the same in that order."""

    body: Body
    tree: Tree
    upward: bool
    passed: int  # how many arrays are passed along


@dataclass(frozen=True, eq=False)
class Contraction:
    """The bodies are the algebra's four, the root's value, and the expansion's two."""

    bodies: tuple[Body, ...]
    tree: Tree
    node_arrays: int


@dataclass(frozen=True, eq=False)
class Repeat:
    look: Body
    move: Body
    foreseen: int | None


@dataclass(frozen=True, eq=False)
class Rounds:
    """Two forms of one loop. The operands are what each has captured, and then the state."""

    flat: Body
    nested: Body


@dataclass(frozen=True, eq=False)
class Mapped:
    """A pass under `vmap`. It stays one pass until it is known which platform will run it."""

    inner: "Spec"
    axes: tuple[int | None, ...]


Spec = Each | AtParent | SumChildren | Sweep | Contraction | Repeat | Rounds | Mapped

# The names of the jitted functions that carry a hint for the code inside them.
SPARSE, EXACT = "with_structural_zeros", "with_ieee_zeros"
SELDOM, UPPER = "seldom_run", "upper_triangle_of"
HINTS = SPARSE, EXACT, SELDOM, UPPER
