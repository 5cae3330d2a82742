"""Each node's sum over its children, in loops that lanes and threads can share.

Most nodes have one child, whose row already is the sum. The other sums go in rows that are added to
the same buffer, and a table says where each node's is. Where a node has too many children for one
group, the groups' sums take the children's place first.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence

import jax
import numpy as np

from rakempc.solvers.backends import specs
from rakempc.solvers.backends.compiler import ir
from rakempc.solvers.backends.compiler.translate import arrays
from rakempc.solvers.backends.compiler.translate.arrays import Array, Stored
from rakempc.solvers.backends.compiler.translate.rows import Rows, picked, turns
from rakempc.solvers.backends.compiler.translate.translator import Translator

_GROUP = 16
_FEW = 8  # groups, which are not worth sharing out


def sum_children(translator: Translator, spec: specs.SumChildren, *rows: Array) -> list[Array]:
    ours = {s.buffer for s in translator.builder.block.statements if isinstance(s, ir.Define)}
    sources = [a if isinstance(a, Stored) and a.buffer in ours else arrays.store(a) for a in rows]
    zeros = max(source.buffer.rows for source in sources)
    members = [list(own) or [zeros] for own in spec.tree.children]
    levels, count = list[dict[int, Sequence[int]]](), zeros + 1
    while any(len(own) > 1 for own in members):
        levels.append({})
        for own in (own for own in members if len(own) > 1):
            groups = [own[k : k + _GROUP] for k in range(0, len(own), _GROUP)]
            own[:], count = range(count, count + len(groups)), count + len(groups)
            levels[-1] |= zip(own, groups, strict=True)

    like = [jax.ShapeDtypeStruct(array.shape[1:], array.dtype) for array in rows]
    sums = Rows(translator, count, like, [source.buffer for source in sources])
    sums.known = [source.known for source in sources]
    sums.allow_sums()
    for buffer in sums.buffers:
        buffer.rows = count
    with translator.at_one_node():
        nothing = translator.zeros(like)
    sums.put(zeros, nothing)
    for level in levels:
        _add(translator, level, sums)
    return picked(translator, sums.arrays(), np.array(members, np.int32)[:, 0])


def _add(translator: Translator, groups: Mapping[int, Sequence[int]], sums: Rows) -> None:
    """Row k becomes the sum of the rows in group k."""
    builder, by_size = translator.builder, defaultdict(list)
    for owner, members in groups.items():
        by_size[len(members)].append([owner, *members, *[0] * (_GROUP - len(members))])
    table = np.concatenate(list(by_size.values()), dtype=np.int32)[:, : 1 + max(by_size)]
    entries, ends = arrays.table(builder, table), np.cumsum(list(map(len, by_size.values())))
    runs = np.c_[list(by_size), np.r_[0, ends[:-1]], ends].astype(np.int32)
    for size, first, last in turns(translator, runs):
        with builder.counting(last, first, parallel=len(table) > _FEW) as group:
            row = entries.at((group, 0))
            sums.put(row, sums.get(entries.at((group, 1))))
            with builder.counting(size, 1) as k:
                terms = sums.get(entries.at((group, k + 1)))
                sums.put(row, translator.sums(sums.get(row), terms))
