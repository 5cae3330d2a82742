"""Runs a jaxpr on symbolic arrays, which writes the Program as a side effect.

Each primitive has a rule, which takes arrays and gives arrays. `tabulate` decides what kind a
result is: one node's small blocks become scalars, its large ones too while few of their elements
are unknown, and all else is left to the loop that reads it.
"""

import math
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal

from rakempc.solvers.backends.as_written import decisive_in
from rakempc.solvers.backends.compiler import ir
from rakempc.solvers.backends.compiler.builder import Builder
from rakempc.solvers.backends.compiler.ir import BOOL, Buffer, Index, Value
from rakempc.solvers.backends.compiler.translate import arrays
from rakempc.solvers.backends.compiler.translate.arrays import (
    CHEAP,
    TINY,
    WIDEST_ROW,
    Array,
    AtHand,
    Lazy,
    Place,
    Shape,
    Sparse,
    Stored,
    Unrolled,
)
from rakempc.solvers.backends.compiler.translate.expansions import expansion_of
from rakempc.solvers.backends.tracing import Body, opened

Rule = Callable[..., Array | Sequence[Array]]
RULES: dict[str, Rule] = {}
_LONGEST_CHAIN = 80  # operations fused into one lazy array
_SHORT_ROW = 32  # scalars that a node takes from memory at once, rather than in a loop


def rule(*names: str) -> Callable[[Rule], Rule]:
    """Register `function(translator, equation, *operands)` for the named primitives."""

    def register(function: Rule) -> Rule:
        RULES.update(dict.fromkeys(names, function))
        return function

    return register


def dtype_of(aval: Any) -> np.dtype:
    return BOOL if aval.dtype == jax.dtypes.float0 else np.dtype(aval.dtype)


def result_of(equation: Any, position: int = 0) -> tuple[Shape, np.dtype]:
    aval = equation.outvars[position].aval
    return aval.shape, dtype_of(aval)


class Translator:
    def __init__(self) -> None:
        self.builder = Builder()
        self.widest = TINY  # the most scalars that stay unrolled here
        self.side_by_side = False  # whether nodes fill the lanes here, so that scalars are vectors
        self.decisive = set[int]()
        self.only_upper = False  # whether a product may leave out what is below its diagonal

    def run(self, body: Body, arguments: Sequence[Array]) -> list[Array]:
        jaxpr = body.jaxpr
        readers = [*(equation.invars for equation in jaxpr.eqns), jaxpr.outvars]
        uses = Counter(v for variables in readers for v in variables if type(v) is not Literal)
        values: dict[Any, Array] = {}

        def bind(variables: Sequence[Any], found: Sequence[Array]) -> None:
            for variable, array in zip(variables, found, strict=True):
                if isinstance(array, Stored) and array.buffer.storage == "table":
                    array = self._at_hand_if_short(array)
                values[variable] = self._shared(array) if uses[variable] > 1 else array

        def read(v: Any) -> Array:
            return self.constant(v.val, dtype_of(v.aval)) if type(v) is Literal else values[v]

        bind(body.inputs, arguments)
        outer, self.decisive = self.decisive, self.decisive | decisive_in(jaxpr)
        for equation in jaxpr.eqns:
            operands = [read(v) for v in equation.invars]
            if id(equation) in self.decisive:
                with self.builder.rounding(sparse=False, decisive=True):
                    bind(equation.outvars, self._apply(equation, operands))
            else:
                bind(equation.outvars, self._apply(equation, operands))
        self.decisive = outer
        return [read(v) for v in jaxpr.outvars]

    def call(self, jaxpr: Any, arguments: Sequence[Array]) -> list[Array]:
        """Run a primitive's inner program."""
        body, constants = opened(jaxpr)
        return self.run(body, [*map(self.constant, constants), *arguments])

    def constant(self, value: Any, dtype: np.dtype | None = None) -> Array:
        numbers = np.asarray(value)
        if numbers.dtype == jax.dtypes.float0:
            numbers = np.zeros(numbers.shape, bool)
        numbers = np.asarray(numbers, dtype)
        if numbers.size > self.widest:
            return self._at_hand_if_short(arrays.table(self.builder, numbers))
        scalars = [self.builder.constant(number, numbers.dtype) for number in numbers.flat]
        return Unrolled.of(self.builder, scalars, numbers.shape, numbers.dtype)

    def tabulate(
        self,
        shape: Shape,
        dtype: np.dtype,
        element: Callable[[Place], Value],
        operands: Sequence[Array] = (),
        cost: int = 0,
    ) -> Array:
        """The array of `element(place)`, which reads `operands` and adds `cost` operations."""
        simple = cost <= CHEAP and all(isinstance(a, AtHand) for a in operands)
        lazy = Lazy(self.builder, shape, dtype, element, cost + sum(a.cost for a in operands))
        most = min(self.widest, _SHORT_ROW) if lazy.cost <= CHEAP else TINY
        if lazy.size <= (self.widest if simple else most):
            return arrays.unrolled(lazy)
        if simple and (sparse := self.sparse(lazy)):
            return sparse
        return arrays.store(lazy) if lazy.cost > _LONGEST_CHAIN else lazy

    def at_hand(self, array: Array) -> Array:
        """Unrolled if it is small, so that it does not hide the zeros of a block that it meets."""
        is_ready = isinstance(array, AtHand) or array.size > self.widest
        return array if is_ready else self._at_hand_if_short(arrays.settled(array))

    def may_be_sparse(self, shape: Shape) -> bool:
        return self.widest == WIDEST_ROW and arrays.may_be_sparse(shape)

    def sparse(self, array: Array) -> Sparse | None:
        """The same values, if they are a block with few that are not constant."""
        if not self.may_be_sparse(array.shape):
            return None
        if isinstance(array, Stored) and array.buffer.table is not None:
            numbers, which = np.unique(
                array.buffer.table.view(f"u{array.dtype.itemsize}"), False, True
            )
            constants = [self.builder.constant(k, array.dtype) for k in numbers.view(array.dtype)]
            elements = np.fromiter(constants, object)[which].reshape(array.shape)
            return Sparse(self.builder, elements, array.dtype)
        return self.sparse_of(map(array.at, arrays.places(array.shape)), array.shape)

    def sparse_of(self, scalars: Iterable[Value], shape: Shape) -> Sparse | None:
        room = arrays.MOST_UNKNOWNS if self.side_by_side else arrays.few_of(shape)
        return Sparse.of(self.builder, scalars, shape, room) if self.may_be_sparse(shape) else None

    def row(self, array: Array, index: Index) -> Array:
        row = Lazy(
            self.builder, array.shape[1:], array.dtype, lambda p: array.at((index, *p)), array.cost
        )
        return self._at_hand_if_short(row)

    def zeros(self, like: Sequence[Any]) -> list[Array]:
        return [self.constant(np.zeros(a.shape, a.dtype)) for a in like]

    def sums(self, left: Sequence[Array], right: Sequence[Array]) -> list[Array]:
        def added(a: Array, b: Array) -> Array:
            return self.tabulate(a.shape, a.dtype, lambda p: a.at(p) + b.at(p), [a, b], 1)

        return list(map(added, left, right))

    def _shared(self, array: Array) -> Array:
        """A node's block stays in the nearest cache, so storing it beats any work done twice."""
        is_block = self.widest > TINY and array.size > self.widest
        return arrays.store(array) if is_block and array.cost else arrays.settled(array)

    def _at_hand_if_short(self, array: Array) -> Array:
        if array.size > self.widest:
            sparse = self.sparse(array)
            if sparse and len(sparse.unknowns) > arrays.few_of(array.shape) and array.cost <= CHEAP:
                sparse.source = array
            return sparse or array
        scalars = arrays.unrolled(array)
        scalars.source = array if array.cost <= CHEAP else None
        return scalars

    @contextmanager
    def at_one_node(self, side_by_side: bool = False) -> Iterator[None]:
        outer = self.widest, self.side_by_side
        self.widest, self.side_by_side = WIDEST_ROW, side_by_side
        yield
        self.widest, self.side_by_side = outer

    def _apply(self, equation: Any, operands: list[Array]) -> Sequence[Array]:
        results = [v.aval for v in equation.outvars]
        if not any(math.prod(aval.shape) for aval in results):
            return [Unrolled.of(self.builder, [], a.shape, dtype_of(a)) for a in results]
        if (function := RULES.get(equation.primitive.name)) is None:
            return self.call(expansion_of(equation), operands)
        found = function(self, equation, *operands)
        return [found] if isinstance(found, Array) else found


def translate(body: Body, constants: Mapping[int, Any]) -> ir.Program:
    """`constants` fixes some of the body's arguments, by position. The rest are the inputs."""
    translator, inputs, arguments = Translator(), [], []
    builder = translator.builder
    for position, variable in enumerate(body.inputs):
        shape, dtype = variable.aval.shape, dtype_of(variable.aval)
        if position in constants:
            arguments.append(translator.constant(constants[position], dtype))
            continue
        inputs.append(Buffer("input", dtype, *arrays.dimensions(shape)))
        given = Stored(builder, shape, inputs[-1])
        arguments.append(arrays.unrolled(given) if given.size <= TINY else given)
    outputs = []
    for result in translator.run(body, arguments):
        outputs.append(Buffer("output", result.dtype, *arrays.dimensions(result.shape)))
        if isinstance(result, Stored):
            builder.emit(ir.Copy(outputs[-1], result.buffer))
        else:
            arrays.write(outputs[-1], result)
    return ir.Program(builder.root, inputs, outputs)
