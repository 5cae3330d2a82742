"""An accelerator's program on whatever device there is, so that it can be checked without one."""

from collections.abc import Callable
from typing import Any

import jax
from jax import export

from rakempc.solvers.backends.tracing import type_of


def as_for_gpu(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function`, lowered for CUDA but run on the default device."""
    if jax.default_backend() != "cpu":  # which gets that program anyway
        return jax.jit(function)

    @jax.jit
    def run(*arguments: Any) -> Any:
        any_device = [export.DisabledSafetyCheck.platform()]
        lower = export.export(jax.jit(function), platforms=["cuda"], disabled_checks=any_device)
        return lower(*type_of(arguments)).call(*arguments)

    return run
