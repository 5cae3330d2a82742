"""Whether our compiler works in this process: its llvmlite, its processor, and its jaxlib."""

from concurrent.futures import ThreadPoolExecutor
from functools import cache

import jax
import numpy as np


@cache
def obstacle() -> str | None:
    """Found by building and running a tiny program, since a version number promises neither."""
    try:
        from rakempc.solvers.backends.cpu import target  # LLVM takes a while to load
    except Exception as error:
        return f"llvmlite cannot be loaded ({type(error).__name__}: {error})"
    with ThreadPoolExecutor(1) as thread:  # on which the caller's trace is not in force
        try:
            return target.host().obstacle or thread.submit(_trial).result()
        except target.BadTarget:
            raise
        except Exception as error:
            cause = f"{type(error).__name__}: {error}".strip().splitlines()[0]
            return f"a trial program failed with this llvmlite and jaxlib ({cause})"


def _trial() -> str | None:
    from rakempc.solvers.backends.cpu.kernel import built
    from rakempc.solvers.backends.tracing import trace

    given = np.arange(40, dtype=np.float32)
    # A jaxlib that has not started yet would accept any handler, and then fail to start.
    with jax.default_device(jax.devices("cpu")[0]):
        kernel = built(trace(lambda x: (x * x).sum(), given)[0])
        (found,) = jax.jit(lambda x: kernel(np.int32(1), 1, [x]))(given)
    return None if np.asarray(found) == given @ given else "a trial program gave a wrong answer"
