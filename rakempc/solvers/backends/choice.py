"""Which back end runs a function."""

import warnings
from collections.abc import Callable

from rakempc.solvers.backends.tracing import PyTree, default_platform

BACKENDS = ("auto", "native", "xla")


def require_backend(backend: str) -> None:
    if backend not in BACKENDS:
        raise ValueError(f"backend must be 'auto', 'native' or 'xla', not {backend!r}")


class Choice:
    """Runs functions on the back end that was asked for, and remembers which one that came to."""

    def __init__(self, backend: str) -> None:
        require_backend(backend)
        self.asked = self.used = backend
        self._said: set[str] = set()

    def run(self, function: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
        """With `auto`, a program that is lowered for an accelerator is XLA's."""
        if self.asked == "xla":
            return function(*arguments)
        from rakempc.solvers.backends.native.call import Traced  # LLVM takes a while to load

        traced = Traced(function, *arguments)
        if self.is_native(traced.obstacle):
            return traced.natively(required=self.asked == "native")
        return traced.on_xla()

    def is_native(self, obstacle: str | None) -> bool:
        """Whether to go on natively, given what stands in the way. If not, the user hears why."""
        on_cpu = default_platform() == "cpu"
        reason = f"the native back end is of no use here: {obstacle}"
        if obstacle and self.asked == "native":
            raise ValueError(f"{reason}. Use backend='auto' or 'xla'")
        if obstacle and on_cpu and reason not in self._said:
            self._said.add(reason)
            warnings.warn(f"{reason}. Running on XLA, which is slower", stacklevel=1)
        self.used = "native" if on_cpu and not obstacle else "xla"
        return not obstacle
