"""Where each buffer lies on a card. Buffers with separate lives share their room."""

from typing import Literal, NamedTuple

from rakempc.solvers.backends.compiler import ir
from rakempc.solvers.backends.compiler.codegen.lanes import Life, lives_of
from rakempc.solvers.backends.compiler.codegen.memory import pack, require_indexable, round_up
from rakempc.solvers.backends.compiler.ir import Buffer, Program
from rakempc.solvers.backends.cuda.phases import Phases

# The team's workspace, the block's shared memory, and one thread's local memory.
Space = Literal["work", "shared", "own"]
SPACES: tuple[Space, ...] = ("work", "shared", "own")

SECTOR = 32  # bytes that a card's caches move at once
_SHARED_BYTES = 40 << 10  # under the 48 KiB that every card gives a block without being asked
_LARGEST_SHARED = 2048  # bytes of one buffer


class Place(NamedTuple):
    """Cell (row, field) lies `row + field * pitch` elements after the offset. Threads that take
    neighbouring nodes so read neighbouring addresses."""

    space: Space
    offset: int
    pitch: int


class Memory(NamedTuple):
    places: dict[Buffer, Place]  # of all but tables, inputs, outputs and registers
    bytes: dict[Space, int]


def lay_out(program: Program, phases: Phases, is_one_block: bool) -> Memory:
    """Only a team of one block can use shared memory. Changes the program's registers."""
    lives = lives_of(program)
    in_spread, in_alone = (
        {block for loop in loops for block in ir.all_blocks(loop.body)} for loops in phases[:2]
    )
    for buffer, life in lives.items():
        if buffer.storage == "register" and not (life.home in in_spread or life.home in in_alone):
            buffer.storage = "scratch"
    scratch = {buffer: life for buffer, life in lives.items() if buffer.storage == "scratch"}
    own = {buffer: life for buffer, life in scratch.items() if life.home in in_spread}
    common = {buffer: life for buffer, life in scratch.items() if buffer not in own}
    shared = _smallest(common) if is_one_block else {}
    work = {buffer: life for buffer, life in common.items() if buffer not in shared}
    memory = Memory({}, {})
    for space, buffers in zip(SPACES, (work, shared, own), strict=True):
        offsets, memory.bytes[space] = _packed(buffers)
        memory.places.update({b: Place(space, offsets[b], _pitch(b)) for b in buffers})
    return memory


def _smallest(lives: dict[Buffer, Life]) -> dict[Buffer, Life]:
    """As many as fit in shared memory."""
    largest = _LARGEST_SHARED
    while True:
        chosen = {buffer: life for buffer, life in lives.items() if _bytes(buffer) <= largest}
        if _packed(chosen)[1] <= _SHARED_BYTES:
            return chosen
        largest //= 2


def _packed(lives: dict[Buffer, Life]) -> tuple[dict[Buffer, int], int]:
    for buffer in lives:
        require_indexable(_pitch(buffer) * buffer.fields)
    sizes = {buffer: round_up(_bytes(buffer), SECTOR) for buffer in lives}
    return pack(sizes, lives)


def _pitch(buffer: Buffer) -> int:
    in_a_sector = SECTOR // buffer.dtype.itemsize
    return round_up(buffer.rows, in_a_sector) if buffer.rows > 4 * in_a_sector else buffer.rows


def _bytes(buffer: Buffer) -> int:
    return _pitch(buffer) * buffer.fields * buffer.dtype.itemsize
