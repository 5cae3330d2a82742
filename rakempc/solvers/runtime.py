"""Process-wide JAX settings."""

import os

import jax

_EXTRA_OPTIONS = "--xla_backend_extra_options="
# Loops that touch fewer bytes per pass than this become one CPU kernel instead of many small ones.
_WHOLE_LOOP_OPTION = "xla_cpu_small_while_loop_byte_threshold"
_WHOLE_LOOP_BYTES = 100_000_000


def configure() -> None:
    """Turn on float64 and whole-loop CPU kernels. Call it before the first JAX array exists.

    The user's own `XLA_FLAGS` are kept. A late call still gives right answers, only slower.
    """
    jax.config.update("jax_enable_x64", True)
    os.environ["XLA_FLAGS"] = with_whole_loop_kernels(os.environ.get("XLA_FLAGS", ""))


def with_whole_loop_kernels(flags: str) -> str:
    """Add the option to `flags`, joining any extra options: XLA reads only the last such flag."""
    if _WHOLE_LOOP_OPTION in flags:
        return flags
    ours = f"{_EXTRA_OPTIONS}{_WHOLE_LOOP_OPTION}={_WHOLE_LOOP_BYTES}"
    head, found, tail = flags.rpartition(_EXTRA_OPTIONS)
    return f"{head}{ours},{tail}" if found else f"{flags} {ours}".strip()
