"""A function from our compiler as a JAX primitive, which works under jit and vmap."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import ShapedArray, Tracer
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from rakempc.solvers.backends.compiler.survey import survey
from rakempc.solvers.backends.compiler.translate.arrays import Array
from rakempc.solvers.backends.compiler.translate.translator import Translator, rule
from rakempc.solvers.backends.cpu import target
from rakempc.solvers.backends.cpu.kernel import Filling, kernel_for
from rakempc.solvers.backends.cuda import kernel as cuda
from rakempc.solvers.backends.tracing import Body, PyTree, derive_jvp, eager, trace


@dataclass(frozen=True, eq=False)
class Source:
    """`constants` are what the function closed over, by their place in `body.inputs`."""

    body: Body
    constants: dict[int, Any]
    filling: Filling
    backend: str = "native"
    # Whether to refuse a platform that the back end does not serve. Else it gets native code if it
    # is a CPU, and XLA's program if not.
    required: bool = False

    def arguments(self, operands: Sequence[Any], constant: Callable[[Any], Any]) -> list[Any]:
        given = iter(operands)
        return [
            constant(self.constants[k]) if k in self.constants else next(given)
            for k in range(len(self.body.inputs))
        ]


class Traced:
    """A function at the given arguments, traced once for whichever back end then runs it."""

    def __init__(
        self, function: Callable[..., PyTree], *arguments: PyTree, filling: Filling = "auto"
    ) -> None:
        body, captured, shapes = trace(function, *arguments)
        constants = {k: value for k, value in enumerate(captured) if not isinstance(value, Tracer)}
        self.source, self.structure = Source(body, constants, filling), jax.tree.structure(shapes)
        self.operands = [
            *(v for v in captured if isinstance(v, Tracer)),
            *jax.tree.leaves(arguments),
        ]
        self.digest, self.obstacle = survey(body, constants)
        self.arrays = len(self.operands) + len(body.results)

    def natively(self, required: bool = False) -> PyTree:
        return self.compiled("native", required)

    def compiled(self, backend: str, required: bool = False) -> PyTree:
        source = replace(self.source, backend=backend, required=required)
        batched = (False,) * len(self.operands)
        results = _call.bind(
            *self.operands, source=source, digest=self.digest, batched=batched, size=None
        )
        return jax.tree.unflatten(self.structure, results)

    def on_xla(self) -> PyTree:
        return jax.tree.unflatten(self.structure, _portable(*self.operands, source=self.source))


# With a `size`, the results and the `batched` operands have a leading axis of that length.
_call = Primitive("native_call")
_call.multiple_results = True


def _portable(
    *operands: Any, source: Source, batched: Sequence[bool] = (), size: int | None = None, **_: Any
) -> list[Any]:
    def single(*operands: Any) -> list[Any]:
        return source.body(*source.arguments(operands, lambda value: value))

    if size is None:
        return single(*operands)
    return jax.vmap(single, tuple(0 if b else None for b in batched), axis_size=size)(*operands)


def _on_the_cpu(
    *operands: Any, source: Source, digest: str, batched: Sequence[bool], size: int | None
) -> list[Any]:
    room = 1 if size is None else size
    few = source.filling == "auto" and 2 * room <= target.host().width
    filling = "nodes" if few else source.filling
    kernel = kernel_for(digest, lambda: (source.body, source.constants), batched, filling)
    results = kernel(np.int32(room), room, operands)
    return [result[0] for result in results] if size is None else results


def _as_one_kernel(
    *operands: Any, source: Source, digest: str, batched: Sequence[bool], size: int | None
) -> list[Any]:
    emulated = source.backend == "cuda-emulated"
    kernel = cuda.kernel_for(digest, lambda: (source.body, source.constants), batched, emulated)
    results = kernel(1 if size is None else size, operands)
    return [result[0] for result in results] if size is None else results


def _elsewhere(*operands: Any, source: Source, **params: Any) -> list[Any]:
    if source.required:
        home = "NVIDIA card" if source.backend == "cuda" else "CPU"
        others = "'cuda-emulated', " * (source.backend == "cuda")
        raise ValueError(
            f"{source.backend} code runs on this process's {home}, so it cannot be exported or put "
            f"on another device. Use backend={others}'auto' or 'xla'"
        )
    return _portable(*operands, source=source, **params)


def _lower(platform: str, context: Any, *operands: Any, source: Source, **params: Any) -> Any:
    function: Callable[..., Any] = _elsewhere
    # Our code lives in this process, so a program that is to leave it gets XLA's.
    if not context.module_context.lowering_parameters.for_export:
        if (platform, source.backend) in (("cuda", "cuda"), ("cpu", "cuda-emulated")):
            function = _as_one_kernel
        elif platform == "cpu" and (source.backend == "native" or not source.required):
            function = _on_the_cpu
    return mlir.lower_fun(function)(context, *operands, source=source, **params)


def _shapes(*_: Any, source: Source, size: int | None, **__: Any) -> list[ShapedArray]:
    batch = () if size is None else (size,)
    return [ShapedArray((*batch, *aval.shape), aval.dtype) for aval in source.body.results]


def _batch(
    operands: Sequence[Any],
    axes: Sequence[int | None],
    *,
    batched: Sequence[bool],
    size: int | None,
    **params: Any,
) -> tuple[list[Any], list[int]]:
    """Nested batches become one."""
    outer = next(a.shape[axis] for a, axis in zip(operands, axes, strict=True) if axis is not None)
    sizes = (outer,) if size is None else (outer, size)

    def flattened(array: Any, axis: int | None, inner: bool) -> Any:
        if axis is None and not inner:
            return array
        array = array[None] if axis is None else jnp.moveaxis(array, axis, 0)
        array = array if inner or size is None else array[:, None]
        shape = array.shape[len(sizes) :]
        return jnp.broadcast_to(array, (*sizes, *shape)).reshape(math.prod(sizes), *shape)

    flat = list(map(flattened, operands, axes, batched))
    batched = tuple(axis is not None or inner for axis, inner in zip(axes, batched, strict=True))
    results = _call.bind(*flat, batched=batched, size=math.prod(sizes), **params)
    return [result.reshape(*sizes, *result.shape[1:]) for result in results], [0] * len(results)


@rule("native_call")
def _inline(translator: Translator, equation: Any, *operands: Array) -> list[Array]:
    """One such function inside another, such as a solver inside a controller."""
    params = equation.params
    if params["size"] is not None:
        like = [jax.ShapeDtypeStruct(v.aval.shape, v.aval.dtype) for v in equation.invars]
        one_by_one = partial(_one_by_one, **params)
        return translator.call(jax.make_jaxpr(one_by_one)(*like), operands)
    source = params["source"]
    return translator.run(source.body, source.arguments(operands, translator.constant))


def _one_by_one(
    *operands: Any, source: Source, batched: Sequence[bool], size: int, **_: Any
) -> Any:
    def member(k: Any) -> list[Any]:
        return _portable(
            *(a[k] if b else a for a, b in zip(operands, batched, strict=True)), source=source
        )

    return jax.lax.map(member, jnp.arange(size))


_call.def_impl(eager(_call))
_call.def_abstract_eval(_shapes)
mlir.register_lowering(_call, mlir.lower_fun(_elsewhere))
for _platform in ("cpu", "cuda"):
    mlir.register_lowering(_call, partial(_lower, _platform), platform=_platform)
batching.primitive_batchers[_call] = _batch
ad.primitive_jvps[_call] = derive_jvp(_portable)
