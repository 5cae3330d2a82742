"""Each pass over a tree in plain JAX, as a CPU wants it or as an accelerator does."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from rakempc.solvers.backends import specs
from rakempc.solvers.backends.tracing import Body, split
from rakempc.solvers.backends.xla import lockstep, neighbours, sweeps, wide_contraction
from rakempc.solvers.backends.xla.columns import nodes_first, nodes_last
from rakempc.solvers.backends.xla.contraction import contract, expand
from rakempc.solvers.backends.xla.widen import Style, at_many_nodes, at_one_node
from rakempc.solvers.trees.algebra import Algebra, Expansion
from rakempc.solvers.trees.plan import Kind, plan_contraction


def run(*operands: Any, spec: specs.Spec, style: Style) -> list[Array]:
    match spec:
        case specs.Each():
            return _each(spec, operands, style)
        case specs.AtParent():
            return nodes_first([neighbours.at_parent(spec.tree, a) for a in nodes_last(operands)])
        case specs.SumChildren():
            return nodes_first(
                [neighbours.sum_children(spec.tree, a) for a in nodes_last(operands)]
            )
        case specs.Sweep():
            return _sweep(spec, operands, style)
        case specs.Contraction():
            return _contraction(spec, operands, style)
        case specs.Mapped():
            one = partial(run, spec=spec.inner, style=style._replace(in_batch=True))
            return jax.vmap(one, spec.axes)(*operands)
        case specs.Rounds():
            return spec.nested(*operands[spec.flat.captured :])
        case specs.Repeat() if style.for_gpu:
            return lockstep.repeat(spec, operands)
        case specs.Repeat():
            return _repeat(spec, *split(operands, spec.look.captured, spec.move.captured))


def _each(spec: specs.Each, operands: tuple[Any, ...], style: Style) -> list[Array]:
    captured, rows = split(operands, spec.body.captured)
    columns = at_many_nodes(spec.body, captured, nodes_last(rows), spec.count, style)
    return [
        getattr(jnp, name)(column, -1).astype(column.dtype) if name else nodes_first(column)
        for column, name in zip(columns, spec.reductions, strict=True)
    ]


def _sweep(spec: specs.Sweep, operands: tuple[Any, ...], style: Style) -> list[Array]:
    captured, rows = split(operands, spec.body.captured)

    def step(incoming: list[Array], own: list[Array]) -> Any:
        results = at_one_node(spec.body, [*captured, *incoming, *own], style)
        return tuple(split(results, spec.passed))

    passed, kept = split(spec.body.results, spec.passed)
    if spec.upward:
        return sweeps.sweep_up(spec.tree, step, passed, kept, rows)
    values, results = sweeps.sweep_down(spec.tree, step, passed, kept, rows)
    return [*values, *results]


def _contraction(spec: specs.Contraction, operands: tuple[Any, ...], style: Style) -> list[Array]:
    counts = (body.captured for body in spec.bodies)
    *captured, nodes, edges = split(operands, *counts, spec.node_arrays)

    def on_tiles(body: Body, closed: list[Any]) -> Callable[..., list[Array]]:
        def apply(*data: list[Array]) -> list[Array]:
            columns = [array for datum in data for array in datum]
            count = columns[0].shape[-1] if columns else 1
            return at_many_nodes(body, closed, columns, count, style)

        return apply

    functions = list(map(on_tiles, spec.bodies, captured))
    plan = plan_contraction(spec.tree)
    algebra, expansion = Algebra(*functions[:4]), Expansion(*functions[5:])
    if style.for_gpu:
        is_long = any(e.primitive.name == "scan" for e in spec.bodies[Kind.COMPRESS].jaxpr.eqns)
        columns = nodes_last(nodes), nodes_last(edges)
        root, data = wide_contraction.contract(plan, algebra, *columns, is_long)
        values = wide_contraction.expand(plan, expansion, data, functions[4](root), is_long)
        return nodes_first(values)
    root, tape = contract(plan, algebra, nodes, edges)
    return expand(plan, expansion, tape, at_one_node(spec.bodies[4], [*captured[4], *root], style))


def _repeat(
    spec: specs.Repeat, for_look: list[Any], for_move: list[Any], state: list[Any]
) -> list[Array]:
    def once(
        carry: tuple[Array, list[Array], list[Array]],
    ) -> tuple[Array, list[Array], list[Array]]:
        state = carry[1]
        running, *findings = spec.look(*for_look, *state)
        moved = lax.cond(running, lambda: spec.move(*for_move, *state, *findings), lambda: state)
        return running, moved, findings

    blank = [jnp.zeros(aval.shape, aval.dtype) for aval in spec.look.results[1:]]
    start = [jnp.asarray(a, aval.dtype) for a, aval in zip(state, spec.move.results, strict=True)]
    _, state, findings = lax.while_loop(
        lambda carry: carry[0], once, (jnp.array(True), start, blank)
    )
    return [*state, *findings]
