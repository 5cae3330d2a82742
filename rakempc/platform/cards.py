"""Whether JAX can use this machine's GPU, why not, and how a driver stays off it."""

import importlib.util
import logging
import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from logging.handlers import BufferingHandler
from typing import Any

from rakempc.platform.errors import Refusal

CUDA_ADVICE = (
    'install the `cuda` extra (pip install ".[cuda]") for an NVIDIA driver with CUDA 12, '
    "or `cuda13` for CUDA 13"
)


class UnusableGpu(Refusal):
    """Ray counts any card, but JAX needs an NVIDIA one that works, and its CUDA plugin."""

    node = ""  # Ray's name for the one that has the card


def has_cuda_plugin() -> bool:
    return any(importlib.util.find_spec(f"jax_cuda{version}_plugin") for version in (12, 13))


def other_maker() -> str | None:
    """Who made the GPU that Ray counts here, unless it is NVIDIA."""
    from ray._private.accelerators import get_accelerator_manager_for_resource

    manager: Any = get_accelerator_manager_for_resource("GPU")
    maker = manager.__name__.removesuffix("GPUAcceleratorManager")
    return "Apple" if sys.platform == "darwin" else None if maker == "Nvidia" else maker


def why_no_gpu(cause: str | None) -> str:
    """For a JAX that found no GPU, and gave that `cause`."""
    if maker := other_maker():
        return f"it is {maker}'s, and rakempc runs only on NVIDIA's"
    if not has_cuda_plugin():
        return CUDA_ADVICE
    return cause or "CUDA finds no card"


def first_gpu() -> Any:
    """Starts JAX. It only logs why its CUDA plugin failed, so the log is read for the cause."""
    import jax

    log, records = logging.getLogger("jax._src.xla_bridge"), BufferingHandler(sys.maxsize)
    log.addHandler(records)
    causes = []
    try:
        if (device := jax.devices()[0]).platform != "cpu":
            jax.device_put(0.0).block_until_ready()  # a card that is full or broken fails here
            return device
    except (RuntimeError, AssertionError) as error:
        causes.append(str(error))
    finally:
        log.removeHandler(records)
    causes[:0] = [str(record.exc_info[1]) for record in records.buffer if record.exc_info]
    cause = " ".join(causes[0].split()) if causes else None
    raise UnusableGpu(f"JAX cannot use the GPU of {os.uname().nodename}: {why_no_gpu(cause)}")


def keep_off_the_gpu() -> None:
    """As `off_the_gpu`, for the rest of the process."""
    import jax
    from jax._src.xla_bridge import backends_are_initialized

    if not backends_are_initialized():
        jax.config.update("jax_platforms", "cpu")


@contextmanager
def off_the_gpu() -> Iterator[None]:
    """For a driver, which tries a user's parts but must leave the cards to the actors. Afterwards
    the caller's JAX may start on a card as it would have."""
    import jax
    from jax._src.xla_bridge import backends_are_initialized
    from jax.extend.backend import clear_backends

    if backends_are_initialized():
        if jax.default_backend() == "cpu":
            yield
            return
        warnings.warn(
            "JAX has already started on the GPU in this process, and may hold 75% of the memory "
            "that the actors need. Start the run first, or set XLA_PYTHON_CLIENT_PREALLOCATE=false",
            stacklevel=1,
        )
        with jax.default_device("cpu"):
            yield
        return
    before = jax.config.jax_platforms  # type: ignore[attr-defined]
    jax.config.update("jax_platforms", "cpu")
    try:
        yield
    finally:
        jax.config.update("jax_platforms", before)
        if before != "cpu" and has_cuda_plugin():
            clear_backends()
