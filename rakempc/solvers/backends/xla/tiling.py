"""Packs a plan's operations into a few loops over tiles of equal width.

Unrolling every dependency level would make compile time grow with the tree. Instead a tile holds
operations of one kind whose inputs exist, and a loop runs over tiles. Each loop is much
narrower than the one before, so padding stays a constant share of the work, and there are at most
four tiles per dependency level plus a constant per loop.
"""

from collections import deque
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from rakempc.solvers.trees.plan import Kind, Plan
from rakempc.solvers.trees.tree import Indices

_TILES_PER_LEVEL = 16
_NARROWING = 16
_NARROWEST = 12


@dataclass(frozen=True)
class Loop:
    """Padding repeats a tile's first operation; nothing reads its results."""

    kinds: Indices  # (tiles,)
    operations: Indices  # (tiles, width)
    filled: Indices  # (tiles,) how many operations are not padding

    def undoing(self) -> "Loop":
        """The tiles that eliminate nodes, last first."""
        tiles = np.flatnonzero(np.isin(self.kinds, (Kind.RAKE, Kind.COMPRESS)))[::-1]
        return Loop(self.kinds[tiles], self.operations[tiles], self.filled[tiles])


@lru_cache(maxsize=64)
def tile_plan(plan: Plan) -> list[Loop]:
    """List scheduling: the kinds take turns, each with the operations that have waited longest."""
    first_output, operations = 2 * plan.tree.size, plan.operations
    consumer = {datum: k for k, op in enumerate(operations) for datum in op.inputs}
    missing = [sum(datum >= first_output for datum in op.inputs) for op in operations]
    ready: dict[Kind, deque[int]] = {kind: deque() for kind in Kind}
    for k, op in enumerate(operations):
        if not missing[k]:
            ready[op.kind].append(k)
    loops: list[list[list[int]]] = []
    width = 0
    while waiting := max(map(len, ready.values())):
        if not loops or (width > 3 * _NARROWEST and waiting * _NARROWING <= width):
            width = max(waiting if loops else -(-waiting // _TILES_PER_LEVEL), _NARROWEST)
            width += (4 - width) % 8  # whole vectors, but no stride that aliases in the cache
            loops.append([])
        # While some kind fills a tile, the others wait and gather work.
        threshold = width if waiting >= width else 1
        for queue in ready.values():
            if len(queue) < threshold:
                continue
            tile = [queue.popleft() for _ in range(min(width, len(queue)))]
            loops[-1].append(tile)
            for member in tile:
                if (follower := consumer.get(first_output + member)) is not None:
                    missing[follower] -= 1
                    if not missing[follower]:
                        ready[operations[follower].kind].append(follower)
    return [_padded(plan, tiles) for tiles in loops]


def _padded(plan: Plan, tiles: list[list[int]]) -> Loop:
    width = max(map(len, tiles))
    return Loop(
        np.array([plan.operations[tile[0]].kind for tile in tiles], np.int32),
        np.array([tile + tile[:1] * (width - len(tile)) for tile in tiles], np.int32),
        np.array([len(tile) for tile in tiles], np.int32),
    )
