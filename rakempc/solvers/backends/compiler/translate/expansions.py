"""Primitives that are translated by writing them in simpler ones."""

from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

_LONGEST_SORT = 256  # ours takes quadratic time


def expansion_of(equation: Any) -> Any | None:
    """A jaxpr that does what the equation does, if there is one."""
    name, params = equation.primitive.name, equation.params
    like = tuple(jax.ShapeDtypeStruct(v.aval.shape, v.aval.dtype) for v in equation.invars)
    if name in ("sort", "top_k"):
        axis = params.get("dimension", params.get("axis", -1))
        if like[0].shape[axis] > _LONGEST_SORT:
            return None
    if name in EXPANSIONS or name == "call_hi_primitive":
        return _traced(equation.primitive, tuple(params.items()), like)
    return None


@lru_cache(maxsize=256)
def _traced(primitive: Any, params: tuple[tuple[str, Any], ...], like: tuple[Any, ...]) -> Any:
    # Newer versions of JAX keep some functions whole, together with their definition.
    function = EXPANSIONS.get(primitive.name) or primitive.to_lojax
    with jax.numpy_rank_promotion("allow"):
        return jax.make_jaxpr(partial(function, **dict(params)))(*like)


def _of_each_matrix(function: Callable[..., Any]) -> Callable[..., Any]:
    def batched(*matrices: Array, **params: Any) -> Any:
        mapped = partial(function, **params)
        for _ in range(matrices[0].ndim - 2):
            mapped = jax.vmap(mapped)
        return mapped(*matrices)

    return batched


def _lu(a: Array) -> tuple[Array, Array, Array]:
    rows, columns = (jnp.arange(size, dtype=jnp.int32) for size in a.shape)

    def eliminate(state: tuple[Array, Array], k: Array) -> tuple[tuple[Array, Array], Array]:
        a, order = state
        best = jnp.argmax(jnp.where(rows >= k, abs(a[:, k]), -1)).astype(jnp.int32)
        is_k, is_best = rows == k, rows == best
        order = jnp.where(is_k, order[best], jnp.where(is_best, order[k], order))
        a = jnp.where(is_k[:, None], a[best], jnp.where(is_best[:, None], a[k], a))
        factor = (a[:, k] / jnp.where(a[k, k] == 0, 1, a[k, k]))[:, None]
        reduced = jnp.where(columns > k, a - factor * a[k], jnp.where(columns == k, factor, a))
        return (jnp.where((rows > k)[:, None], reduced, a), order), best

    (a, order), pivots = lax.scan(eliminate, (a, rows), rows[: min(a.shape)])
    return a, pivots, order


def _cholesky(a: Array) -> Array:
    index = jnp.arange(len(a))

    def eliminate(k: Array, a: Array) -> Array:
        column = a[:, k] / jnp.sqrt(a[k, k])
        rest = jnp.where(index > k, a - column[:, None] * column, a)
        return jnp.where(index == k, column[:, None], rest)

    factor = lax.fori_loop(0, len(a), eliminate, a)
    return jnp.tril(jnp.where((jnp.diag(factor) > 0).all(), factor, jnp.nan))


def _triangular_solve(
    a: Array,
    b: Array,
    left_side: bool,
    lower: bool,
    transpose_a: bool,
    unit_diagonal: bool,
    **_: Any,
) -> Array:
    if transpose_a == left_side:
        a, lower = a.T, not lower
    index = jnp.arange(len(a))

    def substitute(x: Array, k: Array) -> tuple[Array, None]:
        solved = x[k] if unit_diagonal else x[k] / a[k, k]
        later = (index > k if lower else index < k)[:, None]
        rest = jnp.where(later, x - a[:, k, None] * solved, x)
        return jnp.where((index == k)[:, None], solved, rest), None

    x = lax.scan(substitute, b if left_side else b.T, index, reverse=not lower)[0]
    return x if left_side else x.T


def _cumulative(combine: Callable[..., Array], a: Array, axis: int, reverse: bool) -> Array:
    a = jnp.moveaxis(jnp.flip(a, axis) if reverse else a, axis, 0)
    later = lax.scan(lambda total, term: (combine(total, term),) * 2, a[0], a[1:])[1]
    totals = jnp.moveaxis(jnp.concatenate([a[:1], later]), 0, axis)
    return jnp.flip(totals, axis) if reverse else totals


def _order(keys: list[Array], precedes: Callable[[Array, Array], Array], count: int) -> Array:
    """Along the last axis, the places of the first `count` entries, with ties left in order."""
    index = jnp.arange(keys[0].shape[-1], dtype=jnp.int32)
    before = index[None] < index[:, None]
    for key in reversed(keys):
        other, own = key[..., None, :], key[..., None]
        before = precedes(other, own) | (before & ~precedes(own, other))
    rank = before.sum(-1, dtype=jnp.int32)
    return jnp.where(rank[..., None, :] == index[:count, None], index, 0).sum(-1, dtype=jnp.int32)


def _sort(*operands: Array, dimension: int, num_keys: int, **_: Any) -> list[Array]:
    def precedes(a: Array, b: Array) -> Array:
        return (a < b) | ((b != b) & (a == a))

    moved = [jnp.moveaxis(a, dimension, -1) for a in operands]
    order = _order(moved[:num_keys], precedes, moved[0].shape[-1])
    return [jnp.moveaxis(jnp.take_along_axis(a, order, -1), -1, dimension) for a in moved]


def _top_k(a: Array, k: int, axis: int = -1, **_: Any) -> list[Array]:
    a = key = jnp.moveaxis(a, axis, -1)
    if a.dtype.kind == "f":  # ordered by their bits, which tells zeros and NaNs apart by sign
        bits = lax.bitcast_convert_type(a, f"i{a.dtype.itemsize}")
        key = jnp.where(bits < 0, bits ^ jnp.iinfo(bits.dtype).max, bits)
    order = _order([key], jnp.greater, k)
    return [jnp.moveaxis(part, -1, axis) for part in (jnp.take_along_axis(a, order, -1), order)]


EXPANSIONS: dict[str, Callable[..., Any]] = {
    "lu": _of_each_matrix(_lu),
    "cholesky": _of_each_matrix(_cholesky),
    "triangular_solve": _of_each_matrix(_triangular_solve),
    "cumsum": partial(_cumulative, jnp.add),
    "cumprod": partial(_cumulative, jnp.multiply),
    "cummax": partial(_cumulative, jnp.maximum),
    "cummin": partial(_cumulative, jnp.minimum),
    "sort": _sort,
    "top_k": _top_k,
}
