"""The values of one LLVM function: each is a scalar, a scalar with a stride, or a vector."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from rakempc.solvers.backends.compiler.codegen.instructions import Text, literal, type_name
from rakempc.solvers.backends.compiler.codegen.lanes import Lanes
from rakempc.solvers.backends.compiler.codegen.memory import ALIGNMENT, Placement
from rakempc.solvers.backends.compiler.ir import BOOL, INDEX, Buffer, Value


@dataclass
class Unit:
    """What the functions of one module share."""

    lanes: Lanes
    placements: dict[Buffer, Placement]
    external: list[Buffer]  # in the order of the pointers in %io
    has_masks: bool  # whether the processor gathers, scatters and stores quickly under a mask
    fetches_ahead: bool = False  # whether the data are too many to be in the cache already
    shared: dict[str, str] = field(default_factory=dict)
    tables: dict[bytes, str] = field(default_factory=dict)

    def table(self, buffer: Buffer) -> str:
        assert buffer.table is not None
        content = buffer.table.tobytes()
        if content not in self.tables:
            name = self.tables[content] = f"@table{len(self.tables)}"
            escaped = "\\" + content.hex("\\") if content else ""
            kind = f"[{len(content)} x i8]"
            self.shared[name] = f'{name} = private constant {kind} c"{escaped}", align {ALIGNMENT}'
        return self.tables[content]


class Values:
    def __init__(self, unit: Unit, masked: bool) -> None:
        self.unit, self.lanes, self.width = unit, unit.lanes, unit.lanes.width
        self.text = Text(unit.shared)
        self.mask_type = type_name(BOOL, self.width)
        self.names: dict[Value, str] = {}
        self.entry: list[str] = []
        self.bases: dict[Buffer, str] = {}
        self.reusable: dict[Any, str] = {}
        self.mask: str | None = "%mask" if masked else None
        self.diverged = 0  # the depth of the innermost block that some lanes skip
        self.aligned: Value | None = None  # the index of the loop in the lanes, if it starts at 0

    def scalar(self, value: Value) -> str:
        """The value in the first lane."""
        return literal(value.data, value.dtype) if value.is_constant else self.names[value]

    def vector(self, value: Value) -> str:
        if value.is_constant:
            return literal(value.data, value.dtype, self.width)
        if (stride := self.lanes.strides.get(value, 0)) is None:
            return self.names[value]
        spread = self._splat(self.names[value], value.dtype)
        return self._integers("add", spread, self._ramp(stride)) if stride else spread

    def _alloca(self, kind: str) -> str:
        name = self.text.fresh("%local")
        self.entry.append(f"{name} = alloca {kind}, align {ALIGNMENT}")
        return name

    def _once(self, expression: str) -> str:
        if (name := self.reusable.get(expression)) is None:
            name = self.reusable[expression] = self.text.let(expression)
        return name

    def _splat(self, name: str, dtype: np.dtype) -> str:
        kind, order = type_name(dtype, self.width), type_name(INDEX, self.width)
        first = self._once(f"insertelement {kind} poison, {type_name(dtype)} {name}, i32 0")
        return self._once(f"shufflevector {kind} {first}, {kind} poison, {order} zeroinitializer")

    def _ramp(self, step: int) -> str:
        return f"<{', '.join(f'i32 {step * lane}' for lane in range(self.width))}>"

    def _integers(self, op: str, a: str, b: str) -> str:
        return self._once(f"{op} {type_name(INDEX, self.width)} {a}, {b}")
