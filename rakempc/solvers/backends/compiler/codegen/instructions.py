"""LLVM's text for one operation, on scalars or on vectors."""

from functools import cache

import numpy as np

from rakempc.solvers.backends.compiler.ir import BOOL, F64, Value

_MOST_LANES_APART = 400  # that are taken from vectors in one basic block
_FLOAT_OPS = {
    **{op: f"f{op}" for op in ("add", "sub", "mul", "div")},
    **{op: f"fcmp o{op}" for op in ("lt", "le", "eq")},
    "ne": "fcmp une",
}
_WHOLE_OPS = {  # {s} is s for signed and u for unsigned
    **{op: op for op in ("add", "sub", "mul", "and", "or", "xor", "shl")},
    **{op: f"{{s}}{op}" for op in ("div", "rem")},
    **{op: f"icmp {{s}}{op}" for op in ("lt", "le")},
    **{op: f"icmp {op}" for op in ("eq", "ne")},
}
_INTRINSICS = {
    **{op: op for op in ("sqrt", "floor", "ceil", "copysign", "fma")},
    "abs": "fabs",
    "rint": "roundeven",
    "max": "maximum",
    "min": "minimum",
}


@cache
def type_name(dtype: np.dtype, width: int = 1) -> str:
    if dtype.kind == "f":
        name = "double" if dtype == F64 else "float"
    else:
        name = "i1" if dtype == BOOL else f"i{8 * dtype.itemsize}"
    return name if width == 1 else f"<{width} x {name}>"


@cache
def suffix(dtype: np.dtype, width: int = 1) -> str:
    """A type as the names of intrinsics spell it."""
    name = f"f{8 * dtype.itemsize}" if dtype.kind == "f" else type_name(dtype)
    return name if width == 1 else f"v{width}{name}"


def literal(number: object, dtype: np.dtype, width: int = 1) -> str:
    if dtype.kind == "f":
        text = f"0x{np.float64(number).view(np.uint64):016X}"  # type: ignore[arg-type]
    else:
        text = str(bool(number)).lower() if dtype == BOOL else str(int(number))  # type: ignore[call-overload]
    return text if width == 1 else f"splat ({type_name(dtype)} {text})"


class Text:
    """The lines of one function. `shared` collects the declarations and helpers that it needs."""

    def __init__(self, shared: dict[str, str]) -> None:
        self.shared = shared
        self.lines: list[str] = []
        self.label = "entry"
        self._count = self._apart = 0

    def fresh(self, prefix: str) -> str:
        self._count += 1
        return f"{prefix}{self._count}"

    def let(self, expression: str) -> str:
        name = self.fresh("%v")
        self.lines.append(f"{name} = {expression}")
        self._apart += expression.startswith("extractelement")
        return name

    def begin(self, label: str) -> None:
        self.lines.append(f"{label}:")
        self.label, self._apart = label, 0

    def end_block_if_crowded(self) -> None:
        """LLVM can take minutes to schedule a block that stores thousands of lanes one by one."""
        if self._apart > _MOST_LANES_APART:
            label = self.fresh("more")
            self.lines.append(f"br label %{label}")
            self.begin(label)

    def call(self, result: str, name: str, *arguments: tuple[str, str]) -> str:
        """Arguments are pairs of a type and a value."""
        types = ", ".join(kind for kind, _ in arguments)
        self.shared.setdefault(name, f"declare {result} @{name}({types})")
        call = f"call {result} @{name}({', '.join(map(' '.join, arguments))})"
        if result != "void":
            return self.let(call)
        self.lines.append(call)
        return ""

    def any(self, mask: str, width: int) -> str:
        if width == 1:
            return mask
        return self.call("i1", f"llvm.vector.reduce.or.v{width}i1", (type_name(BOOL, width), mask))

    def operation(self, value: Value, names: list[str], width: int) -> str:
        op, dtype = value.op, value.args[-1].dtype
        kind = type_name(dtype, width)
        if op == "select":
            test = f"{type_name(BOOL, width)} {names[0]}"
            return self.let(f"select {test}, {kind} {names[1]}, {kind} {names[2]}")
        if op in ("convert", "bitcast"):
            cast = op if op == "bitcast" else _cast(dtype, value.dtype)
            return self.let(f"{cast} {kind} {names[0]} to {type_name(value.dtype, width)}")
        if op == "libm":
            return self._library(value.data, names, width)
        if op == "rarely":
            return self._rarely(value.data, names, width)
        if dtype.kind != "f":
            return self._whole(op, dtype, names, width)
        if op == "neg":
            return self.let(f"fneg {kind} {names[0]}")
        if op == "fma" and value.data:
            for position, sign in zip((0, 2), value.data, strict=True):
                if sign < 0:
                    names[position] = self.let(f"fneg {kind} {names[position]}")
        if op in _INTRINSICS:
            name = f"llvm.{_INTRINSICS[op]}.{suffix(dtype, width)}"
            return self.call(kind, name, *((kind, a) for a in names))
        return self.let(f"{_FLOAT_OPS[op]} {kind} {names[0]}, {names[1]}")

    def _whole(self, op: str, dtype: np.dtype, names: list[str], width: int) -> str:
        kind, signed = type_name(dtype, width), dtype.kind == "i"
        if op == "neg":
            return self.let(f"sub {kind} zeroinitializer, {names[0]}")
        if op == "not":
            return self.let(f"xor {kind} {names[0]}, {literal(-1, dtype, width)}")
        if op == "abs":
            name = f"llvm.abs.{suffix(dtype, width)}"
            return self.call(kind, name, (kind, names[0]), ("i1", "false")) if signed else names[0]
        code = ("ashr" if signed else "lshr") if op == "shr" else _WHOLE_OPS[op]
        return self.let(f"{code.format(s='s' if signed else 'u')} {kind} {names[0]}, {names[1]}")

    def _library(self, name: str, names: list[str], width: int) -> str:
        kind = type_name(F64, width)
        if width > 1 and (helper := f"lanes.{name}") not in self.shared:
            text, result = Text(self.shared), "poison"
            for lane in range(width):
                scalars = [
                    text.let(f"extractelement {kind} %a{k}, i32 {lane}") for k in range(len(names))
                ]
                found = text._library(name, scalars, 1)
                result = text.let(f"insertelement {kind} {result}, double {found}, i32 {lane}")
            header = ", ".join(f"{kind} %a{k}" for k in range(len(names)))
            self.shared[helper] = "\n".join(
                [
                    f"define internal {kind} @{helper}({header}) #0 {{",
                    *text.lines,
                    f"ret {kind} {result}\n}}",
                ]
            )
        return self.call(kind, name if width == 1 else f"lanes.{name}", *((kind, a) for a in names))

    def _rarely(self, name: str, names: list[str], width: int) -> str:
        """The library's answer where the test holds, behind a branch that is seldom taken."""
        (test, argument, usual), kind = names, type_name(F64, width)
        before, rare, after = self.label, self.fresh("rare"), self.fresh("joined")
        self.lines.append(f"br i1 {self.any(test, width)}, label %{rare}, label %{after}, !prof !0")
        self.begin(rare)
        exact = self._library(name, [argument], width)
        mixed = self.let(f"select {type_name(BOOL, width)} {test}, {kind} {exact}, {kind} {usual}")
        self.lines.append(f"br label %{after}")
        self.begin(after)
        return self.let(f"phi {kind} [{usual}, %{before}], [{mixed}, %{rare}]")


def _cast(source: np.dtype, target: np.dtype) -> str:
    if source.kind == "f":
        if target.kind == "f":
            return "fpext" if target == F64 else "fptrunc"
        return "fptosi" if target.kind == "i" else "fptoui"
    if target.kind == "f":
        return "sitofp" if source.kind == "i" else "uitofp"
    if source == BOOL or source.itemsize < target.itemsize:
        return "sext" if source.kind == "i" else "zext"
    return "trunc" if source.itemsize > target.itemsize else "bitcast"
