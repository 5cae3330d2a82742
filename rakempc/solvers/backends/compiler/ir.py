"""A program for one problem: scalar operations, memory, and structured control flow.

Nothing here knows about SIMD. `codegen` decides later which values become vectors, so every
choice of lanes runs the same operations in the same order, and gives the same bits.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

if TYPE_CHECKING:
    from rakempc.solvers.backends.compiler.builder import Builder

F64, I32, I64, U64, BOOL = map(np.dtype, ("f8", "i4", "i8", "u8", "?"))
INDEX = I32
UNFUSED = "unfused"  # the `data` of a sum into which no product may be fused
_GUESSED_PASSES = 10  # of a loop whose end is not known when compiling


@dataclass(eq=False)
class Block:
    builder: Builder
    depth: int
    statements: list[Statement] = field(default_factory=list)


class Value:
    """One scalar, assigned once. `data` is a constant's number, a load's Buffer or a name."""

    __slots__ = ("args", "block", "data", "dtype", "op")
    __array_ufunc__ = None  # so that NumPy's scalars defer to the operators below

    def __init__(
        self, op: str, args: tuple[Value, ...], dtype: np.dtype, block: Block, data: Any = None
    ) -> None:
        self.op, self.args, self.dtype, self.block, self.data = op, args, dtype, block, data

    @property
    def is_constant(self) -> bool:
        return self.op == "const"

    def apply(self, op: str, *others: Any) -> Value:
        return self.block.builder.op(op, self, *others)

    def like(self, number: Any) -> Value:
        return self.block.builder.constant(number, self.dtype)

    def astype(self, dtype: np.dtype) -> Value:
        return self.block.builder.convert(self, dtype)

    def view(self, dtype: np.dtype) -> Value:
        return self.block.builder.bitcast(self, dtype)

    def select(self, yes: Any, no: Any) -> Value:
        return self.block.builder.select(self, yes, no)

    def __add__(self, other: Any) -> Value:
        return self.apply("add", other)

    def __sub__(self, other: Any) -> Value:
        return self.apply("sub", other)

    def __mul__(self, other: Any) -> Value:
        return self.apply("mul", other)

    def __truediv__(self, other: Any) -> Value:
        return self.apply("div", other)

    def __mod__(self, other: Any) -> Value:
        return self.apply("rem", other)

    def __and__(self, other: Any) -> Value:
        return self.apply("and", other)

    def __or__(self, other: Any) -> Value:
        return self.apply("or", other)

    def __xor__(self, other: Any) -> Value:
        return self.apply("xor", other)

    def __lshift__(self, other: Any) -> Value:
        return self.apply("shl", other)

    def __rshift__(self, other: Any) -> Value:
        return self.apply("shr", other)

    def __lt__(self, other: Any) -> Value:
        return self.apply("lt", other)

    def __le__(self, other: Any) -> Value:
        return self.apply("le", other)

    def __gt__(self, other: Any) -> Value:
        return self.block.builder.op("lt", other, self)

    def __ge__(self, other: Any) -> Value:
        return self.block.builder.op("le", other, self)

    def __rsub__(self, other: Any) -> Value:
        return self.block.builder.op("sub", other, self)

    def __rtruediv__(self, other: Any) -> Value:
        return self.block.builder.op("div", other, self)

    def __neg__(self) -> Value:
        return self.apply("neg")

    def __abs__(self) -> Value:
        return self.apply("abs")

    def __invert__(self) -> Value:
        return self.apply("not")

    def __bool__(self) -> bool:
        raise TypeError("a Value is not known until the program runs")

    # Whole-number division truncates, so it is floor division for the indices that use it.
    __radd__, __rmul__, __rand__, __ror__ = __add__, __mul__, __and__, __or__
    __floordiv__ = __truediv__


Index = int | Value
Storage = Literal["register", "scratch", "table", "input", "output"]


@dataclass(eq=False)
class Buffer:
    """Cells addressed by row and field. How they lie in memory is for `codegen` to say."""

    storage: Storage
    dtype: np.dtype
    rows: int = 1
    fields: int = 1
    table: np.ndarray | None = None


@dataclass(eq=False)
class Define:
    """What the buffer held before this point is never read again."""

    buffer: Buffer


@dataclass(eq=False)
class Store:
    buffer: Buffer
    row: Value
    field: Value
    value: Value


@dataclass(eq=False)
class Copy:
    buffer: Buffer
    source: Buffer


@dataclass(eq=False)
class If:
    condition: Value
    then: Block
    otherwise: Block


@dataclass(eq=False)
class For:
    """No pass of a `parallel` loop reads what another writes, so passes may share a vector."""

    index: Value
    start: Value
    stop: Value
    body: Block
    parallel: bool
    # One of a nest over an array's axes. All their passes are independent, and one is `parallel`.
    # Those from 0 to `start` are needless, but may run.
    over_an_axis: bool = False
    for_lanes: bool = (
        True  # else its passes are too unlike for a vector, and only threads share them
    )


@dataclass(eq=False)
class Loop:
    """Repeats its body, which holds exactly one Exit."""

    body: Block


@dataclass(eq=False)
class Exit:
    unless: Value


Statement = Value | Define | Store | Copy | If | For | Loop | Exit


@dataclass
class Program:
    body: Block
    inputs: list[Buffer]
    outputs: list[Buffer]


def blocks_of(statement: Statement) -> tuple[Block, ...]:
    if isinstance(statement, For | Loop):
        return (statement.body,)
    return (statement.then, statement.otherwise) if isinstance(statement, If) else ()


def passes_of(statement: Statement) -> int:
    """About how often its blocks run."""
    if isinstance(statement, For) and statement.stop.is_constant:
        return int(statement.stop.data)
    return _GUESSED_PASSES if isinstance(statement, For | Loop) else 1


def operands_of(statement: Statement) -> tuple[Value, ...]:
    if type(statement) is Value:
        return statement.args
    match statement:
        case Store():
            return statement.row, statement.field, statement.value
        case If():
            return (statement.condition,)
        case For():
            return statement.start, statement.stop
        case Exit():
            return (statement.unless,)
    return ()


def access_of(statement: Statement) -> tuple[Buffer, Value, Value] | None:
    """The buffer, row and field of a load or a store."""
    if isinstance(statement, Value):
        return (statement.data, *statement.args) if statement.op == "load" else None  # type: ignore[return-value]
    if isinstance(statement, Store):
        return statement.buffer, statement.row, statement.field
    return None


def split_constant(index: Value) -> tuple[Value | None, int]:
    """An index as the sum of what is only known at run time, and a constant."""
    if index.is_constant:
        return None, int(index.data)
    if index.op == "add" and index.args[1].is_constant:
        return index.args[0], int(index.args[1].data)
    return index, 0


def walk(statements: list[Statement]) -> list[Statement]:
    """Every statement, nested ones included, in the order of the text."""
    found: list[Statement] = []
    for statement in statements:
        found.append(statement)
        if type(statement) in (If, For, Loop):
            for block in blocks_of(statement):
                found += walk(block.statements)
    return found


def all_blocks(block: Block) -> list[Block]:
    nested = (blocks_of(s) for s in walk(block.statements) if type(s) in (If, For, Loop))
    return [block, *(inner for blocks in nested for inner in blocks)]


def main_loops(block: Block) -> list[tuple[Block, Loop]]:
    """The Loops that lie in no other loop, each with the block that holds it."""
    arms = (arm for s in block.statements if isinstance(s, If) for arm in blocks_of(s))
    own = [(block, s) for s in block.statements if isinstance(s, Loop)]
    return own + [found for arm in arms for found in main_loops(arm)]


def replace_operands(statement: Statement, new: Callable[[Value], Value]) -> None:
    if isinstance(statement, Value):
        statement.args = tuple(map(new, statement.args))
        return
    for name, operand in vars(statement).items():
        if isinstance(operand, Value):
            setattr(statement, name, new(operand))
