"""Process-wide JAX settings."""

import os

import jax

_EXTRA_OPTIONS = "--xla_backend_extra_options="
_CPU_OPTIONS = {
    # Loops that touch fewer bytes per pass than this become one kernel instead of many small ones.
    "xla_cpu_small_while_loop_byte_threshold": "100000000",
    # The older code generator compiles our many small kernels sooner, and they run as fast.
    "xla_cpu_disable_new_fusion_emitters": "1",
}


def configure() -> None:
    """Turn on float64 and whole-loop CPU kernels. Call it before the first JAX array exists.

    The user's own `XLA_FLAGS` are kept. A late call still gives right answers, only slower.
    """
    jax.config.update("jax_enable_x64", True)
    os.environ["XLA_FLAGS"] = with_cpu_options(os.environ.get("XLA_FLAGS", ""))


def with_cpu_options(flags: str) -> str:
    """Add our options to `flags`, joining any of the user's: XLA reads only the last such flag."""
    missing = ",".join(f"{key}={value}" for key, value in _CPU_OPTIONS.items() if key not in flags)
    if not missing:
        return flags
    head, found, tail = flags.rpartition(_EXTRA_OPTIONS)
    ours = _EXTRA_OPTIONS + missing
    return f"{head}{ours},{tail}" if found else f"{flags} {ours}".strip()
