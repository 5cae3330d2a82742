"""Loads PTX and launches it, through NVIDIA's bindings, on the stream that XLA hands over."""

import ctypes
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

from rakempc.solvers.backends.compiler import cache
from rakempc.solvers.backends.cuda.module import Needs

_LOG_BYTES = 4096


class CudaError(RuntimeError):
    pass


class _Loaded(NamedTuple):
    function: Any
    resident: int  # blocks that the card holds at once


class Card:
    """One kernel, on whichever cards it is launched."""

    def __init__(self, ptx: bytes, needs: Needs) -> None:
        self.ptx, self.needs = ptx, needs
        self.loaded: dict[int, _Loaded] = {}  # by context
        self.lock = threading.Lock()

    def __call__(
        self, execution: Any, problems: int, workspace: Any, buffers: Sequence[Any]
    ) -> None:
        """Two operations on the stream, and no wait."""
        stream = _driver().CUstream(execution.stream)
        pointers = [b.__cuda_array_interface__["data"][0] for b in (workspace, *buffers)]
        with _context_of(stream) as context:
            with self.lock:
                if context not in self.loaded:
                    self.loaded[context] = self._load()
            function, resident = self.loaded[context]
            grid = self.needs.grid(problems, resident)
            values = problems, grid.team_blocks, *pointers
            types = ctypes.c_int32, ctypes.c_int32, *[ctypes.c_void_p] * len(pointers)
            shape = grid.blocks, 1, 1, self.needs.threads, 1, 1
            _call("cuMemsetD8Async", pointers[0], 0, grid.counter_bytes, stream)
            if grid.team_blocks > 1:  # this launch promises that all blocks run at once
                _call("cuLaunchCooperativeKernel", function, *shape, 0, stream, (values, types))
            else:
                _call("cuLaunchKernel", function, *shape, 0, stream, (values, types), 0)

    def _load(self) -> _Loaded:
        device, attributes = _call("cuCtxGetDevice"), _driver().CUdevice_attribute
        major, minor, processors = (
            _call("cuDeviceGetAttribute", getattr(attributes, f"CU_DEVICE_ATTRIBUTE_{n}"), device)
            for n in (
                "COMPUTE_CAPABILITY_MAJOR",
                "COMPUTE_CAPABILITY_MINOR",
                "MULTIPROCESSOR_COUNT",
            )
        )
        key = cache.key_of(self.ptx, major, minor, _call("cuDriverGetVersion"))
        _, binary = cache.remembered(key, lambda: ({}, _assembled(self.ptx)))
        function = _call("cuModuleGetFunction", _call("cuModuleLoadData", binary), b"kernel")
        each = _call("cuOccupancyMaxActiveBlocksPerMultiprocessor", function, self.needs.threads, 0)
        if not each:
            raise CudaError("the card has no room for one block of the kernel")
        return _Loaded(function, each * processors)


def _assembled(ptx: bytes) -> bytes:
    """Machine code for the current card. The driver has its own ptxas."""
    driver, log = _driver(), bytearray(_LOG_BYTES)
    options = [
        driver.CUjit_option.CU_JIT_ERROR_LOG_BUFFER,
        driver.CUjit_option.CU_JIT_ERROR_LOG_BUFFER_SIZE_BYTES,
    ]
    linker, text = _call("cuLinkCreate", len(options), options, [log, len(log)]), ptx + b"\0"
    try:
        kind = driver.CUjitInputType.CU_JIT_INPUT_PTX
        _call("cuLinkAddData", linker, kind, text, len(text), b"rakempc", 0, [], [])
        return ctypes.string_at(*_call("cuLinkComplete", linker))
    except CudaError as error:
        told = log.partition(b"\0")[0].decode(errors="replace")
        raise CudaError(f"{error}: {told}") from None
    finally:
        _call("cuLinkDestroy", linker)


@contextmanager
def _context_of(stream: Any) -> Iterator[int]:
    """XLA may call from a thread on which no context is current, or another card's."""
    context = _call("cuStreamGetCtx", stream)
    _call("cuCtxPushCurrent", context)
    try:
        yield int(context)
    finally:
        _call("cuCtxPopCurrent")


def _call(name: str, *arguments: Any) -> Any:
    """What the function returns beside its status."""
    status, *results = getattr(_driver(), name)(*arguments)
    if status:
        raise CudaError(f"{name} failed with {status.name}")
    return results[0] if len(results) == 1 else results


def _driver() -> Any:
    from cuda.bindings import driver

    return driver
