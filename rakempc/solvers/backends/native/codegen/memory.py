"""Where each buffer lies, in a workspace that buffers with separate lives share."""

from collections import Counter
from dataclasses import dataclass
from typing import Literal

from rakempc.solvers.backends.native import ir
from rakempc.solvers.backends.native.codegen.lanes import Lanes, Life
from rakempc.solvers.backends.native.ir import Buffer

ALIGNMENT = 64


@dataclass
class Placement:
    """With F fields and W lanes, cell (row, field) is element number

    plain:    row F + field
    private:  (row F + field) W + lane
    tiled:    (row div W) F W + field W + row mod W, so one field of W rows is one vector
    """

    layout: Literal["plain", "private", "tiled"]
    size: int  # in bytes
    offset: int | None = None  # in the workspace, if it is there


def place_buffers(lanes: Lanes) -> tuple[dict[Buffer, Placement], int]:
    """Every buffer but the registers, and the size of the workspace."""
    width, tiled = lanes.width, _better_tiled(lanes)
    placements = {}
    for buffer in lanes.lives:
        if buffer.storage == "register":
            continue
        row = buffer.fields * buffer.dtype.itemsize
        if buffer in lanes.private:
            placements[buffer] = Placement("private", buffer.rows * row * width)
        elif buffer in tiled and buffer.storage == "scratch":
            placements[buffer] = Placement("tiled", round_up(buffer.rows, width) * row)
        else:
            placements[buffer] = Placement("plain", buffer.rows * row)
        if placements[buffer].size // buffer.dtype.itemsize >= 2**31:
            raise ValueError("an array has more elements than 32-bit indices reach")
    inside = [b for b in placements if b.storage == "scratch" or b in lanes.private]
    return placements, _pack([(placements[b], lanes.lives[b]) for b in inside])


def _better_tiled(lanes: Lanes) -> set[Buffer]:
    """The buffers in which vectors run across the rows more often than along one."""
    votes: Counter[Buffer] = Counter()
    for loop, repeats in lanes.loops.items():
        for access in filter(None, map(ir.access_of, ir.walk(loop.body.statements))):
            buffer, row, field = access
            if row is loop.index and is_aligned(loop):
                votes[buffer] += repeats
            elif row not in lanes.strides and lanes.strides.get(field) == 1:
                votes[buffer] -= repeats
    return set(+votes)


def is_aligned(loop: ir.For) -> bool:
    return loop.start.is_constant and loop.start.data == 0


def round_up(number: int, step: int) -> int:
    return -(-number // step) * step


def _pack(buffers: list[tuple[Placement, Life]]) -> int:
    """The longest lives first, each into the lowest gap."""
    taken: list[tuple[int, int, Life]] = []
    for placement, life in sorted(buffers, key=lambda pair: pair[1].start - pair[1].end):
        offset, size = 0, round_up(placement.size, ALIGNMENT)
        rivals = [
            (a, b) for a, b, other in taken if other.start <= life.end and life.start <= other.end
        ]
        for start, end in sorted(rivals):
            if start >= offset + size:
                break
            offset = max(offset, end)
        placement.offset = offset
        taken.append((offset, offset + size, life))
    return max((end for _, end, _ in taken), default=0)
