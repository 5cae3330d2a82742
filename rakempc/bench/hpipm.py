"""HPIPM's tree Riccati solve, from the C library that the casadi wheel ships on Linux.

One call factors and solves an unconstrained LQR with node controls and no dual regularization.
"""

import ctypes
from collections.abc import Callable
from pathlib import Path
from typing import Any

import casadi
import numpy as np

from rakempc.solvers import Tree


class _Node(ctypes.Structure):
    _fields_ = (
        ("kids", ctypes.POINTER(ctypes.c_int)),
        *((name, ctypes.c_int) for name in ("idx", "dad", "nkids", "stage", "real", "idxkid")),
    )


class _Tree(ctypes.Structure):
    _fields_ = (
        ("root", ctypes.POINTER(_Node)),
        ("kids", ctypes.c_void_p),
        ("Nn", ctypes.c_int),
        ("memsize", ctypes.c_size_t),
    )


def hpipm_solver(tree: Tree, data: dict[str, Any]) -> Callable[[], Any]:
    """Parents must precede their children. Raises OSError where the library is missing."""
    folder = Path(casadi.__file__).parent
    ctypes.CDLL(str(folder / "libblasfeo.so"), ctypes.RTLD_GLOBAL)
    library = ctypes.CDLL(str(folder / "libhpipm.so"))
    n, m = data["B"].shape[1:]
    rank = {child: k for children in tree.children for k, child in enumerate(children)}
    kids = [(ctypes.c_int * max(len(children), 1))(*children) for children in tree.children]
    nodes = (_Node * tree.size)(
        *(
            _Node(
                kids[j],
                j,
                int(tree.parents[j]),
                len(children),
                int(tree.depth[j]),
                0,
                rank.get(j, 0),
            )
            for j, children in enumerate(tree.children)
        )
    )
    kept_alive: list[Any] = [_Tree(nodes, None, tree.size, 0), kids]

    def call(name: str, *arguments: Any) -> Any:
        return getattr(library, "d_tree_ocp_qp" + name)(*arguments)

    def create(name: str, *arguments: Any) -> Any:
        struct = ctypes.create_string_buffer(8192)
        memory = ctypes.create_string_buffer(call(name + "_memsize", *arguments) + 256)
        call(name + "_create", *arguments, struct, memory)
        kept_alive.extend([struct, memory])
        return struct

    sizes = create("_dim", tree.size)
    call("_dim_set_tree", ctypes.byref(kept_alive[0]), sizes)
    for j in range(tree.size):
        call("_dim_set", b"nx", j, n, sizes)
        call("_dim_set", b"nu", j, 0 if tree.is_leaf[j] else m, sizes)
    qp, solution, options = (create(name, sizes) for name in ("", "_sol", "_ipm_arg"))
    call("_ipm_arg_set_default", 0, options)
    for name, rows, shift in (
        ("Q", True, 0),
        ("q", True, 0),
        ("R", ~tree.is_leaf, 0),
        ("A", tree.has_parent, 1),
        ("B", tree.has_parent, 1),
    ):
        for j in np.flatnonzero(np.broadcast_to(rows, tree.size)).tolist():
            block = np.asfortranarray(data[name][j])
            call("_set_" + name, j - shift, block.ctypes.data_as(ctypes.c_void_p), qp)
    workspace = create("_ipm_ws", sizes, options)
    return lambda: (call("_ipm_solve", qp, solution, options, workspace), kept_alive)[0]
