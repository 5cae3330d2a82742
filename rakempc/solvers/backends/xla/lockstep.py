"""Loops for an accelerator, where each test is a wait for the host and a batch moves in lockstep.

A branch becomes a selection. Every loop is told whether its result is wanted at all, so that a
problem which has finished, or took the other branch, cannot make its batch go round again.
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from rakempc.solvers.backends import specs
from rakempc.solvers.backends.tracing import Body, bind_again, interpret, opened, split


def repeat(spec: specs.Repeat, operands: Sequence[Any], wanted: Any = True) -> list[Array]:
    for_look, for_move, start = split(operands, spec.look.captured, spec.move.captured)
    state = [jnp.asarray(a, aval.dtype) for a, aval in zip(start, spec.move.results, strict=True)]

    def look(state: list[Array], wanted: Any) -> tuple[Array, list[Array]]:
        running, *findings = _run(spec.look, [*for_look, *state], wanted)
        return running & wanted, findings

    def move(state: list[Array], findings: list[Array], wanted: Any) -> list[Array]:
        return _run(spec.move, [*for_move, *state, *findings], wanted)

    blank = [jnp.zeros(aval.shape, aval.dtype) for aval in spec.look.results[1:]]
    if spec.foreseen:
        states = [state]
        while len(states) < spec.foreseen:
            states.append(move(states[-1], blank, wanted))
        stacked = [jnp.stack(column) for column in zip(*states, strict=True)]
        running, findings = jax.vmap(look, (0, None))(stacked, wanted)
        return [column[jnp.argmin(running)] for column in (*stacked, *findings)]

    def once(carry: Any) -> Any:
        running, findings = look(carry[1], carry[0])
        return running, _selected(running, carry[1], move(carry[1], findings, running)), findings

    first = jnp.asarray(wanted), state, blank
    _, state, findings = lax.while_loop(lambda carry: carry[0], once, first)
    return [*state, *findings]


def _run(body: Body, arguments: Sequence[Any], wanted: Any) -> list[Any]:
    def call(jaxpr: Any, operands: list[Any], wanted: Any) -> list[Any]:
        inner, constants = opened(jaxpr)
        return _run(inner, [*constants, *operands], wanted)

    def apply(equation: Any, operands: list[Any]) -> list[Any]:
        name, params = equation.primitive.name, equation.params
        if isinstance(params.get("spec"), specs.Repeat):
            return repeat(params["spec"], operands, wanted)
        if isinstance(spec := params.get("spec"), specs.Rounds):
            return _run(spec.nested, operands[spec.flat.captured :], wanted)
        if name == "jit":
            return call(params["jaxpr"], operands, wanted)
        if name == "cond" and not params.get("branches_platforms"):
            index, *given = operands
            branches = enumerate(params["branches"])
            return _selected(index, *(call(b, given, wanted & (index == k)) for k, b in branches))
        return bind_again(equation, operands)

    return interpret(body, arguments, apply)


def _selected(index: Array, *options: list[Any]) -> list[Array]:
    return [lax.select_n(index, *choices) for choices in zip(*options, strict=True)]
