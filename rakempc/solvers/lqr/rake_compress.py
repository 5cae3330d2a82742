"""Algorithm 1 of the paper: the tree LQR in logarithmic depth.

Node controls are handled natively. A node's data is then a quadratic in its state and control,
and the control is eliminated when the node is. Edge controls are condensed away first, which
leaves the same algebra with controls of size zero: the paper's.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from rakempc.solvers.backends.passes import at_parent, contract_and_expand, each, sum_children
from rakempc.solvers.lqr import blocks, riccati
from rakempc.solvers.lqr.kkt import Matrices, Quadratic, Vectors
from rakempc.solvers.lqr.riccati import Gains
from rakempc.solvers.trees.algebra import Algebra, Expansion
from rakempc.solvers.trees.tree import Controls, Tree


class _Path(NamedTuple):
    """The conditional value of a path, given the state and control at its top and its end state."""

    A: Array
    B: Array
    C: Array
    P: Quadratic


class Factors(NamedTuple):
    gains: Gains
    T: Array  # the closed loop's transition along each edge

    @property
    def convex(self) -> Array:
        return self.gains.convex


def factor(
    tree: Tree, controls: Controls, matrices: Matrices, edge_cost: Quadratic | None = None
) -> Factors:
    """`edge_cost` is a further Hessian in the state and control that drive each edge."""

    def node_and_path(
        row: Matrices, edge: Quadratic | None, used: Array
    ) -> tuple[Quadratic, _Path]:
        own = riccati.control_cost(row)
        C = own.xx if row.delta is None else row.delta
        if controls == "node":
            nothing = Quadratic(*map(jnp.zeros_like, own))
            node = riccati.if_used(used, own._replace(xx=row.Q))
            return node, _Path(row.A, row.B, C, nothing.plus(edge))
        A, C, P = _condense(_Path(row.A, row.B, C, own.plus(edge)))
        none = Quadratic(P, own.H[:0], own.G[:0, :0])
        return none._replace(xx=row.Q), _Path(A, row.B[:, :0], C, none)

    def look_ahead(row: Matrices, edge: Quadratic | None, P: Array) -> tuple[Any, Any]:
        W, F_inverse = riccati.regularize(P, row.delta)
        return F_inverse, riccati.pull_back(W, row.A, row.B).plus(edge)[1:]

    def feedback(row: Matrices, ahead: tuple[Array, Array], used: Array) -> Any:
        cost = riccati.control_cost(row).plus(Quadratic(jnp.zeros_like(row.Q), *ahead))
        return riccati.eliminate_control(riccati.if_used(used, cost))[1:]

    def transition(row: Matrices, F_inverse: Array | None, K: Array) -> Array:
        closed_loop = row.A + row.B @ K
        return closed_loop if F_inverse is None else F_inverse @ closed_loop

    used = tree.has_control(controls)
    nodes, paths = each(node_and_path, matrices, edge_cost, used)
    P = contract_and_expand(tree, _QUADRATIC, _value, _QUADRATIC_EXPANSION, nodes, paths)
    F_inverse, ahead = each(look_ahead, matrices, edge_cost, P)
    K, G = each(
        feedback, matrices, ahead if controls == "edge" else sum_children(tree, ahead), used
    )
    T = each(transition, matrices, F_inverse, K if controls == "edge" else at_parent(tree, K))
    return Factors(Gains(P, K, G, F_inverse), T)


def solve(
    tree: Tree, controls: Controls, matrices: Matrices, factors: Factors, rhs: Vectors
) -> Vectors:
    (gains, T), on_edges = factors, controls == "edge"
    used = tree.has_control(controls)

    def node_and_edge(gain: Gains, T: Array, rhs: Vectors, used: Array) -> tuple[Array, Array]:
        z = (gain.P @ rhs.dynamics) @ T  # equals the paper's A_cl' W c
        steered = jnp.where(used, rhs.control, 0) @ gain.K
        return (rhs.state, z + steered) if on_edges else (rhs.state + steered, z)

    def control_slope(row: Matrices, gain: Gains, p: Array, c: Array) -> Array:
        return riccati.value_slope(gain.P, gain.F_inverse, p, c) @ row.B

    def feedforward(gain: Gains, r: Array, slope: Array, used: Array) -> Array:
        return -gain.G.solve(jnp.where(used, r + slope, 0))

    def offset(row: Matrices, gain: Gains, p: Array, c: Array, k: Array, inner: Array) -> Array:
        return riccati.arrive(gain.F_inverse, row.delta, p, c + jnp.where(inner, row.B @ k, 0))

    def recover(gain: Gains, p: Array, k: Array, x: Array, decided_at: Array) -> Any:
        return k + gain.K @ decided_at, gain.P @ x + p

    h, z = each(node_and_edge, gains, T, rhs, used)
    p = contract_and_expand(tree, _AFFINE, lambda h: h, _AFFINE_EXPANSION, h, (T, z))
    slope = each(control_slope, matrices, gains, p, rhs.dynamics)
    k = each(
        feedforward, gains, rhs.control, slope if on_edges else sum_children(tree, slope), used
    )
    applied = k if on_edges else at_parent(tree, k)
    x = propagate(tree, T, each(offset, matrices, gains, p, rhs.dynamics, applied, tree.has_parent))
    return Vectors(x, *each(recover, gains, p, k, x, at_parent(tree, x) if on_edges else x))


def eliminate(
    tree: Tree, controls: Controls, matrices: Matrices, factors: Factors, rhs: Vectors
) -> tuple[Array, Array]:
    """A contraction gains nothing from a solve in two halves, so the second does all the work."""
    return rhs.state, rhs.control


def factor_and_eliminate(
    tree: Tree, controls: Controls, matrices: Matrices, edge_cost: Quadratic | None, rhs: Vectors
) -> tuple[Factors, tuple[Array, Array]]:
    return factor(tree, controls, matrices, edge_cost), (rhs.state, rhs.control)


def substitute(
    tree: Tree,
    controls: Controls,
    matrices: Matrices,
    factors: Factors,
    c: Array,
    eliminated: tuple[Array, Array],
) -> Vectors:
    return solve(tree, controls, matrices, factors, Vectors(*eliminated, c))


def propagate(tree: Tree, T: Array, b: Array) -> Array:
    """x_j = T_j x_parent + b_j, starting from the root's b."""
    start = b[tree.root]
    return contract_and_expand(
        tree, _TRANSITION, lambda _: start, _TRANSITION_EXPANSION, (), (T, b)
    )


def _value(node: Quadratic) -> Array:
    return riccati.eliminate_control(node)[0]


def _condense(path: _Path) -> tuple[Array, Array, Array]:
    """Eliminate the control at the top of a path, giving the paper's triple (A, C, P)."""
    P, K, G = riccati.eliminate_control(path.P)
    LB = G.L @ path.B.T
    return path.A + path.B @ K, blocks.symmetric(path.C + LB.T @ (G.weights[:, None] * LB)), P


def _fold(path: _Path, P: Array) -> Quadratic:
    """tau: the value at the top of a path whose end has the value P."""
    W = blocks.solve(blocks.identity_like(P) + P @ path.C, P)
    return path.P.plus(riccati.pull_back(W, path.A, path.B))


def _compose(upper: _Path, node: Quadratic, lower: _Path) -> _Path:
    A, C, P = _condense(lower._replace(P=lower.P.plus(node)))
    S_inverse = blocks.inverse(blocks.identity_like(P) + upper.C @ P)
    onward = A @ S_inverse
    return _Path(
        onward @ upper.A,
        onward @ upper.B,
        blocks.symmetric(C + onward @ upper.C @ A.T),
        upper.P.plus(riccati.pull_back(P @ S_inverse, upper.A, upper.B)),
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
    return p @ edge[0] + edge[1]


def _push(edge: _Map, x: Array) -> Array:
    """The state map T x + b."""
    return edge[0] @ x + edge[1]


_AFFINE = Algebra(
    rake=_pull,
    combine=jnp.add,
    absorb=jnp.add,
    compress=lambda upper, h, lower: (lower[0] @ upper[0], _pull(upper, h + lower[1])),
)
_AFFINE_EXPANSION = Expansion(
    rake=lambda edge, h, above: h,
    compress=lambda upper, h, lower, above, below: h + _pull(lower, below),
)
_TRANSITION = Algebra(
    rake=lambda edge, leaf: (),
    combine=lambda earlier, later: (),
    absorb=lambda node, message: (),
    compress=lambda upper, node, lower: (lower[0] @ upper[0], _push(lower, upper[1])),
)
_TRANSITION_EXPANSION = Expansion(
    rake=lambda edge, leaf, above: _push(edge, above),
    compress=lambda upper, node, lower, above, below: _push(upper, above),
)
