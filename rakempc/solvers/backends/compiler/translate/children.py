"""Each node's sum over its children, in loops that lanes and threads can share.

Most nodes have one child, whose row is only copied. The other children are then added in groups.
Where a node has too many for one group, the groups' sums take the children's place first.
"""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence

import jax
import numpy as np

from rakempc.solvers.backends import specs
from rakempc.solvers.backends.compiler.ir import Index, Value
from rakempc.solvers.backends.compiler.translate import arrays
from rakempc.solvers.backends.compiler.translate.arrays import Array, Place
from rakempc.solvers.backends.compiler.translate.rows import Rows, turns
from rakempc.solvers.backends.compiler.translate.translator import Translator

_GROUP = 16
_FEW = 8  # groups, which are not worth sharing out


def sum_children(translator: Translator, spec: specs.SumChildren, *rows: Array) -> list[Array]:
    builder, tree = translator.builder, spec.tree
    like = [jax.ShapeDtypeStruct(array.shape[1:], array.dtype) for array in rows]
    sums, sources = Rows(translator, tree.size, like), [arrays.settled(array) for array in rows]
    eldest = np.array([own[0] if own else node for node, own in enumerate(tree.children)], np.int32)
    with builder.counting(tree.size, parallel=True) as node, translator.at_one_node():
        child = arrays.table(builder, eldest).at((node,))
        has_child = child.apply("ne", node)
        sums.put_every(node, [_or_zero(translator, has_child, a, child) for a in sources])
    sums.allow_sums()

    others = {node: list(own[1:]) for node, own in enumerate(tree.children) if len(own) > 1}
    while any(len(members) > _GROUP for members in others.values()):
        groups: dict[int, list[int]] = {}
        for parent, members in others.items():
            parts = [members[k : k + _GROUP] for k in range(0, len(members), _GROUP)]
            others[parent] = list(range(len(groups), len(groups) + len(parts)))
            groups |= zip(others[parent], parts, strict=True)
        partial = Rows(translator, len(groups), like)
        partial.known = sums.known
        _add(translator, groups, sources, partial, lambda _: translator.zeros(like))
        sources = partial.arrays()
    _add(translator, others, sources, sums, sums.get)
    return sums.arrays()


def _or_zero(translator: Translator, condition: Value, array: Array, row: Index) -> Array:
    def element(place: Place) -> Value:
        return condition.select(given.at(place), 0)

    given = translator.row(array, row)
    return translator.tabulate(given.shape, given.dtype, element, [given], 1)


def _add(
    translator: Translator,
    groups: Mapping[int, Sequence[int]],
    sources: Sequence[Array],
    sums: Rows,
    start: Callable[[Index], list[Array]],
) -> None:
    """Row k of `sums` becomes `start(k)` plus the rows of `sources` in group k."""
    if not groups:
        return
    builder, by_size = translator.builder, defaultdict(list)
    for owner, members in groups.items():
        by_size[len(members)].append([owner, *members, *[0] * (_GROUP - len(members))])
    table = np.concatenate(list(by_size.values()), dtype=np.int32)[:, : 1 + max(by_size)]
    entries, ends = arrays.table(builder, table), np.cumsum(list(map(len, by_size.values())))
    runs = np.c_[list(by_size), np.r_[0, ends[:-1]], ends].astype(np.int32)
    for size, first, last in turns(translator, runs):
        with builder.counting(last, first, parallel=len(table) > _FEW) as group:
            row = entries.at((group, 0))
            sums.put(row, start(row))
            with builder.counting(size) as k:
                member = entries.at((group, k + 1))
                terms = [translator.row(array, member) for array in sources]
                sums.put(row, translator.sums(sums.get(row), terms))
