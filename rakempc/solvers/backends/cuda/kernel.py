"""A traced function as one kernel, which XLA launches between its own."""

import functools
import importlib.util
import threading
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.experimental.buffer_callback import buffer_callback

from rakempc.solvers.backends.compiler import cache
from rakempc.solvers.backends.compiler.optimize import optimize
from rakempc.solvers.backends.compiler.translate import translate
from rakempc.solvers.backends.cpu import target
from rakempc.solvers.backends.cuda import emulator, ptx
from rakempc.solvers.backends.cuda.card import Card
from rakempc.solvers.backends.cuda.module import Needs, write_kernel
from rakempc.solvers.backends.tracing import Body, collector_paused

_MOST_ARRAYS = 500  # a kernel's parameters may take 4 KiB

_launchers: dict[str, Callable[..., None]] = {}
_lock = threading.RLock()


@dataclass(frozen=True)
class Kernel:
    launch: Callable[..., None]
    code: bytes  # PTX, or the emulator's machine code
    needs: Needs
    from_cache: bool
    results: list[tuple[list[int], str]]  # shapes and dtypes, for one problem

    def __call__(self, problems: int, inputs: Sequence[Any]) -> list[Array]:
        """The inputs must have the shapes that the kernel was compiled for."""
        results = [jax.ShapeDtypeStruct((problems, *s), dtype) for s, dtype in self.results]
        if not problems:
            return [jnp.zeros(result.shape, result.dtype) for result in results]

        def launch(execution: Any, written: Sequence[Any], *given: Any) -> None:
            self.launch(execution, problems, written[0], [*given, *written[1:]])

        # As a result that nobody reads, the workspace comes from XLA's own pool of memory.
        workspace = jax.ShapeDtypeStruct((self.needs.workspace(problems),), np.uint8)
        return buffer_callback(launch, [workspace, *results])(*inputs)[1:]


def obstacle(arrays: int, emulated: bool) -> str | None:
    """Why a function with that many inputs and outputs could not be launched."""
    advice = "install the `cuda` or `cuda13` extra"
    if arrays > _MOST_ARRAYS:
        return f"it takes at most {_MOST_ARRAYS} arrays, and was given {arrays}"
    if emulated:
        return None
    if not all(map(importlib.util.find_spec, ("cuda", "cuda.bindings"))):
        return f"NVIDIA's cuda-bindings are missing: {advice}"
    return None if ptx.toolkit_file(ptx.LIBDEVICE) else f"NVIDIA's libdevice is missing: {advice}"


def kernel_for(
    content: object,
    source: Callable[[], tuple[Body, Mapping[int, Any]]],
    batched: Sequence[bool],
    emulated: bool,
) -> Kernel:
    """`content` names all that `source()` depends on, which is called only if nothing is cached."""
    traced = functools.cache(source)

    def build() -> cache.Entry:
        module = write_kernel(optimize(translate(*traced())), batched)
        results = [(list(map(int, a.shape)), a.dtype.name) for a in traced()[0].results]
        code = emulator.machine_code(module) if emulated else ptx.as_ptx(module)
        return {"needs": module.needs, "results": results}, code

    with _lock, collector_paused():
        key = cache.key_of(content, tuple(batched), "cuda", emulated and target.host())
        facts, code = cache.remembered(key, build)
        needs = Needs(*facts["needs"])
        if key not in _launchers:
            _launchers[key] = (emulator.Emulator if emulated else Card)(code, needs)
        from_cache = not traced.cache_info().currsize
        return Kernel(_launchers[key], code, needs, from_cache, facts["results"])
