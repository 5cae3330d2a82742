"""The dual-regularized LQR on a tree: factor once, solve many right-hand sides.

Every array has one row per node, in the caller's order. Row j of A, B and c is the step into j,
and the root's c is the initial state. Row j of M, R, r and u is the control into j (edge controls)
or the control chosen at j (node controls). Unused rows are ignored, and zero in the result.
"""

from rakempc.solvers.lqr.api import Factors, checked_matrices, factor, solve
from rakempc.solvers.lqr.kkt import Matrices, Vectors, kkt_product

__all__ = ["Factors", "Matrices", "Vectors", "checked_matrices", "factor", "kkt_product", "solve"]
