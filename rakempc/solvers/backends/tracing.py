"""A traced function, in one form for every supported version of JAX."""

import gc
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax.core import ShapedArray
from jax.extend.core import Literal
from jax.interpreters import ad

PyTree = Any


@dataclass(frozen=True, eq=False)
class Body:
    """A function of flat arguments, of which the first are the values that it closed over."""

    jaxpr: Any
    captured: int

    @property
    def inputs(self) -> list[Any]:
        return [*self.jaxpr.constvars, *self.jaxpr.invars]

    @property
    def results(self) -> list[ShapedArray]:
        return [ShapedArray(v.aval.shape, v.aval.dtype) for v in self.jaxpr.outvars]

    def __call__(self, *arguments: Any) -> list[Any]:
        count = len(self.jaxpr.constvars)
        return jax.core.eval_jaxpr(self.jaxpr, arguments[:count], *arguments[count:])


def default_platform() -> str:
    """Where arrays go by default. Unlike `jax.default_backend` it obeys `jax.default_device`."""
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    return getattr(chosen, "platform", chosen) or jax.default_backend()


def opened(jaxpr: Any) -> tuple[Body, list[Any]]:
    """A primitive's inner program, and the constants that it holds."""
    constants = list(getattr(jaxpr, "consts", ()))
    # They may be tracers, which must not stay behind in the program.
    bare = (
        jaxpr.with_consts(()) if hasattr(jaxpr, "with_consts") else getattr(jaxpr, "jaxpr", jaxpr)
    )
    return Body(bare, len(constants)), constants


@contextmanager
def collector_paused() -> Iterator[None]:
    """Compiling makes many small objects that all stay alive, so looking for garbage is in vain."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


@collector_paused()
def trace(function: Callable[..., PyTree], *like: PyTree) -> tuple[Body, list[Any], PyTree]:
    """The function, the values that it closed over, and the shapes of its result."""
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*like)
    return *opened(closed), shapes


def interpret(
    body: Body,
    arguments: Sequence[Any],
    apply: Callable[[Any, list[Any]], list[Any]],
    constant: Callable[[Any], Any] = lambda value: value,
) -> list[Any]:
    """Run a function with `apply(equation, operands)` in the place of each primitive."""
    values = dict(zip(body.inputs, arguments, strict=True))

    def read(variable: Any) -> Any:
        return constant(variable.val) if type(variable) is Literal else values[variable]

    for equation in body.jaxpr.eqns:
        results = apply(equation, list(map(read, equation.invars)))
        values.update(zip(equation.outvars, results, strict=True))
    return list(map(read, body.jaxpr.outvars))


def bind_again(equation: Any, operands: Sequence[Any]) -> list[Any]:
    primitive = equation.primitive
    with equation.ctx.manager:
        results = primitive.bind(*operands, **primitive.get_bind_params(equation.params))
    return list(results) if primitive.multiple_results else [results]


def type_of(arrays: PyTree, skip: int = 0) -> PyTree:
    """Shapes and dtypes, without the first `skip` axes."""
    return jax.tree.map(
        lambda a: jax.ShapeDtypeStruct(jnp.shape(a)[skip:], jnp.result_type(a)), arrays
    )


def split(values: Sequence[Any], *counts: int) -> list[list[Any]]:
    """Consecutive groups of the given sizes, and then the rest."""
    groups, start = [], 0
    for count in counts:
        groups.append(list(values[start : start + count]))
        start += count
    return [*groups, list(values[start:])]


def eager(primitive: Any) -> Callable[..., Any]:
    """How a primitive runs outside of jit: compiled all the same."""

    def run(*operands: Any, **params: Any) -> Any:
        with jax.disable_jit(False):
            return jax.jit(partial(primitive.bind, **params))(*operands)

    return run


def derive_jvp(function: Callable[..., list[Any]]) -> Callable[..., Any]:
    """A primitive's derivative, from a function that does the same in plain JAX."""

    def jvp(operands: Sequence[Any], tangents: Sequence[Any], **params: Any) -> Any:
        moving = [k for k, tangent in enumerate(tangents) if type(tangent) is not ad.Zero]

        def of_moving(*values: Any) -> list[Any]:
            given = dict(enumerate(operands)) | dict(zip(moving, values, strict=True))
            return function(*given.values(), **params)

        return jax.jvp(of_moving, [operands[k] for k in moving], [tangents[k] for k in moving])

    return jvp


def scan_operands(params: Any, operands: Sequence[Any]) -> list[list[Any]]:
    """A scan's constants, its first state, and what it scans over."""
    if "num_consts" in params:
        return split(operands, params["num_consts"], params["num_carry"])
    return split(operands, *(len(list(group)) for group in params["ft_in"].unpack()[:2]))
