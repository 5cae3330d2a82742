"""A card on a CPU: the kernel's own text, run by threads that take turns.

A thread runs until it reaches a barrier, so the first in the order is as far ahead of the last as
the barriers allow. A missing barrier then changes the answer in one order or its reverse. All
memory starts as NaN, and every index is checked.
"""

import ctypes
import itertools
import mmap
import threading
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from rakempc.solvers.backends.compiler.codegen.memory import round_up
from rakempc.solvers.backends.cpu import target
from rakempc.solvers.backends.cuda.function import Counted
from rakempc.solvers.backends.cuda.module import Grid, Module, Needs, parameters_of, template

_NAN = 0xFF  # in every byte
_STACK = 1 << 20  # bytes, of which only the pages in use are ever mapped
_RUNNING, _ENDED = 0, -1  # any other state is the place of a barrier
_JUMP = ("jump", "i8", 64)
# As in drivers/emulator.ll.
_THREAD = np.dtype(
    [
        *((n, "i4") for n in ("state", "started", "index", "block")),
        ("stack", "u8"),
        ("shared", "u8"),
        _JUMP,
    ]
)
_LAUNCH = np.dtype(
    [
        ("given", "u8"),
        ("thread", "u8"),
        ("blocks", "i4"),
        ("fault", "i4", 3),
        ("counts", "i8", 8),
        _JUMP,
    ]
)


class KernelFault(RuntimeError):
    """On a card it would hang, or touch memory that is not its own."""


@dataclass
class Emulation:
    """How launches are run, and what they have done."""

    order: str | int = 0  # of threads and of blocks: "forward", "backward", or a shuffle's seed
    resident: int = 3  # blocks that the card holds at once
    lead: int = 50  # barriers that a block may pass before the next has its turn
    counts: Counter[str] = field(default_factory=Counter)

    def in_order(self, count: int) -> np.ndarray:
        if isinstance(self.order, int):
            return np.random.default_rng(self.order).permutation(count)
        return np.arange(count)[:: {"forward": 1, "backward": -1}[self.order]]


_emulations = [Emulation()]


@contextmanager
def emulating(**choices: Any) -> Iterator[Counter[str]]:
    """Launches that run inside obey the choices of an Emulation, and add to the counts."""
    _emulations.append(Emulation(**choices))
    try:
        yield _emulations[-1].counts
    finally:
        _emulations.pop()


def machine_code(module: Module) -> bytes:
    parameters = parameters_of(module.needs)
    unpack = "\n".join(
        f"%at{k} = getelementptr ptr, ptr %given, i64 {k}\n%to{k} = load ptr, ptr %at{k}\n"
        f"{name} = load {kind}, ptr %to{k}"
        for k, (kind, name) in enumerate(map(str.split, parameters))
    )
    hooks = template(
        "emulator", threads=module.needs.threads, unpack=unpack, parameters=", ".join(parameters)
    )
    return target.machine_code(module.text + hooks, target.host())


class Emulator:
    def __init__(self, code: bytes, needs: Needs) -> None:
        kind = ctypes.CFUNCTYPE(ctypes.c_int32, ctypes.c_void_p, ctypes.c_void_p, ctypes.c_int32)
        self.turn, self.needs = kind(target.load(code)), needs
        self.lock = threading.Lock()  # the code keeps its launch in a global

    def __call__(self, _: Any, problems: int, workspace: Any, buffers: Sequence[Any]) -> None:
        grid, memory = self.needs.grid(problems, _emulations[-1].resident), np.asarray(workspace)
        memory[: self.needs.workspace(grid.teams)] = _NAN
        memory[: grid.counter_bytes] = 0
        pointers = [np.asarray(buffer).ctypes.data for buffer in (workspace, *buffers)]
        values = [ctypes.c_int32(problems), ctypes.c_int32(grid.team_blocks)]
        given = [*values, *map(ctypes.c_void_p, pointers)]
        addresses = np.array(list(map(ctypes.addressof, given)), np.uint64)
        self.launch(grid, addresses.ctypes.data)

    def launch(self, grid: Grid, parameters: int) -> None:
        """`parameters` is the address of their addresses, as CUDA takes them."""
        needs, emulation = self.needs, _emulations[-1]
        shared = np.full((grid.blocks, needs.shared), _NAN, np.uint8)
        # An odd number of cache lines apart, or all stacks would compete for the same few.
        stack, count = round_up(_STACK + needs.own, 128) + 64, grid.blocks * needs.threads
        stacks = np.frombuffer(mmap.mmap(-1, count * stack), np.uint8)
        threads = np.zeros((grid.blocks, needs.threads), _THREAD)
        threads["index"] = emulation.in_order(needs.threads)
        threads["block"] = emulation.in_order(grid.blocks)[:, None]
        ends = stacks.ctypes.data + stack * np.arange(1, count + 1)
        threads["stack"] = ends.reshape(threads.shape) - 64
        threads["shared"] = shared.ctypes.data + needs.shared * np.arange(grid.blocks)[:, None]
        launch = np.zeros((), _LAUNCH)
        launch["given"], launch["blocks"] = parameters, grid.blocks
        with self.lock:
            self._run(launch, threads, emulation.lead)
        emulation.counts["launches"] += 1
        emulation.counts.update({c.name.lower(): int(launch["counts"][c]) for c in Counted})

    def _run(self, launch: np.ndarray, threads: np.ndarray, lead: int) -> None:
        idle_turns = 0
        for block in itertools.cycle(threads):
            passed = self.turn(launch.ctypes.data, block.ctypes.data, lead)
            has_faulted, index, size = launch["fault"]
            if has_faulted:
                raise KernelFault(f"the index {index} is out of range for an axis of {size}")
            states = block["state"]
            if (states != _RUNNING).all() and (states != states[0]).any():
                raise KernelFault(f"one block's threads wait in different places: {set(states)}")
            if (threads["state"] == _ENDED).all():
                return
            # A block's arrival may free the others without its passing a barrier itself.
            idle_turns = 0 if passed else idle_turns + 1
            if idle_turns > 3 * len(threads):
                raise KernelFault("blocks wait for each other for ever")
