"""A traced function as machine code that XLA can call."""

import ctypes
import functools
import threading
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import jax
from jax import Array

from rakempc.solvers.backends.compiler import cache
from rakempc.solvers.backends.compiler.ir import Program
from rakempc.solvers.backends.compiler.optimize import optimize
from rakempc.solvers.backends.compiler.translate import translate
from rakempc.solvers.backends.cpu import module, target
from rakempc.solvers.backends.tracing import Body, collector_paused

Filling = Literal["auto", "problems", "nodes"]
# Problems share the lanes while what they use in one pass stays in a core's own cache.
_CACHE_BYTES = 2 << 20
# Statements. A longer loop spills what a shorter one would store, and its code overflows the cache.
_LONGEST_LOOP = 1500

_targets: set[str] = set()
_lock = threading.RLock()


@dataclass(frozen=True)
class Kernel:
    name: str  # of its FFI target
    from_cache: bool
    results: list[tuple[list[int], str]]  # shapes and dtypes, for one problem

    def __call__(self, count: Any, room: int, inputs: Sequence[Any]) -> list[Array]:
        """Solve the first `count` problems of a batch of `room`. Other results are undefined.

        The inputs must have the shapes that the kernel was compiled for.
        """
        results = [jax.ShapeDtypeStruct((room, *shape), dtype) for shape, dtype in self.results]
        return list(jax.ffi.ffi_call(self.name, results)(count, *inputs))


def kernel_for(
    content: object,
    source: Callable[[], tuple[Body, Mapping[int, Any]]],
    batched: Sequence[bool],
    filling: Filling,
) -> Kernel:
    """`content` names all that `source()` depends on, which is called only if nothing is cached."""
    processor, traced = target.host(), functools.cache(source)
    program = functools.cache(lambda: optimize(translate(*traced()), _LONGEST_LOOP))

    def build() -> cache.Entry:
        code, _ = machine_code(program(), processor, batched, filling)
        return {"results": _results(traced()[0])}, code

    with _lock, collector_paused():
        if filling == "auto":
            measured = cache.remembered(
                cache.key_of(content, "footprint"),
                lambda: ({"bytes": module.footprint(program())}, b""),
            )
            fits = processor.width * measured[0]["bytes"] <= _CACHE_BYTES
            filling = "problems" if fits else "nodes"
        key = cache.key_of(content, tuple(batched), filling, processor)
        facts, code = cache.remembered(key, build)
        return Kernel(_registered(key, code), from_cache=not traced.cache_info().currsize, **facts)


def built(body: Body) -> Kernel:
    """For one problem, and never from the cache."""
    program, batched = optimize(translate(body, {})), [False] * len(body.inputs)
    code, _ = machine_code(program, target.host(), batched, "nodes")
    return Kernel(_registered(cache.key_of(code), code), False, _results(body))


def _results(body: Body) -> list[tuple[list[int], str]]:
    return [(list(map(int, a.shape)), a.dtype.name) for a in body.results]


def _registered(key: str, code: bytes) -> str:
    """The name of the code's FFI target."""
    name = f"rakempc_{key}"
    if name not in _targets:
        handler = ctypes.CFUNCTYPE(None)(target.load(code))
        jax.ffi.register_ffi_target(name, jax.ffi.pycapsule(handler), "cpu")
        _targets.add(name)
    return name


def machine_code(
    program: Program, processor: target.Target, batched: Sequence[bool], filling: Filling
) -> tuple[bytes, int]:
    """An object file, and the bytes of workspace that it needs. The program is used up."""
    write = module.problems_in_lanes if filling == "problems" else module.problems_in_turn
    text, workspace = write(program, batched, processor.width, processor.has("avx512f"))
    return target.machine_code(text, processor), workspace
