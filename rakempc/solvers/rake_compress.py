"""Algorithm 1 of the paper: the tree LQR in logarithmic depth.

Node controls are handled natively. A node's data is then a quadratic in its state and control,
and the control is eliminated when the node is. Edge controls are condensed away first, which
leaves the same algebra with controls of size zero: the paper's.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from rakempc.solvers import blocks, riccati
from rakempc.solvers.blocks import mm, mv, tmm, tmv, transpose
from rakempc.solvers.columns import copy_nodes_last, in_cache, masked, nodes_first, nodes_last
from rakempc.solvers.contraction import Algebra, Expansion, contract, expand
from rakempc.solvers.neighbours import at_parent, sum_children
from rakempc.solvers.plan import plan_contraction
from rakempc.solvers.riccati import Gains, Matrices, Quadratic, Vectors
from rakempc.solvers.tree import Controls, Tree


class _Path(NamedTuple):
    """The conditional value of a path, given the state and control at its top and its end state."""

    A: Array
    B: Array
    C: Array
    P: Quadratic


class Factors(NamedTuple):
    """Nodes run along the last axis."""

    gains: Gains
    B: Array
    delta: Array | None
    T: Array

    @property
    def convex(self) -> Array:
        return self.gains.convex


def factor(tree: Tree, controls: Controls, matrices: Matrices) -> Factors:
    Q, M, R, A, B, delta = jax.tree.map(copy_nodes_last, matrices)
    used = tree.has_control(controls)
    A, B = masked(tree.has_parent, A), masked(tree.has_parent, B)
    zero = jnp.zeros_like(Q)
    control_cost = Quadratic(
        zero, masked(used, transpose(M)), masked(used, R, blocks.identity_like(R))
    )
    C = zero if delta is None else delta
    if controls == "edge":
        A_bar, C_bar, P_bar = _condense(_Path(A, B, C, control_cost))
        none = Quadratic(P_bar, control_cost.H[:0], control_cost.G[:0, :0])
        nodes = none._replace(xx=Q)
        paths = _Path(A_bar, B[:, :0], C_bar, none)
    else:
        nothing = Quadratic(*map(jnp.zeros_like, control_cost))
        nodes = control_cost._replace(xx=Q)
        paths = _Path(A, B, C, nothing)

    plan = plan_contraction(tree)
    root, tape = contract(plan, _QUADRATIC, nodes_first(nodes), nodes_first(paths))
    P = nodes_last(expand(plan, _QUADRATIC_EXPANSION, tape, _value(root)))

    F_inverse, H, G = in_cache(_look_ahead, P, delta, A, B)
    if controls == "node":
        H, G = sum_children(tree, H), sum_children(tree, G)
    _, K, pivots = riccati.eliminate_control(control_cost.plus(Quadratic(zero, H, G)))
    applied = K if controls == "edge" else at_parent(tree, K)
    T = in_cache(_transition, F_inverse, A, B, applied)
    return Factors(Gains(P, K, pivots, F_inverse), B, delta, T)


def solve(
    tree: Tree, controls: Controls, matrices: Matrices, factors: Factors, rhs: Vectors
) -> Vectors:
    """Unused rows of the control in `rhs` must be zero."""
    (P, K, G, F_inverse), B, delta, T = factors
    q, r, c = map(copy_nodes_last, rhs)
    z = tmv(T, mv(P, c))  # equals the paper's A_cl' W c
    if controls == "edge":
        z = z + tmv(K, r)
    else:
        q = q + tmv(K, r)
    plan = plan_contraction(tree)
    root, tape = contract(plan, _AFFINE, q.T, (nodes_first(T), z.T))
    p = expand(plan, _AFFINE_EXPANSION, tape, root).T

    slope = tmv(B, riccati.value_slope(P, F_inverse, p, c))
    k = -G.solve(r + (slope if controls == "edge" else sum_children(tree, slope)))
    aim = c + mv(B, k if controls == "edge" else at_parent(tree, k))
    x = propagate(tree, nodes_first(T), riccati.arrive(F_inverse, delta, p, aim).T).T
    u = k + mv(K, at_parent(tree, x) if controls == "edge" else x)
    return Vectors(x.T, u.T, (mv(P, x) + p).T)


def propagate(tree: Tree, T: Array, b: Array) -> Array:
    """x_j = T_j x_parent + b_j, starting from the root's b."""
    plan = plan_contraction(tree)
    _, tape = contract(plan, _TRANSITION, (), (T, b))
    return expand(plan, _TRANSITION_EXPANSION, tape, b[tree.root])


def _look_ahead(P: Array, delta: Array | None, A: Array, B: Array) -> tuple[Any, Array, Array]:
    W, F_inverse = riccati.regularize(P, delta)
    BW = tmm(B, W)
    return F_inverse, mm(BW, A), mm(BW, B)


def _transition(F_inverse: Array | None, A: Array, B: Array, K: Array) -> Array:
    closed_loop = A + mm(B, K)
    return closed_loop if F_inverse is None else mm(F_inverse, closed_loop)


def _value(node: Quadratic) -> Array:
    return blocks.symmetric(riccati.eliminate_control(node)[0])


def _condense(path: _Path) -> tuple[Array, Array, Array]:
    """Eliminate the control at the top of a path, giving the paper's triple (A, C, P)."""
    P, K, G = riccati.eliminate_control(path.P)
    LB = mm(G.L, transpose(path.B))
    C = path.C + tmm(LB, G.weights[:, None] * LB)
    return path.A + mm(path.B, K), C, P


def _fold(path: _Path, P: Array) -> Quadratic:
    """tau: the value at the top of a path whose end has the value P."""
    W = blocks.solve(blocks.identity_like(P) + mm(P, path.C), P)
    return path.P.plus(riccati.pull_back(W, path.A, path.B))


def _compose(upper: _Path, node: Quadratic, lower: _Path) -> _Path:
    A, C, P = _condense(lower._replace(P=lower.P.plus(node)))
    P = blocks.symmetric(P)
    eye = blocks.identity_like(P)
    S_inverse = blocks.solve(eye + mm(upper.C, P), eye)
    onward = mm(A, S_inverse)
    return _Path(
        mm(onward, upper.A),
        mm(onward, upper.B),
        blocks.symmetric(C + mm(mm(onward, upper.C), transpose(A))),
        upper.P.plus(riccati.pull_back(mm(P, S_inverse), upper.A, upper.B)),
    )


_QUADRATIC = Algebra(
    rake=lambda path, leaf: _fold(path, _value(leaf)),
    combine=Quadratic.plus,
    absorb=Quadratic.plus,
    compress=_compose,
)
_QUADRATIC_EXPANSION = Expansion(
    rake=lambda path, leaf, above: _value(leaf),
    compress=lambda upper, node, lower, above, below: _value(node.plus(_fold(lower, below))),
)

_Map = tuple[Array, Array]


def _pull(edge: _Map, p: Array) -> Array:
    """The affine edge map Z p + z, with Z = T'."""
    return tmv(edge[0], p) + edge[1]


def _push(edge: _Map, x: Array) -> Array:
    """The state map T x + b."""
    return mv(edge[0], x) + edge[1]


_AFFINE = Algebra(
    rake=_pull,
    combine=jnp.add,
    absorb=jnp.add,
    compress=lambda upper, h, lower: (mm(lower[0], upper[0]), _pull(upper, h + lower[1])),
)
_AFFINE_EXPANSION = Expansion(
    rake=lambda edge, h, above: h,
    compress=lambda upper, h, lower, above, below: h + _pull(lower, below),
)
_TRANSITION = Algebra(
    rake=lambda edge, leaf: (),
    combine=lambda earlier, later: (),
    absorb=lambda node, message: (),
    compress=lambda upper, node, lower: (mm(lower[0], upper[0]), _push(lower, upper[1])),
)
_TRANSITION_EXPANSION = Expansion(
    rake=lambda edge, leaf, above: _push(edge, above),
    compress=lambda upper, node, lower, above, below: _push(upper, above),
)
