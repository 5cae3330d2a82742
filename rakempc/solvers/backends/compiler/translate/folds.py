"""Long sums and extremes, in an order that lanes and threads can share.

Term k goes to partial result k mod P, and the partial results are then reduced in the same way.
P follows from the number of terms alone, so every target gives the same bits.
"""

import math
from collections.abc import Callable, Sequence

from rakempc.solvers.backends.compiler.builder import Builder
from rakempc.solvers.backends.compiler.ir import Index, Value
from rakempc.solvers.backends.compiler.translate.elementary import at_most

SERIAL = 32  # terms that are not worth sharing out
_LANES = 8  # P is a multiple of this, so that the terms of a vector lie side by side
_TERMS_EACH = 16

Terms = Callable[[Index], Sequence[Value]]
Combine = Callable[[Value, Value], Value]


def folded(
    builder: Builder, count: int, terms: Terms, neutrals: Sequence[Value], ways: Sequence[Combine]
) -> Sequence[Value]:
    """Several reductions at once, over `terms(k)` for k below `count`."""

    def combined(totals: Sequence[Value], more: Sequence[Value]) -> list[Value]:
        return [way(total, term) for way, total, term in zip(ways, totals, more, strict=True)]

    if count <= SERIAL or not ways:
        return builder.fold(count, neutrals, lambda k, totals: combined(totals, terms(k)), False)

    partials = _LANES * math.ceil(count / (_LANES * _TERMS_EACH))
    rounds, left_over = divmod(count, partials)
    buffers = [builder.new_buffer(neutral.dtype, partials) for neutral in neutrals]
    with builder.counting(partials, parallel=True) as first:
        totals = builder.fold(
            rounds, neutrals, lambda k, totals: combined(totals, terms(first + k * partials)), False
        )
        if left_over:
            more = combined(totals, terms(at_most(first + rounds * partials, count - 1)))
            totals = list(map((first < left_over).select, more, totals))
        for buffer, total in zip(buffers, totals, strict=True):
            builder.store(buffer, first, 0, total)
    return folded(
        builder, partials, lambda k: [builder.read(b, k) for b in buffers], neutrals, ways
    )
