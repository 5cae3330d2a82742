"""The few ways in which the maths visits a tree. Each back end runs them as suits its machine.

Data have one row per node. The functions passed here are written for a single node, in ordinary
`jax.numpy`, and may close over values that are the same for all nodes.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.core import ShapedArray
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from rakempc.solvers.backends import specs
from rakempc.solvers.backends.tracing import (
    PyTree,
    collector_paused,
    derive_jvp,
    eager,
    split,
    trace,
    type_of,
)
from rakempc.solvers.backends.xla.passes import run
from rakempc.solvers.backends.xla.widen import Style
from rakempc.solvers.trees.algebra import Algebra, Expansion
from rakempc.solvers.trees.tree import Tree

State = TypeVar("State")
Function = TypeVar("Function", bound=Callable[..., Any])


@dataclass
class _Reduced:
    name: str
    values: PyTree


def summed(values: PyTree) -> Any:
    """Marks results of `each` that are to be added over the nodes."""
    return _Reduced("sum", values)


def largest(values: PyTree) -> Any:
    """Marks results of `each` of which only the largest is wanted. NaN beats all."""
    return _Reduced("max", values)


def each(function: Callable[..., PyTree], *rows: PyTree) -> PyTree:
    """`function` of every node's rows."""
    reductions: list[str | None] = []

    def unmarked(result: Any) -> PyTree:
        name, values = (
            (result.name, result.values) if isinstance(result, _Reduced) else (None, result)
        )
        reductions.extend([name] * len(jax.tree.leaves(values)))
        return values

    body, captured, shapes = trace(
        lambda *row: jax.tree.map(unmarked, function(*row)), *type_of(rows, 1)
    )
    leaves = jax.tree.leaves(rows)
    if len(counts := {jnp.shape(leaf)[0] for leaf in leaves}) != 1:
        raise ValueError(f"every array needs one row per node, but they have {sorted(counts)} rows")
    return _bound(specs.Each(body, counts.pop(), tuple(reductions)), shapes, *captured, *leaves)


def at_parent(tree: Tree, rows: PyTree) -> PyTree:
    """The parent's row at every node. The root keeps its own."""
    return _bound(specs.AtParent(tree), rows, *_leaves(tree, rows))


def sum_children(tree: Tree, rows: PyTree) -> PyTree:
    return _bound(specs.SumChildren(tree), rows, *_leaves(tree, rows))


def sweep_up(
    tree: Tree, step: Callable[..., tuple[PyTree, PyTree]], like: PyTree, *rows: PyTree
) -> PyTree:
    """The results of `step(sum of the children's messages, *row) -> (message, result)`, children
    first. A message has the shapes of `like`."""
    body, captured, shapes = trace(step, type_of(like), *type_of(rows, 1))
    spec = specs.Sweep(body, tree, True, len(jax.tree.leaves(like)))
    return _bound(spec, shapes[1], *captured, *_leaves(tree, rows))


def sweep_down(
    tree: Tree, step: Callable[..., tuple[PyTree, PyTree]], like: PyTree, *rows: PyTree
) -> PyTree:
    """Both results of `step(the parent's value, *row) -> (value, result)`, parents first. The root
    gets zeros with the shapes of `like`."""
    body, captured, shapes = trace(step, type_of(like), *type_of(rows, 1))
    spec = specs.Sweep(body, tree, False, len(jax.tree.leaves(like)))
    return _bound(spec, shapes, *captured, *_leaves(tree, rows))


def contract_and_expand(
    tree: Tree,
    algebra: Algebra,
    at_root: Callable[[PyTree], PyTree],
    expansion: Expansion,
    nodes: PyTree,
    edges: PyTree,
) -> PyTree:
    """Every node's value, from the value `at_root` of what the tree contracts to."""
    node, edge = type_of((nodes, edges), 1)
    rake, root = trace(algebra.rake, edge, node), trace(at_root, node)
    message, value = rake[2], root[2]
    traced = [
        rake,
        trace(algebra.combine, message, message),
        trace(algebra.absorb, node, message),
        trace(algebra.compress, edge, node, edge),
        root,
        trace(expansion.rake, edge, node, value),
        trace(expansion.compress, edge, node, edge, value, value),
    ]
    spec = specs.Contraction(tuple(t[0] for t in traced), tree, len(jax.tree.leaves(node)))
    captured = [array for t in traced for array in t[1]]
    return _bound(spec, value, *captured, *_leaves(tree, (nodes, edges)))


def repeat(
    look: Callable[[State], tuple[Array, PyTree]],
    move: Callable[[State, PyTree], State],
    state: State,
    foreseen: int | None = None,
) -> tuple[State, PyTree]:
    """A loop that stops in the middle. Returns the last state and what was found in it:

    while True:
        go_on, findings = look(state)
        if not go_on: return state, findings
        state = move(state, findings)

    With `foreseen`, it ends within that many looks and `move` ignores the findings, so a back end
    may look at all those states at once.
    """
    like = type_of(state)
    looking, for_look, (_, findings) = trace(look, like)
    moving, for_move, moved = trace(move, like, type_of(findings))
    if type_of(moved) != like:
        raise TypeError(f"a loop's state changes from {like} to {type_of(moved)}")
    operands = (*for_look, *for_move, *jax.tree.leaves(state))
    return _bound(specs.Repeat(looking, moving, foreseen), (state, findings), *operands)


def repeat_in_rounds(
    look: Callable[[State], tuple[Array, PyTree]],
    move: Callable[[State, PyTree], State],
    review: Callable[[State, PyTree], tuple[Array, PyTree]],
    restart: Callable[[State, PyTree, PyTree], State],
    state: State,
) -> tuple[State, PyTree, PyTree]:
    """A `repeat` that may be started again. Returns the last state, findings and verdict:

    while True:
        state, findings = repeat(look, move, state)
        again, verdict = review(state, findings)
        if not again: return state, findings, verdict
        state = restart(state, findings, verdict)

    XLA runs it as written, since in a batch it would take both sides of any branch. Our compiler
    runs it as one loop with branches, so that a SIMD lane can take up the next problem at any time.
    """
    look, move = jax.jit(look), jax.jit(move)  # so that each is traced once
    review, restart = jax.jit(review), jax.jit(restart)

    def nested(state: State) -> Any:
        def whole_round(state: State) -> tuple[Array, Any]:
            end = repeat(look, move, state)
            again, verdict = review(*end)
            return again, (*end, verdict)

        return repeat(whole_round, lambda _, end: restart(*end), state)[1]

    def flat(state: State) -> Any:
        def look_and_review(state: State) -> tuple[Array, Any]:
            go_on, findings = look(state)
            like = jax.eval_shape(review, state, findings)
            blank = jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), like)
            again, verdict = lax.cond(go_on, lambda: blank, lambda: review(state, findings))
            return go_on | again, (go_on, findings, verdict)

        def move_or_restart(state: State, found: Any) -> State:
            return lax.cond(
                found[0], lambda: move(state, found[1]), lambda: restart(state, *found[1:])
            )

        state, found = repeat(look_and_review, move_or_restart, state)
        return state, *found[1:]

    (one, for_one, like), (two, for_two, _) = (trace(f, type_of(state)) for f in (flat, nested))
    return _bound(specs.Rounds(one, two), like, *for_one, *for_two, *jax.tree.leaves(state))


def larger(a: Array, b: Array) -> Array:
    """`a` if either is NaN. That takes one instruction, where `jnp.maximum` takes three."""
    return jnp.where(b > a, b, a)


def smaller(a: Array, b: Array) -> Array:
    return jnp.where(b < a, b, a)


def sparse(function: Function) -> Function:
    """Inside `function`, a back end may take a known zero times anything to be zero."""
    return _named(function, specs.SPARSE)


def exact(function: Function) -> Function:
    """Undoes `sparse`, for values that must be NaN wherever IEEE arithmetic says so."""
    return _named(function, specs.EXACT)


def seldom(function: Function) -> Function:
    """`function` runs so rarely that a back end should make its code short, and not fast."""
    return _named(function, specs.SELDOM)


def upper_product(a: Array, b: Array) -> Array:
    """`a @ b`, for a symmetric result. A back end may leave anything below its diagonal."""
    return _named(lax.dot, specs.UPPER)(a, b)


def unless_sound(sound: Array, quick: Array, careful: Callable[..., Array], *given: Array) -> Array:
    """`quick` if it is `sound`, as it nearly always is, and else `careful(*given)`. That must be
    right in any case, since a back end for which a branch is dear takes it every time."""
    return lax.cond(sound, lambda: quick, lambda: seldom(careful)(*given))


def _named(function: Callable[..., Any], name: str) -> Any:
    def named(*arguments: Any) -> Any:
        return function(*arguments)

    named.__name__ = name
    return jax.jit(named)


def _leaves(tree: Tree, rows: PyTree) -> list[Any]:
    leaves = jax.tree.leaves(rows)
    for leaf in leaves:
        if jnp.shape(leaf)[:1] != (tree.size,):
            raise ValueError(f"an array has shape {jnp.shape(leaf)}, expected {tree.size} rows")
    return leaves


def _bound(spec: specs.Spec, like: PyTree, *operands: Any) -> PyTree:
    return jax.tree.unflatten(jax.tree.structure(like), _pass.bind(*operands, spec=spec))


def _shapes(*operands: Any, spec: specs.Spec) -> list[ShapedArray]:
    def rows(count: int, avals: list[ShapedArray]) -> list[ShapedArray]:
        return [ShapedArray((count, *aval.shape), aval.dtype) for aval in avals]

    match spec:
        case specs.Each():
            pairs = zip(spec.body.results, spec.reductions, strict=True)
            return [aval if name else rows(spec.count, [aval])[0] for aval, name in pairs]
        case specs.Sweep():
            return rows(spec.tree.size, split(spec.body.results, spec.passed * spec.upward)[1])
        case specs.Contraction():
            return rows(spec.tree.size, spec.bodies[-1].results)
        case specs.Repeat():
            return [*spec.move.results, *spec.look.results[1:]]
        case specs.Rounds():
            return list(spec.flat.results)
        case specs.Mapped():
            mapped = list(zip(operands, spec.axes, strict=True))
            size = next(aval.shape[axis] for aval, axis in mapped if axis is not None)
            one = (
                ShapedArray([n for k, n in enumerate(aval.shape) if k != axis], aval.dtype)
                for aval, axis in mapped
            )
            return rows(size, _shapes(*one, spec=spec.inner))
    return [ShapedArray(aval.shape, aval.dtype) for aval in operands]


def _batch(operands: Any, axes: Any, spec: specs.Spec) -> tuple[list[Array], list[int]]:
    results = _pass.bind(*operands, spec=specs.Mapped(spec, tuple(axes)))
    return results, [0] * len(results)


def _on_any_platform(*operands: Any, spec: specs.Spec) -> list[Array]:
    on_cpu, on_gpu = (partial(run, spec=spec, style=Style(flag)) for flag in (False, True))
    return lax.platform_dependent(*operands, cpu=on_cpu, default=on_gpu)


def _lowering(for_gpu: bool) -> Callable[..., Any]:
    return collector_paused()(mlir.lower_fun(partial(run, style=Style(for_gpu))))


_pass = Primitive("tree_pass")
_pass.multiple_results = True
_pass.def_impl(eager(_pass))
_pass.def_abstract_eval(_shapes)
mlir.register_lowering(_pass, _lowering(for_gpu=True))
mlir.register_lowering(_pass, _lowering(for_gpu=False), platform="cpu")
batching.primitive_batchers[_pass] = _batch
ad.primitive_jvps[_pass] = derive_jvp(_on_any_platform)
