"""The two exact ways through a tree, and the choice between them."""

from collections.abc import Callable
from types import ModuleType
from typing import TypeVar

from jax import lax

from rakempc.solvers.backends.choice import KERNELS
from rakempc.solvers.backends.tracing import default_platform
from rakempc.solvers.lqr import rake_compress, sequential
from rakempc.solvers.trees.paths import is_mostly_paths
from rakempc.solvers.trees.tree import Tree

# Each has factor, solve and propagate, with the same signatures. A solve is also to be had in two
# halves, eliminate and substitute, of which the first can go along with factoring.
METHODS: dict[str, ModuleType] = {"sequential": sequential, "rake_compress": rake_compress}

# Below this, a sweep launches no more kernels on an accelerator than a contraction does.
_SMALLEST_PARALLEL_TREE = 16
# In our kernel a sweep takes the paths side by side. Up to this height, one thread then has fewer
# operations to run than in a contraction.
_DEEPEST_SWEEP = 32
_SMALL_TREE = 256

Result = TypeVar("Result")


def resolve_method(method: str, tree: Tree, backend: str = "auto") -> str:
    """Turn 'auto' into the method that suits the tree, the back end and the default device."""
    if method == "auto" and backend in KERNELS:
        is_shallow = is_mostly_paths(tree) and tree.height <= _DEEPEST_SWEEP
        return "sequential" if is_shallow else "rake_compress"
    if method == "auto":
        on_cpu = backend == "native" or default_platform() == "cpu"
        return "sequential" if on_cpu or tree.size < _SMALLEST_PARALLEL_TREE else "rake_compress"
    if method not in METHODS:
        raise ValueError(f"method must be 'auto', 'rake_compress' or 'sequential', not {method!r}")
    return method


def with_shortest_code(method: str, tree: Tree, use: Callable[[ModuleType], Result]) -> Result:
    """For rare work, where a small tree's contraction is not worth its compile time. Only XLA on
    an accelerator keeps the method, since its sweep launches kernels for every node. Our compiler
    takes the CPU's side on either target."""
    if method == "sequential" or tree.size > _SMALL_TREE:
        return use(METHODS[method])
    return lax.platform_dependent(cpu=lambda: use(sequential), default=lambda: use(rake_compress))
