"""An accelerator's program on whatever device there is, so that it can be checked without one."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
from jax import export, lax
from jax.interpreters import mlir

from rakempc.solvers.backends.tracing import default_platform, type_of

# From 0.11, JAX lowers these for CUDA to an operation on which XLA's CPU compiler aborts.
_CUMULATIVE = tuple(
    (primitive, mlir.lower_fun(partial(lax.associative_scan, combine), multiple_results=False))
    for primitive, combine in (
        (lax.cumsum_p, lax.add),
        (lax.cumprod_p, lax.mul),
        (lax.cummax_p, lax.max),
        (lax.cummin_p, lax.min),
    )
)


def as_for_gpu(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function`, lowered for CUDA but run on the default device."""
    if default_platform() != "cpu":  # which gets that program anyway
        return jax.jit(function)

    @jax.jit
    def run(*arguments: Any) -> Any:
        any_device = [export.DisabledSafetyCheck.platform()]
        lower = export.export(
            jax.jit(function),
            platforms=["cuda"],
            disabled_checks=any_device,
            _override_lowering_rules=_CUMULATIVE,
        )
        return lower(*type_of(arguments)).call(*arguments)

    return run
