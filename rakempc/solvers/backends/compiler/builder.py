"""Writes a Program, folding constants and merging repeats as it goes.

An operation lands in the outermost block that knows all its operands, so what a loop does not
change is computed before it.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from rakempc.solvers.backends.compiler import ir
from rakempc.solvers.backends.compiler.ir import BOOL, INDEX, Block, Buffer, Index, Value

_COMPARISONS = ("lt", "le", "eq", "ne")
_FOLDS: dict[str, Callable[..., Any]] = {
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "div": lambda a, b: a / b if a.dtype.kind == "f" else (a - np.fmod(a, b)) // b,
    "rem": np.fmod,
    "neg": np.negative,
    "abs": np.abs,
    "sqrt": np.sqrt,
    "floor": np.floor,
    "ceil": np.ceil,
    "rint": np.rint,
    "copysign": np.copysign,
    "lt": np.less,
    "le": np.less_equal,
    "eq": np.equal,
    "ne": np.not_equal,
    "and": np.bitwise_and,
    "or": np.bitwise_or,
    "xor": np.bitwise_xor,
    "not": np.invert,
    "shl": np.left_shift,
    "shr": np.right_shift,
}


@dataclass(eq=False)
class Contents:
    """What a buffer holds from some point in `block` on, while nothing writes to it."""

    buffer: Buffer
    block: Block


class Builder:
    def __init__(self) -> None:
        self.root = self.block = Block(self, 0)
        # Zeros are structural: they absorb NaN and have no sign. This is what makes the sparsity
        # of a Jacobian free, and it is off for the values of a user's function.
        self.sparse = False
        self.decisive = False  # whether each operation must be rounded on its own: see `as_written`
        self._values: dict[tuple[Any, ...], Value] = {}

    def constant(self, number: Any, dtype: np.dtype) -> Value:
        # Most constants are indices, which need not go through NumPy more than once.
        is_whole = type(number) is int
        if is_whole and (value := self._values.get((dtype, number))) is not None:
            return value
        typed = dtype.type(number)
        key = (dtype, typed.tobytes())
        if (value := self._values.get(key)) is None:
            value = self._values[key] = Value("const", (), dtype, self.root, typed)
        if is_whole:
            self._values[dtype, number] = value
        return value

    def index(self, index: Index) -> Value:
        return index if isinstance(index, Value) else self.constant(index, INDEX)

    def op(self, op: str, *operands: Any) -> Value:
        """Plain numbers take the type of the operand that is a Value."""
        dtype = next(a.dtype for a in operands if type(a) is Value)
        args = tuple([a if type(a) is Value else self.constant(a, dtype) for a in operands])
        dtype = BOOL if op in _COMPARISONS else dtype
        if constants := [a.data for a in args if a.op == "const"]:
            if op in _FOLDS and len(constants) == len(args):
                with np.errstate(all="ignore"):
                    return self.constant(_FOLDS[op](*constants), dtype)
            if len(args) == 2 and (simpler := self._simplified(op, *args)) is not None:
                return simpler
        if op in ("neg", "not") and args[0].op == op:
            return args[0].args[0]
        if op in ("add", "mul") and (op, dtype, None, *args[::-1]) in self._values:
            args = args[::-1]
        value = self.pure(op, args, dtype)
        if self.decisive and op in ("add", "sub") and dtype.kind == "f":
            value.data = ir.UNFUSED
        return value

    @contextmanager
    def rounding(self, sparse: bool, decisive: bool) -> Iterator[None]:
        outer = self.sparse, self.decisive
        self.sparse, self.decisive = sparse, decisive
        yield
        self.sparse, self.decisive = outer

    def pure(self, op: str, args: tuple[Value, ...], dtype: np.dtype, data: Any = None) -> Value:
        return self._once((op, dtype, data, *args), op, args, dtype, data, self.root)

    def select(self, condition: Value | bool, yes: Any, no: Any) -> Value:
        dtype = next((a.dtype for a in (yes, no) if isinstance(a, Value)), INDEX)
        yes, no = (a if isinstance(a, Value) else self.constant(a, dtype) for a in (yes, no))
        if not isinstance(condition, Value):
            return yes if condition else no
        if condition.is_constant:
            return yes if condition.data else no
        if yes is no or (self.sparse and _equals(yes, 0) and _equals(no, 0)):
            return yes
        if condition.op == "not":
            return self.select(condition.args[0], no, yes)
        return self.pure("select", (condition, yes, no), dtype)

    def convert(self, value: Value, dtype: np.dtype) -> Value:
        """As C does it. A float must be in the range of the whole type that it becomes."""
        if value.dtype == dtype:
            return value
        if dtype == BOOL:
            return self.op("ne", value, 0)
        if value.is_constant:
            with np.errstate(all="ignore"):
                return self.constant(value.data.astype(dtype), dtype)
        return self.pure("convert", (value,), dtype)

    def bitcast(self, value: Value, dtype: np.dtype) -> Value:
        if value.is_constant:
            return self.constant(value.data.view(dtype), dtype)
        return value if value.dtype == dtype else self.pure("bitcast", (value,), dtype)

    def new_buffer(self, dtype: np.dtype, rows: int = 1, fields: int = 1) -> Buffer:
        buffer = Buffer("scratch", dtype, rows, fields)
        self.emit(ir.Define(buffer))
        return buffer

    def new_register(self, value: Value) -> Buffer:
        register = Buffer("register", value.dtype)
        self.store(register, 0, 0, value)
        return register

    def load(self, contents: Contents, row: Index, field: Index) -> Value:
        """A load that may move and merge like arithmetic, so its place must be in range."""
        buffer, args = contents.buffer, (self.index(row), self.index(field))
        if buffer.table is not None and all(a.is_constant for a in args):
            return self.constant(buffer.table[args[0].data, args[1].data], buffer.dtype)
        return self._once((contents, *args), "load", args, buffer.dtype, buffer, contents.block)

    def read(self, buffer: Buffer, row: Index = 0, field: Index = 0) -> Value:
        """A load of what the buffer holds right now."""
        return self.load(Contents(buffer, self.block), row, field)

    def store(self, buffer: Buffer, row: Index, field: Index, value: Value) -> None:
        self.emit(ir.Store(buffer, self.index(row), self.index(field), value))

    def emit(self, statement: ir.Statement) -> None:
        self.block.statements.append(statement)

    def new_block(self) -> Block:
        return Block(self, self.block.depth + 1)

    @contextmanager
    def inside(self, block: Block) -> Iterator[Block]:
        outer, self.block = self.block, block
        yield block
        self.block = outer

    @contextmanager
    def counting(
        self, stop: Index, start: Index = 0, parallel: bool = False, **kind: bool
    ) -> Iterator[Value]:
        """Both ends must be the same in all lanes. `kind` is as in a For."""
        with self.inside(self.new_block()) as body:
            index = Value("index", (), INDEX, body)
            yield index
        self.emit(ir.For(index, self.index(start), self.index(stop), body, parallel, **kind))

    @contextmanager
    def looping(self) -> Iterator[None]:
        with self.inside(self.new_block()) as body:
            yield
        self.emit(ir.Loop(body))

    @contextmanager
    def when(self, condition: Value) -> Iterator[None]:
        with self.inside(self.new_block()) as then:
            yield
        self.emit(ir.If(condition, then, self.new_block()))

    def fold(
        self,
        count: int,
        state: Sequence[Value],
        step: Callable[[Index, Sequence[Value]], Sequence[Value]],
        unroll: bool,
    ) -> Sequence[Value]:
        """`state = step(k, state)` for k from 0 to `count`."""
        if unroll:
            for k in range(count):
                state = step(k, state)
            return state
        registers = [self.new_register(value) for value in state]
        with self.counting(count) as index:
            state = step(index, [self.read(register) for register in registers])
            for register, value in zip(registers, state, strict=True):
                self.store(register, 0, 0, value)
        return [self.read(register) for register in registers]

    def _once(
        self,
        key: tuple[Any, ...],
        op: str,
        args: tuple[Value, ...],
        dtype: np.dtype,
        data: Any,
        block: Block,
    ) -> Value:
        if (value := self._values.get(key)) is None:
            for a in args:
                if a.block.depth > block.depth:
                    block = a.block
            value = self._values[key] = Value(op, args, dtype, block, data)
            block.statements.append(value)
        return value

    def _simplified(self, op: str, a: Value, b: Value) -> Value | None:
        """Identities for one constant operand."""
        is_float = a.dtype.kind == "f"
        zeros_fold = self.sparse or not is_float
        if a.is_constant and op in ("add", "mul", "and", "or"):
            a, b = b, a
        if op == "mul" and _equals(b, 1):
            return a
        if op == "mul" and _equals(b, -1):
            return -a
        if op == "div" and _equals(b, 1):
            return a
        if zeros_fold and _equals(b, 0) and op in ("add", "sub", "or", "mul", "and"):
            return b if op in ("mul", "and") else a
        if zeros_fold and _equals(a, 0) and op in ("sub", "div"):
            return -b if op == "sub" else a
        if a.dtype == BOOL and _equals(b, 1) and op in ("and", "or"):
            return a if op == "and" else b
        return None


def _equals(value: Value, number: int) -> bool:
    return value.op == "const" and bool(value.data == number)
