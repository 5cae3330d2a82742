"""A function compiled ahead of time, for batches whose members come and go."""

import functools
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from rakempc.solvers.backends import toolchain
from rakempc.solvers.backends.choice import Choice
from rakempc.solvers.backends.tracing import Body, trace


class Batches(NamedTuple):
    # Takes the mask of the members that are wanted, and the arguments. Gives their results.
    run: Callable[..., list[np.ndarray]]
    backend: str
    from_cache: bool | None  # None where that is up to JAX's own cache


class Surveyed(NamedTuple):
    content: object  # names the function in the cache
    source: Callable[[], tuple[Body, dict[int, Any]]]  # traces it
    obstacle: str | None  # to our compiler


def compile_batches(
    function: Callable[..., Sequence[Any]],
    like: Sequence[jax.ShapeDtypeStruct],
    batched: Sequence[bool],
    backend: str,
    settings: object,
    package: Path | None,
) -> Batches:
    """Members take turns, with nodes in the lanes. That beats a member in each lane for a function
    that has as much work outside its main loop as a replan has.

    `settings` and `package` are as for `surveyed`.
    """
    if backend != "xla":
        content, source, obstacle = surveyed(function, like, settings, package)
        if Choice(backend).settle(obstacle) == "native":
            from rakempc.solvers.backends.cpu.kernel import kernel_for

            kernel = kernel_for(content, source, batched, "nodes")
            return Batches(_natively(kernel, like, batched), "native", kernel.from_cache)
    compiled = jax.jit(function).lower(*like).compile()

    def in_turn(wanted: np.ndarray, *arguments: Any) -> list[np.ndarray]:
        results = [
            compiled(*(a[k] if b else a for a, b in zip(arguments, batched, strict=True)))
            for k in np.flatnonzero(wanted)
        ]
        return [
            np.reshape([result[k] for result in results], (len(results), *out.shape))
            for k, out in enumerate(compiled.out_info)
        ]

    return Batches(in_turn, "xla", None)


def surveyed(
    function: Callable[..., Sequence[Any]],
    like: Sequence[jax.ShapeDtypeStruct],
    settings: object,
    package: Path | None,
) -> Surveyed:
    """The function must follow from the text of `settings` and the code in `package`. Machine code
    is then found in the cache without tracing it, which would take longer than loading.
    Without a `package` it may be anyone's, and is traced to see what it holds.
    """

    @functools.cache
    def source() -> tuple[Body, dict[int, Any]]:
        body, constants, _ = trace(function, *like)
        return body, dict(enumerate(constants))

    if obstacle := toolchain.obstacle():
        return Surveyed(None, source, obstacle)
    from rakempc.solvers.backends.compiler import cache
    from rakempc.solvers.backends.compiler.survey import survey

    if not package:
        digest, obstacle = survey(*source())
        return Surveyed(digest, source, obstacle)
    content = settings, function.__qualname__, like, cache.source_digest(package)
    # Even our own code may hold something unknown under a newer JAX.
    facts, _ = cache.remembered(
        cache.key_of(content, "obstacle"), lambda: ({"obstacle": survey(*source()).obstacle}, b"")
    )
    return Surveyed(content, source, facts["obstacle"])


def _natively(kernel: Any, like: Sequence[jax.ShapeDtypeStruct], batched: Sequence[bool]) -> Any:
    @jax.jit
    def call(count: Any, *arguments: Any) -> Any:
        room = len(arguments[batched.index(True)])
        # The machine code trusts these shapes.
        for array, expected, differs in zip(arguments, like, batched, strict=True):
            shape = (room,) * differs + expected.shape
            if (array.shape, array.dtype) != (shape, expected.dtype):
                raise ValueError(
                    f"expected {expected.dtype}{shape}, got {array.dtype}{array.shape}"
                )
        return kernel(count, room, arguments)

    def run(wanted: np.ndarray, *arguments: Any) -> list[np.ndarray]:
        count = np.int32(np.count_nonzero(wanted))
        if count < len(wanted):
            first = np.argsort(~wanted, kind="stable")
            arguments = tuple(a[first] if b else a for a, b in zip(arguments, batched, strict=True))
        return [np.asarray(result)[:count] for result in call(count, *arguments)]

    return run
