"""The two exact ways through a tree, and the choice between them."""

from types import ModuleType

from rakempc.solvers.backends.tracing import default_platform
from rakempc.solvers.lqr import rake_compress, sequential
from rakempc.solvers.trees.tree import Tree

# Each has factor, solve and propagate, with the same signatures. A solve is also to be had in two
# halves, eliminate and substitute, of which the first can go along with factoring.
METHODS: dict[str, ModuleType] = {"sequential": sequential, "rake_compress": rake_compress}

# Below this, a sweep launches no more kernels on an accelerator than a contraction does.
_SMALLEST_PARALLEL_TREE = 16


def resolve_method(method: str, tree: Tree) -> str:
    """Turn 'auto' into the method that suits the default device and the size of the tree."""
    if method == "auto":
        parallel = default_platform() != "cpu" and tree.size >= _SMALLEST_PARALLEL_TREE
        return "rake_compress" if parallel else "sequential"
    if method not in METHODS:
        raise ValueError(f"method must be 'auto', 'rake_compress' or 'sequential', not {method!r}")
    return method
