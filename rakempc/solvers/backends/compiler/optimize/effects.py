"""What a statement and those within it read and write, and so what it may be moved past."""

from dataclasses import dataclass, field

from rakempc.solvers.backends.compiler import ir
from rakempc.solvers.backends.compiler.ir import Buffer, Statement, Value


@dataclass
class Effects:
    """A Value counts as written where it is made."""

    reads: set[Buffer | Value] = field(default_factory=set)
    writes: set[Buffer | Value] = field(default_factory=set)

    @staticmethod
    def of(statement: Statement) -> "Effects":
        found = Effects(writes={statement} if isinstance(statement, Value) else set())
        for inner in ir.walk([statement]):
            found.reads.update(ir.operands_of(inner))
            if isinstance(inner, Value):
                found.reads.update([inner.data] if inner.op == "load" else ())
            elif isinstance(inner, ir.Store | ir.Copy | ir.Define):
                found.writes.add(inner.buffer)
                found.reads.update([inner.source] if isinstance(inner, ir.Copy) else ())
        return found

    def add(self, other: "Effects") -> None:
        self.reads |= other.reads
        self.writes |= other.writes

    def shared_with(self, other: "Effects") -> set[Buffer | Value]:
        """What makes their order matter."""
        return self.writes & other.reads | self.reads & other.writes | self.writes & other.writes
