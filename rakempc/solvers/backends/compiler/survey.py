"""One walk over a traced function, which finds what cannot be translated and names its content."""

import dataclasses
import enum
import functools
import hashlib
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

from rakempc.solvers.backends.as_written import is_marked
from rakempc.solvers.backends.compiler.parameters import unknown_parameter
from rakempc.solvers.backends.compiler.translate.control import CALLS, CUSTOM_CALLS
from rakempc.solvers.backends.compiler.translate.expansions import EXPANSIONS, expansion_of
from rakempc.solvers.backends.compiler.translate.translator import RULES
from rakempc.solvers.backends.specs import HINTS, Mapped
from rakempc.solvers.backends.tracing import Body, opened, scan_operands
from rakempc.solvers.trees.tree import Tree

_PLAIN = (type(None), bool, int, float, str, enum.Enum, np.dtype)


class Survey(NamedTuple):
    digest: str
    obstacle: str | None


class _Untranslatable(Exception):
    pass


def survey(body: Body, constants: Mapping[int, Any]) -> Survey:
    walker = _Walker()
    try:
        content = walker.describe((body, dict(constants)))
    except _Untranslatable as error:
        return Survey("", str(error))
    return Survey(_hashed(content.encode()), None)


def _hashed(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


class _Walker:
    def __init__(self) -> None:
        self.seen: dict[int, tuple[Any, str]] = {}  # keeps each object alive, and so its id

    def describe(self, thing: Any) -> str:
        """Text that holds all that the machine code depends on, and no address or file name."""
        if isinstance(thing, _PLAIN):
            return repr(thing)
        if isinstance(thing, tuple | list):
            return f"({','.join(map(self.describe, thing))})"
        if isinstance(thing, dict):
            return self.describe(list(thing.items()))
        if isinstance(thing, Jaxpr | ClosedJaxpr):
            if id(thing) not in self.seen:
                self.seen[id(thing)] = thing, self._program(*opened(thing))
            return self.seen[id(thing)][1]
        if isinstance(thing, Tree):
            return self.describe(thing.parents)
        if hasattr(thing, "__array__") and not isinstance(thing, type):
            return _array(thing)
        if dataclasses.is_dataclass(thing):
            return type(thing).__name__ + self.describe(vars(thing))
        return type(thing).__name__  # shardings and hints, which no rule reads

    def _program(self, body: Body, constants: list[Any]) -> str:
        numbers = {variable: k for k, variable in enumerate(body.inputs)}

        def name(v: Any) -> str:
            return (
                _array(v.val) + _type(v.aval, "a constant")
                if type(v) is Literal
                else str(numbers[v])
            )

        lines = [self.describe(constants), *(_type(v.aval, "an argument") for v in body.inputs)]
        for equation in body.jaxpr.eqns:
            primitive = equation.primitive.name
            meaning = self.describe((_meaning(equation), is_marked(equation)))
            lines += [primitive, meaning, *map(name, equation.invars)]
            for variable in equation.outvars:
                numbers[variable] = len(numbers)
                lines.append(_type(variable.aval, f"the primitive `{primitive}`"))
        return _hashed(" ".join([*lines, *map(name, body.jaxpr.outvars)]).encode())


def _meaning(equation: Any) -> Any:
    """The parameters that a rule reads."""
    name, params = equation.primitive.name, equation.params
    operands = [v.aval for v in equation.invars]
    if name in (*CALLS, *CUSTOM_CALLS):
        hint = params.get("name") if params.get("name") in HINTS else None
        return hint, params.get("jaxpr") or params["call_jaxpr"]
    is_ours = name in ("tree_pass", "native_call")
    is_known = name in RULES or name in EXPANSIONS
    if is_known and not is_ours and (unknown := unknown_parameter(name, params)):
        raise _Untranslatable(f"it cannot translate the primitive `{name}` with `{unknown}`")
    if name == "custom_linear_solve":
        return params["const_lengths"], params["jaxprs"].solve
    if isinstance(params.get("spec"), Mapped):
        raise _Untranslatable("it cannot translate `vmap` over a solver with backend='xla'")
    if name == "scan":
        return params, list(map(len, scan_operands(params, operands)))
    resizes = name == "bitcast_convert_type" and operands[0].shape != equation.outvars[0].aval.shape
    if name in RULES and not resizes and not (name == "reduce" and len(operands) > 2):
        return params
    if (expansion := expansion_of(equation)) is None:
        raise _Untranslatable(f"it cannot translate the primitive `{name}`")
    return expansion


def _type(aval: Any, source: str) -> str:
    return _spelled(getattr(aval, "dtype", aval), getattr(aval, "shape", ()), source)


@functools.lru_cache(4096)
def _spelled(dtype: Any, shape: tuple[Any, ...], source: str) -> str:
    is_plain = isinstance(dtype, np.dtype) and (dtype.kind in "biu" or dtype.char in "fd")
    if not is_plain and dtype != jax.dtypes.float0:
        raise _Untranslatable(f"it cannot translate {source} of type {dtype}")
    if not all(isinstance(size, int | np.integer) for size in shape):
        raise _Untranslatable(f"it cannot translate {source} of symbolic shape")
    return f"{dtype}{shape}"


def _array(value: Any) -> str:
    if jax.dtypes.issubdtype(getattr(value, "dtype", float), jax.dtypes.prng_key):
        raise _Untranslatable("it cannot translate a random key")
    array = np.asarray(value)
    content = array.tobytes()
    return (
        f"{array.dtype.str}{array.shape}{content.hex() if len(content) < 32 else _hashed(content)}"
    )
