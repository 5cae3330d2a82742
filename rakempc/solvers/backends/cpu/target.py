"""The processor to compile for, and LLVM's part: from text to machine code, and into memory."""

import ctypes
import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from typing import Any

import llvmlite.binding as llvm

from rakempc.solvers.backends.compiler import assembly
from rakempc.solvers.backends.cpu import workspace

# For testing, and for machines on which wide vectors lower the clock.
_FORCED = "RAKEMPC_NATIVE_TARGET"
# These passes and the scheduler take over a third of LLVM's time. Our own optimizer has done most
# of their work, so they gain our code no more than 3%.
_SKIPPED_PASSES = "lsr cgp machine-sink machine-cse machine-licm postra-machine-licm post-ra"
_libraries: list[Any] = []


class BadTarget(ValueError):
    pass


@dataclass(frozen=True)
class Target:
    triple: str
    cpu: str
    features: str

    def has(self, feature: str) -> bool:
        return f"+{feature}" in self.features.split(",")

    @property
    def width(self) -> int:
        """Lanes of float64. NEON has two, and enough registers to work on pairs of vectors."""
        return 8 if self.has("avx512dq") else 4

    @property
    def obstacle(self) -> str | None:
        """Why code for this processor would be wrong or slow."""
        is_arm = self.triple.startswith(("aarch64", "arm64"))
        if "windows" in self.triple or not (is_arm or self.triple.startswith("x86_64")):
            return f"it does not support {self.triple}"
        return None if is_arm or self.has("fma") else "this processor has no fused multiply-add"


AARCH64 = Target("aarch64-unknown-linux-gnu", "generic", "+neon")


def host() -> Target:
    return _host(os.environ.get(_FORCED, ""))


@cache
def _host(forced: str) -> Target:
    try:
        features = llvm.get_host_cpu_features().flatten()
    except RuntimeError:  # some systems do not say, and the processor's name then decides
        features = ""
    found = Target(llvm.get_process_triple(), llvm.get_host_cpu_name(), features)
    if not forced:
        return found
    if forced != "avx2" or not (found.has("avx2") and found.has("fma")):
        raise BadTarget(f"{_FORCED} may only be avx2, on a processor that has it, not {forced!r}")
    return Target(found.triple, "x86-64-v3", "+avx2,+fma")


def machine_code(text: str, target: Target) -> bytes:
    """An object file."""
    assembly.initialize()
    machine = llvm.Target.from_triple(target.triple).create_target_machine(
        target.cpu, target.features, opt=2, reloc="pic", codemodel="small"
    )
    with assembly.prepared(text, machine) as module, _passes_skipped():
        return machine.emit_object(module)


def load(code: bytes) -> int:
    """The address of the object file's handler, which stays loaded for the life of the process."""
    with assembly.lock:
        builder = llvm.JITLibraryBuilder().add_object_img(code).add_current_process()
        builder.import_symbol("rakempc_spare", ctypes.addressof(workspace.spare))
        library = builder.export_symbol("handler").link(_linker(), f"library{len(_libraries)}")
        _libraries.append(library)
        return library["handler"]


@contextmanager
def _passes_skipped() -> Iterator[None]:
    """The switches are the whole process's, and Numba may share them."""

    def switch(value: int) -> None:
        for name in _SKIPPED_PASSES.split():
            llvm.set_option("rakempc", f"--disable-{name}={value}")
        llvm.set_option("rakempc", f"--enable-misched={1 - value}")

    with assembly.lock:
        switch(1)
        try:
            yield
        finally:
            switch(0)


@cache
def _linker() -> Any:
    assembly.initialize()
    return llvm.create_lljit_compiler(use_jit_link=True)
