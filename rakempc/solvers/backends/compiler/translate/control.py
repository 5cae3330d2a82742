"""Calls, branches and loops."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jax.extend.core import jaxprs_in_params

from rakempc.solvers.backends.compiler import ir
from rakempc.solvers.backends.compiler.ir import Index
from rakempc.solvers.backends.compiler.translate import arrays
from rakempc.solvers.backends.compiler.translate.arrays import Array, Lazy, Stored, Unrolled
from rakempc.solvers.backends.compiler.translate.translator import Translator, result_of, rule
from rakempc.solvers.backends.compiler.translate.variables import Variables
from rakempc.solvers.backends.specs import EXACT, SELDOM, SPARSE, UPPER
from rakempc.solvers.backends.tracing import opened, scan_operands, split

# Unrolling a short scan keeps its zeros. This is how many scalars its passes may handle in all.
_SHORT, _MOST_UNROLLED = 8, 8000
_FEW_EQUATIONS = 60
_LARGEST_STATE = 64
_WORTH_A_BRANCH = 40  # operations
CALLS = ("jit", "closed_call", "core_call", "eval_jaxpr", "remat2", "checkpoint")
CUSTOM_CALLS = ("custom_jvp_call", "custom_vjp_call")


@rule(*CALLS, *CUSTOM_CALLS)
def _call(translator: Translator, equation: Any, *operands: Array) -> list[Array]:
    params, builder = equation.params, translator.builder
    outer, hint = (builder.sparse, translator.widest), params.get("name")
    builder.sparse = {SPARSE: True, EXACT: False}.get(hint, builder.sparse)
    if hint == SELDOM:  # in memory, nothing is unrolled or moved out of the branch
        operands, translator.widest = tuple(map(arrays.store, operands)), arrays.TINY
    translator.only_upper = hint == UPPER
    results = translator.call(params.get("jaxpr") or params["call_jaxpr"], operands)
    builder.sparse, translator.widest, translator.only_upper = *outer, False
    return results


@rule("custom_linear_solve")
def _linear_solve(translator: Translator, equation: Any, *operands: Array) -> list[Array]:
    *constants, right = split(operands, *equation.params["const_lengths"])
    return translator.call(equation.params["jaxprs"].solve, [*constants[2], *right])


@rule("platform_index")
def _platform(translator: Translator, equation: Any) -> Array:
    platforms = equation.params["platforms"]
    named = [k for k, names in enumerate(platforms) if names and "cpu" in names]
    return translator.constant(named[0] if named else platforms.index(None), ir.I32)


@rule("cond")
def _cond(translator: Translator, equation: Any, index: Array, *given: Array) -> list[Array]:
    builder, which = translator.builder, index.at(())
    operands = [arrays.settled(array) for array in given]

    def branch(first: int, branches: Sequence[Any]) -> list[Array]:
        condition = which <= first
        if len(branches) == 1 or (condition.is_constant and condition.data):
            return translator.call(branches[0], operands)
        if condition.is_constant:
            return branch(first + 1, branches[1:])
        begun = len(builder.block.statements)
        with builder.inside(builder.new_block()) as then:
            yes = translator.call(branches[0], operands)
        with builder.inside(builder.new_block()) as otherwise:
            no = branch(first + 1, branches[1:])
        plain = all(isinstance(array, Unrolled) for array in (*yes, *no))
        is_short = len(builder.block.statements) - begun <= _WORTH_A_BRANCH
        if plain and is_short and not then.statements and not otherwise.statements:
            # Both were a little arithmetic, which has moved out of the branches.
            return [
                Unrolled.of(
                    builder, list(map(condition.select, a.scalars(), b.scalars())), a.shape, a.dtype
                )
                for a, b in zip(yes, no, strict=True)
            ]
        found = [
            _or_constant(condition, a, then, b) or _or_constant(~condition, b, otherwise, a)
            for a, b in zip(yes, no, strict=True)
        ]
        pairs = [(a, b) for a, b, array in zip(yes, no, found, strict=True) if array is None]
        variables = Variables([max(pair, key=_wish_for_registers) for pair in pairs])
        for side, block in enumerate((then, otherwise)):
            with builder.inside(block):
                variables.put([pair[side] for pair in pairs])
        builder.emit(ir.If(condition, then, otherwise))
        copied = iter(variables.get())
        return [array() if array else next(copied) for array in found]

    return branch(0, equation.params["branches"])


def _or_constant(
    taken: ir.Value, array: Array, arm: ir.Block, other: Array
) -> Callable[[], Array] | None:
    """How to read a result after the branch with no copy, if one arm stores it and the other gives
    one number for all of it."""
    defined = (s.buffer for s in arm.statements if isinstance(s, ir.Define))
    if not (isinstance(array, Stored) and isinstance(other, Unrolled) and array.buffer in defined):
        return None
    number, *rest = set(other.scalars())
    if rest or not number.is_constant:
        return None

    def after() -> Array:
        stored = Stored(array.builder, array.shape, array.buffer)
        return Lazy(
            array.builder, array.shape, array.dtype, lambda p: taken.select(stored.at(p), number), 1
        )

    return after


def _wish_for_registers(array: Array) -> int:
    """Computed scalars had better stay in registers. Constants can go wherever the rest is."""
    if not isinstance(array, Unrolled):
        return 0
    return -1 if all(value.is_constant for value in array.scalars()) else 1


@rule("while")
def _while(translator: Translator, equation: Any, *operands: Array) -> list[Array]:
    params, builder = equation.params, translator.builder
    *constants, start = split(operands, params["cond_nconsts"], params["body_nconsts"])
    for_test, for_body = ([arrays.settled(array) for array in group] for group in constants)
    variables = Variables.holding(start)
    with builder.looping():
        state = variables.get()
        (running,) = translator.call(params["cond_jaxpr"], [*for_test, *state])
        # Under vmap the test has one answer for each member, and finished ones keep their state.
        answers = running.scalars()
        builder.emit(ir.Exit(np.bitwise_or.reduce(np.fromiter(answers, object))))
        new = translator.call(params["body_jaxpr"], [*for_body, *state])
        if running.shape:
            new = [_where(translator, running, *pair) for pair in zip(new, state, strict=True)]
        variables.put(new)
    return variables.get()


def _where(translator: Translator, condition: Array, yes: Array, no: Array) -> Array:
    def element(place: arrays.Place) -> ir.Value:
        return condition.at(place[: len(condition.shape)]).select(yes.at(place), no.at(place))

    return translator.tabulate(yes.shape, yes.dtype, element, [yes, no], 1)


@rule("scan")
def _scan(translator: Translator, equation: Any, *operands: Array) -> list[Array]:
    params, builder = equation.params, translator.builder
    length, reverse = params["length"], params["reverse"]
    constants, state, rows = scan_operands(params, operands)
    constants, carried = [arrays.settled(array) for array in constants], len(state)
    stacked = [result_of(equation, k) for k in range(carried, len(equation.outvars))]

    def step(index: Index, state: list[Array]) -> list[list[Array]]:
        given = [translator.row(array, index) for array in rows]
        return split(translator.call(params["jaxpr"], [*constants, *state, *given]), carried)

    budget = _MOST_UNROLLED if length <= _SHORT else _MOST_UNROLLED // 40
    fits = all(array.size <= translator.widest for array in state)
    unroll = length < 2 or (fits and length * _weight(params["jaxpr"]) <= budget)
    order = range(length)[:: -1 if reverse else 1]
    if unroll and all(math.prod(shape) <= translator.widest for shape, _ in stacked):
        elements = [np.empty(shape, object) for shape, _ in stacked]
        for k in order:
            state, results = step(k, state)
            for whole, result in zip(elements, results, strict=True):
                whole[k, ...] = arrays.unrolled(result).elements
        return [
            *state,
            *(Unrolled(builder, e, t) for e, (_, t) in zip(elements, stacked, strict=True)),
        ]

    buffers = [builder.new_buffer(dtype, *arrays.dimensions(shape)) for shape, dtype in stacked]
    # A state that no registers could hold is better off in memory, where loops get the lanes.
    outer = translator.widest
    if any(array.size > _LARGEST_STATE for array in state):
        translator.widest, fits = min(outer, _LARGEST_STATE), False
        state = [
            arrays.store(a) if isinstance(a, Unrolled) and a.size > _LARGEST_STATE else a
            for a in state
        ]
    variables = Variables.holding(state)

    def advance(count: Index, state: list[Array]) -> list[Array]:
        index = length - 1 - count if reverse and carried else count
        state, results = step(index, state)
        for buffer, result in zip(buffers, results, strict=True):
            arrays.write(buffer, result, index)
        return state

    # With two steps to a pass, a large state goes back and forth between buffers and is not copied.
    in_pairs = not fits and len(opened(params["jaxpr"])[0].jaxpr.eqns) <= _FEW_EQUATIONS
    if in_pairs and length % 2:
        variables.put(advance(0, variables.get()))
    with builder.counting(length // (1 + in_pairs), parallel=not carried) as count:
        state = variables.get()
        if in_pairs:
            state = advance(2 * count + length % 2, state)
            state = [arrays.store(a) if isinstance(a, Lazy) else a for a in state]
            count = 2 * count + length % 2 + 1
        variables.put(advance(count, state))
    translator.widest = outer
    return [
        *variables.get(),
        *(Stored(builder, s, b) for b, (s, _) in zip(buffers, stacked, strict=True)),
    ]


def _weight(jaxpr: Any) -> int:
    """Roughly how many scalars a program handles. Large arrays weigh too much to repeat."""
    total = 0
    for equation in opened(jaxpr)[0].jaxpr.eqns:
        inner = sum(map(_weight, jaxprs_in_params(equation.params)))
        size = sum(math.prod(v.aval.shape) for v in equation.outvars)
        total += inner * equation.params.get("length", 1) or size
    return total
