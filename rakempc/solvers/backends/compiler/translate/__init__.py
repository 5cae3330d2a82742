"""From a jaxpr to a Program. Each module below registers the rules for one family of primitives."""

from rakempc.solvers.backends.compiler.translate import (
    control,
    elementwise,
    indexing,
    products,
    reductions,
    shapes,
    tree_passes,
)
from rakempc.solvers.backends.compiler.translate.translator import translate

__all__ = [
    "control",
    "elementwise",
    "indexing",
    "products",
    "reductions",
    "shapes",
    "translate",
    "tree_passes",
]
