"""Which back end runs a function."""

import warnings
from collections.abc import Callable

from rakempc.solvers.backends import toolchain
from rakempc.solvers.backends.tracing import PyTree, default_platform

KERNELS = ("cuda", "cuda-emulated")
BACKENDS = ("auto", "native", "xla", *KERNELS)
ON_A_CARD = "cuda"  # what `auto` tries there

_said_of_the_toolchain = set[str]()  # which is the same for every function


def first_choice(backend: str) -> str:
    """The back end that runs on the default device, if nothing stands in its way."""
    own = {"cpu": "native", "gpu": ON_A_CARD, "cuda": ON_A_CARD}.get(default_platform(), "xla")
    return own if backend == "auto" else backend


def require_backend(backend: str) -> None:
    if backend not in BACKENDS:
        raise ValueError(f"backend must be one of {', '.join(BACKENDS)}, not {backend!r}")


class Choice:
    """Runs functions on the back end that was asked for, and remembers which one that came to."""

    def __init__(self, backend: str) -> None:
        require_backend(backend)
        self.asked = self.used = backend
        self._said: set[str] = set()

    def run(self, function: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
        if self.asked == "xla":
            return function(*arguments)
        if obstacle := toolchain.obstacle():
            self.settle(obstacle)
            return function(*arguments)
        from rakempc.solvers.backends.call import Traced  # LLVM takes a while to load

        traced = Traced(function, *arguments)
        if self.settle(traced.obstacle, traced.arrays) != "xla":
            return traced.compiled(self.used, required=self.asked != "auto")
        # The caller may yet put it on a CPU.
        return traced.on_xla() if traced.obstacle else traced.compiled("native")

    def settle(self, obstacle: str | None, arrays: int = 0) -> str:
        """The back end for a function with that many inputs and outputs, given what stands in the
        way of translating it. If `auto` must take XLA, the user hears why."""
        if (wanted := first_choice(self.asked)) in KERNELS and not obstacle:
            from rakempc.solvers.backends import card_trial
            from rakempc.solvers.backends.cuda import kernel

            obstacle = kernel.obstacle(arrays, emulated=wanted != "cuda")
            if self.asked == "auto":
                obstacle = obstacle or card_trial.disagreement(wanted)
        self.used = wanted
        if obstacle and wanted != "xla":
            self.give_up(obstacle)
        return self.used

    def give_up(self, obstacle: str) -> None:
        """Go on with XLA, unless another back end was asked for."""
        reason = f"the {self.used} back end is of no use here: {obstacle}"
        if self.asked != "auto":
            raise ValueError(f"{reason}. Use backend='auto' or 'xla'")
        said = _said_of_the_toolchain if obstacle == toolchain.obstacle() else self._said
        if reason not in said:
            said.add(reason)
            warnings.warn(f"{reason}. Running on XLA, which is slower", stacklevel=1)
        self.used = "xla"
