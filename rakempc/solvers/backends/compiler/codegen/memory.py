"""Where each buffer lies, in a workspace that buffers with separate lives share."""

from collections import Counter
from dataclasses import dataclass
from typing import Literal

from rakempc.solvers.backends.compiler import ir
from rakempc.solvers.backends.compiler.codegen.lanes import Lanes, Life
from rakempc.solvers.backends.compiler.ir import Buffer, Value

ALIGNMENT = 64
_MOST_LANES = 8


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
        require_indexable(placements[buffer].size // buffer.dtype.itemsize)
    inside = [b for b in placements if b.storage == "scratch" or b in lanes.private]
    offsets, size = pack({b: round_up(placements[b].size, ALIGNMENT) for b in inside}, lanes.lives)
    for buffer, offset in offsets.items():
        placements[buffer].offset = offset
    return placements, size


def require_indexable(elements: int) -> None:
    if elements >= 2**31:
        raise ValueError("an array has more elements than 32-bit indices reach")


def _better_tiled(lanes: Lanes) -> set[Buffer]:
    """The buffers in which vectors run across the rows more often than along one."""
    votes: Counter[Buffer] = Counter()
    for loop, repeats in lanes.loops.items():
        for access in filter(None, map(ir.access_of, ir.walk(loop.body.statements))):
            buffer, row, field = access
            if is_aligned(loop) and is_a_tile(row, loop.index):
                votes[buffer] += repeats
            elif row not in lanes.strides and lanes.strides.get(field) == 1:
                votes[buffer] -= repeats
    return set(+votes)


def is_aligned(loop: ir.For) -> bool:
    return loop.start.is_constant and loop.start.data == 0


def is_a_tile(row: Value, aligned: Value | None) -> bool:
    """Whether the lanes' rows are one tile's, given the index of a loop for which they are."""
    if row.op != "add" or aligned not in row.args:
        return row is aligned
    shift = row.args[row.args[0] is aligned]
    if shift.op == "mul" and shift.args[0].op == "index" and shift.args[0] is not aligned:
        shift = shift.args[1]
    return shift.is_constant and shift.data % _MOST_LANES == 0


def round_up(number: int, step: int) -> int:
    return -(-number // step) * step


def pack(sizes: dict[Buffer, int], lives: dict[Buffer, Life]) -> tuple[dict[Buffer, int], int]:
    """Their offsets, and the room for all. The longest lives go first, each into the lowest gap."""
    taken: list[tuple[int, int, Life]] = []
    offsets = {}
    for buffer in sorted(sizes, key=lambda buffer: lives[buffer].start - lives[buffer].end):
        offset, size, life = 0, sizes[buffer], lives[buffer]
        rivals = [
            (a, b) for a, b, other in taken if other.start <= life.end and life.start <= other.end
        ]
        for start, end in sorted(rivals):
            if start >= offset + size:
                break
            offset = max(offset, end)
        offsets[buffer] = offset
        taken.append((offset, offset + size, life))
    return offsets, max((end for _, end, _ in taken), default=0)
